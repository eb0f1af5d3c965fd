"""Makes the runs that docs/results/jobs.jsonl lacks. Run it from the repository's root.

python -m benchmarks.jobs baselines fitted --data DATA                # untrained, and customary AdamW
python -m benchmarks.jobs sweep fitted --optim soaphess --data DATA   # fixed learning rates, in factors of 2
python -m benchmarks.jobs auto fitted --optim soaphess --data DATA    # one run a job
python -m benchmarks.jobs report                                      # the tables of docs/results.md

Name jobs, or `fitted`, `unseen` or `all`. To try a change, write its runs to another `--file`.
"""

import argparse
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

from benchmarks.jobs import report, runs
from benchmarks.jobs.catalog import FITTED, JOBS, UNSEEN
from benchmarks.jobs.runs import AUTO, CUSTOMARY, UNTRAINED, Result, Run
from hf_sgdhess.compare.search import best_rate

_GROUPS = {"fitted": FITTED, "unseen": UNSEEN, "all": JOBS}


def result_of(run: Run, data: Path, file: Path) -> Result:
    """Return the run's stored result, or else carry it out in a process of its own."""
    if run not in runs.stored(file):
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as process:
            result = process.submit(runs.carried_out, run, data).result()
        runs.store(result, file)
        print(*result.values(), flush=True)
    return runs.stored(file)[run]


def sweep(name: str, optim: str, data: Path, file: Path) -> None:
    """Try learning rates until half and twice the best one have run."""
    while True:
        losses = runs.swept(runs.stored(file), name, optim)
        best = best_rate(losses) if losses else JOBS[name].starts[optim == "sgdhess"]
        missing = [rate for rate in (best, best / 2, best * 2) if rate not in losses]
        if not missing:
            return
        result_of(Run(name, optim, missing[0]), data, file)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["baselines", "sweep", "auto", "report"])
    parser.add_argument(
        "jobs", nargs="*", metavar="JOB", help=f"Fitted: {', '.join(FITTED)}. Unseen: {', '.join(UNSEEN)}."
    )
    parser.add_argument("--optim", nargs="+", default=["soaphess"], help="Default: %(default)s.")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0], help="For baselines and auto. Sweeps have seed 0.")
    parser.add_argument("--data", type=Path, default=Path("data"), help="Holds the folders of the data sets.")
    parser.add_argument("--file", type=Path, default=runs.FILE, help="Keeps the runs.")
    parser.add_argument("--workers", type=int, default=1, help="How many runs go side by side, on one core each.")
    args = parser.parse_args()
    if args.action == "report":
        print(*report.all_tables(), sep="\n")
        return
    names = [name for word in args.jobs for name in _GROUPS.get(word, [word])]
    if not names or set(names) - JOBS.keys():
        parser.error(f"Name one or more of: {', '.join([*_GROUPS, *JOBS])}.")

    multiprocessing.set_forkserver_preload([runs.__name__, "peft.tuners.lora.bnb", "deepspeed"])  # imported once
    get = partial(result_of, data=args.data, file=args.file)
    work: list[Callable[[], object]] = []
    if args.action == "baselines":
        work += [partial(get, Run(name, "adamw", UNTRAINED)) for name in names]
        work += [partial(get, Run(name, "adamw", CUSTOMARY, seed)) for seed, name in product(args.seeds, names)]
    elif args.action == "sweep":
        work += [partial(sweep, name, optim, args.data, args.file) for optim, name in product(args.optim, names)]
    else:
        work += [
            partial(get, Run(name, optim, AUTO, seed)) for seed, optim, name in product(args.seeds, args.optim, names)
        ]
    with ThreadPoolExecutor(args.workers) as pool:
        for future in [pool.submit(each) for each in work]:
            future.result()


if __name__ == "__main__":
    main()
