"""The exact product against float64, and resuming, over operations, architectures and published models."""

import argparse
import gc
import sys
import warnings
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import torch
import transformers

from benchmarks.hvp_coverage import architectures, checkpoints, operations
from benchmarks.hvp_coverage.round_trips import verdict_on_round_trip
from benchmarks.hvp_coverage.verdict import WRONG, verdict_on

# Each sweep's cases, and what is tried on them.
SWEEPS: dict[str, tuple[Any, Any]] = {
    "operations": (operations.problems, partial(verdict_on, rules=(True, False))),
    "architectures": (architectures.problems, partial(verdict_on, rules=(True,))),
    "resuming": (architectures.problems, partial(verdict_on_round_trip, lora=False)),
    "resuming_lora": (architectures.problems, partial(verdict_on_round_trip, lora=True)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sweeps", nargs="+", choices=[*SWEEPS, "checkpoints"], default=list(SWEEPS))
    parser.add_argument(
        "--data", type=Path, help="For checkpoints: holds multi30k/train.{en,de}, cifar10/test.parquet."
    )
    parser.add_argument("--only", nargs="+", default=[""], help="Parts of the names to try.")
    options = parser.parse_args()
    if "checkpoints" in options.sweeps and options.data is None:
        parser.error("The sweep of checkpoints needs --data.")
    warnings.simplefilter("ignore")
    transformers.logging.set_verbosity(transformers.logging.CRITICAL)
    transformers.logging.disable_progress_bar()
    torch.set_num_threads(1)
    gc.freeze()  # each train() collects garbage, and would walk through all that the imports made
    wrong = checkpoints.report(options.data, options.only) if "checkpoints" in options.sweeps else 0
    for sweep in filter(SWEEPS.get, options.sweeps):
        counts: Counter[str] = Counter()
        problems, judge = SWEEPS[sweep]
        for name, build in problems():
            if any(part in name for part in options.only):
                verdict, detail = judge(build)
                counts[verdict] += 1
                if detail:
                    print(f"{name}: {verdict}: {detail}", flush=True)
        print(f"{counts.total()} {sweep}:", ", ".join(f"{count} {verdict}" for verdict, count in counts.most_common()))
        wrong += counts[WRONG]
    sys.exit(wrong > 0)
