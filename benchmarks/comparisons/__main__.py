"""Repeats the measurements of docs/results.md. Run it from the repository's root.

python -m benchmarks.comparisons compare TASK... --data DATA   # the search, the seeds and the test scores
python -m benchmarks.comparisons sweep TASK... --data DATA     # a wider range of learning rates
python -m benchmarks.comparisons vary TASK... --data DATA      # other betas and options
python -m benchmarks.comparisons time TASK... --data DATA      # step times; keep the machine idle
python -m benchmarks.comparisons auto TASK... --data DATA      # single runs without a search; takes --arms and --seeds
python -m benchmarks.comparisons report                        # the tables and plots
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.comparisons import auto, plots, records, tables
from benchmarks.comparisons.step_times import relative_times
from benchmarks.comparisons.tasks import TASKS
from hf_sgdhess.compare.search import best_rate

SWEPT_MULTIPLES = (0.25, 0.5, 2, 4)


def compare(name: str, data: Path, folder: Path) -> None:
    task = TASKS[name]
    records.save_comparison(name, task.compare(data, folder, task.arms, task.seeds, test=True))


def sweep(name: str, data: Path, folder: Path) -> None:
    """Add runs on both sides of each optimizer's best learning rate, to those that its search made."""
    task, added = TASKS[name], {}
    for optimizer in records.MAIN_OPTIMIZERS:
        arm, tried = records.finals(name)[optimizer][0]["arm"], records.searched_losses(name, optimizer)
        rates = [best_rate(tried) * multiple for multiple in SWEPT_MULTIPLES]
        outside = [rate for rate in rates if not 0.99 * min(tried) < rate < 1.01 * max(tried)]
        arms = [_at_learning_rate(arm, rate) for rate in outside]
        added[optimizer] = task.compare(data, folder, arms, task.seeds[:1], test=False)["runs"]
    records.update("wider_learning_rates", name, added)


def vary(name: str, data: Path, folder: Path) -> None:
    task, finals = TASKS[name], records.finals(name)
    arms = [_at_learning_rate(arm, finals[arm.partition(":")[0]][0]["learning_rate"]) for arm in task.variations]
    records.update("variations", name, task.compare(data, folder, arms, task.seeds[:1], test=False)["runs"])


def time(name: str, data: Path, folder: Path) -> None:
    records.update("step_times", name, relative_times(TASKS[name], data, TASKS[name].timed))


def _at_learning_rate(arm: str, learning_rate: float) -> str:
    return f"{arm}{',' if ':' in arm else ':'}learning_rate={learning_rate:.4g}"


def main() -> None:
    actions: dict[str, Callable[[str, Path, Path], None]] = {
        "compare": compare,
        "sweep": sweep,
        "vary": vary,
        "time": time,
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=[*actions, "auto", "report"])
    parser.add_argument("tasks", nargs="*", metavar="TASK", help=f"Any of: {', '.join(TASKS)}.")
    parser.add_argument("--data", type=Path, default=Path("data"), help="Holds the folders of the data sets.")
    parser.add_argument("--output_dir", type=Path, default=Path("runs/comparisons"), help="Keeps the finished runs.")
    parser.add_argument("--arms", nargs="+", default=(), help="For auto, in place of the task's own.")
    parser.add_argument("--seeds", nargs="+", type=int, default=(0,), help="For auto.")
    args = parser.parse_args()
    if args.action == "report":
        plots.write_plots()
        print(*tables.all_tables(), sep="\n")
        return
    if not args.tasks or set(args.tasks) - TASKS.keys():
        parser.error(f"Name one or more of: {', '.join(TASKS)}.")
    actions["auto"] = partial(auto.run, arms=args.arms, seeds=args.seeds)
    for name in args.tasks:
        actions[args.action](name, args.data, args.output_dir / name)


if __name__ == "__main__":
    main()
