"""Makes the runs of docs/results/long_runs.jsonl. Run it from the repository's root.

python -m benchmarks.long_runs train image nesterov 3400 learning_rate=0.4 --data DATA   # scores the validation split
python -m benchmarks.long_runs test image nesterov 3400 learning_rate=0.4 --data DATA    # adds the test scores
python -m benchmarks.long_runs report                                                    # the tables of docs/results.md

A stopped run resumes when its command is repeated.
"""

import argparse
from pathlib import Path

from benchmarks.long_runs import report, runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    actions = parser.add_subparsers(dest="action", required=True)
    actions.add_parser("report")
    for name in ("train", "test"):
        action = actions.add_parser(name)
        action.add_argument("job", choices=runs.JOBS)
        action.add_argument("optim")
        action.add_argument("steps", type=int)
        action.add_argument("flags", nargs="*", metavar="NAME=VALUE", help="Flags on top of the job's recipe.")
        action.add_argument("--data", type=Path, default=Path("data"), help="Holds the folders of the data sets.")
        action.add_argument("--output_dir", type=Path, default=Path("runs/long"), help="Keeps the models.")
        action.add_argument("--file", type=Path, default=runs.FILE, help="Keeps the results.")
    args = parser.parse_args()
    if args.action == "report":
        print(*report.all_tables(), sep="\n")
        return
    run = runs.Run(args.job, args.optim, args.steps, tuple(sorted(args.flags)))
    carry_out = runs.train if args.action == "train" else runs.test
    runs.store(run, carry_out(run, args.data, args.output_dir / run.name), args.file)


if __name__ == "__main__":
    main()
