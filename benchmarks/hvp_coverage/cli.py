"""The exact product against float64, over torch's operations, transformers' architectures and published models."""

import argparse
import sys
import warnings
from collections import Counter
from pathlib import Path

import torch
import transformers

from benchmarks.hvp_coverage import architectures, checkpoints, operations
from benchmarks.hvp_coverage.verdict import WRONG, verdict_on

SWEEPS = {"operations": operations.problems, "architectures": architectures.problems}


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
    torch.set_num_threads(1)
    wrong = checkpoints.report(options.data, options.only) if "checkpoints" in options.sweeps else 0
    for sweep in filter(SWEEPS.get, options.sweeps):
        counts: Counter[str] = Counter()
        for name, build in SWEEPS[sweep]():
            if any(part in name for part in options.only):
                verdict, detail = verdict_on(build, rules=(True, False) if sweep == "operations" else (True,))
                counts[verdict] += 1
                if detail:
                    print(f"{name}: {verdict}: {detail}", flush=True)
        print(f"{counts.total()} {sweep}:", ", ".join(f"{count} {verdict}" for verdict, count in counts.most_common()))
        wrong += counts[WRONG]
    sys.exit(wrong > 0)
