"""Repeats the measurements of docs/results.md. Run it from the repository's root.

python -m benchmarks.comparisons compare TASK... --data DATA   # the search, the seeds and the test scores
python -m benchmarks.comparisons sweep TASK... --data DATA     # a wider range of learning rates
python -m benchmarks.comparisons time TASK... --data DATA      # step times; keep the machine idle
python -m benchmarks.comparisons report                        # the tables and plots
"""

import argparse
from pathlib import Path

from benchmarks.comparisons import records, report
from benchmarks.comparisons.step_times import relative_times
from benchmarks.comparisons.tasks import TASKS

SWEPT_MULTIPLES = (0.25, 0.5, 2, 4)


def compare(name: str, data: Path, folder: Path) -> None:
    task = TASKS[name]
    records.save_comparison(name, task.compare(data, folder, task.arms, task.seeds, test=True))


def sweep(name: str, data: Path, folder: Path) -> None:
    """Add runs on both sides of each optimizer's best learning rate, to those that its search made."""
    task, losses = TASKS[name], {}
    for family, arm in records.best_arms(name).items():
        if family in report.IN_THE_RANGE_PLOT:
            tried = records.searched_losses(name, arm)
            best, separator = min(tried, key=tried.__getitem__), "," if ":" in arm else ":"
            is_covered = {multiple: min(tried) <= best * multiple <= max(tried) for multiple in SWEPT_MULTIPLES}
            more = [f"{arm}{separator}learning_rate={best * m:.4g}" for m in SWEPT_MULTIPLES if not is_covered[m]]
            runs = task.compare(data, folder, more, task.seeds[:1], test=False)["runs"] if more else []
            losses[family] = {run["learning_rate"]: run["eval_loss"] for run in runs}
    records.update("wider_learning_rates", name, losses)


def time(name: str, data: Path, folder: Path) -> None:
    records.update("step_times", name, relative_times(TASKS[name], data, TASKS[name].timed))


def main() -> None:
    actions = {"compare": compare, "sweep": sweep, "time": time}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=[*actions, "report"])
    parser.add_argument("tasks", nargs="*", metavar="TASK", help=f"Any of: {', '.join(TASKS)}.")
    parser.add_argument("--data", type=Path, default=Path("data"), help="Holds banking77, cifar10, e2e and multi30k.")
    parser.add_argument("--output_dir", type=Path, default=Path("runs/comparisons"), help="Keeps the finished runs.")
    args = parser.parse_args()
    if args.action == "report":
        report.write_plots()
        print(*report.tables(), sep="\n")
        return
    if not args.tasks or set(args.tasks) - TASKS.keys():
        parser.error(f"Name one or more of: {', '.join(TASKS)}.")
    for name in args.tasks:
        actions[args.action](name, args.data, args.output_dir / name)


if __name__ == "__main__":
    main()
