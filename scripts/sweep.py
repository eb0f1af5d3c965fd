"""The exact product against float64 finite differences, over torch's operations and transformers' architectures."""

import argparse
import sys
import warnings
from collections import Counter

import torch
import transformers
from sweeping import architectures, operations
from sweeping.verdict import WRONG, verdict_on

SWEEPS = {"operations": operations.problems, "architectures": architectures.problems}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sweeps", nargs="+", choices=SWEEPS, default=list(SWEEPS))
    parser.add_argument("--only", nargs="+", default=[""], help="Parts of the names to try.")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    transformers.logging.set_verbosity(transformers.logging.CRITICAL)
    torch.set_num_threads(1)
    wrong = 0
    for sweep in options.sweeps:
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
