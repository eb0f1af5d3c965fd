"""Makes the measurements of docs/results.md that docs/results/ lacks. Run it from the repository's root.

python -m benchmarks.comparisons auto TASK... --data DATA      # single runs without a search
python -m benchmarks.comparisons compare TASK... --data DATA   # the search, the seeds and the test scores
python -m benchmarks.comparisons vary TASK... --data DATA      # AdamW with other betas
python -m benchmarks.comparisons time TASK... --data DATA      # step times; keep the machine idle
python -m benchmarks.comparisons report                        # the tables and the plot

The first two take --arms and --seeds, and skip runs that are stored. To repeat those, delete the task's file.
"""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from benchmarks.comparisons import auto, plots, records, tables
from benchmarks.comparisons.step_times import relative_times
from benchmarks.comparisons.tasks import TASKS
from hf_sgdhess.compare.results import finals_by_arm


def compare(name: str, data: Path, folder: Path, arms: Sequence[str] = (), seeds: Sequence[int] = ()) -> None:
    """Search the learning rate of each arm that has no stored run, and give the others their missing seeds."""
    task = TASKS[name]
    for arm in arms or task.arms:
        stored = finals_by_arm(records.load(name).get("runs", [])).get(arm, [])
        missing = [seed for seed in seeds or task.seeds if seed not in [run["seed"] for run in stored]]
        if missing:
            label = _at_learning_rate(arm, stored[0]["learning_rate"]) if stored else arm
            results = task.compare(data, folder, [label], missing, test=True)
            records.add_runs(name, results | {"runs": [run | {"arm": arm} for run in results["runs"]]})


def vary(name: str, data: Path, folder: Path) -> None:
    task, best = TASKS[name], records.finals(name)["adamw"][0]["learning_rate"]
    arms = [_at_learning_rate(arm, best) for arm in task.variations]
    records.update("variations", name, task.compare(data, folder, arms, task.seeds[:1], test=False)["runs"])


def time(name: str, data: Path, folder: Path) -> None:
    records.update("step_times", name, relative_times(TASKS[name], data, TASKS[name].timed))


def _at_learning_rate(arm: str, learning_rate: float) -> str:
    return f"{arm}{',' if ':' in arm else ':'}learning_rate={learning_rate:.4g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["auto", "compare", "vary", "time", "report"])
    parser.add_argument("tasks", nargs="*", metavar="TASK", help=f"Any of: {', '.join(TASKS)}.")
    parser.add_argument("--data", type=Path, default=Path("data"), help="Holds the folders of the data sets.")
    parser.add_argument("--output_dir", type=Path, default=Path("runs/comparisons"), help="Keeps the finished runs.")
    parser.add_argument("--arms", nargs="+", default=(), help="In place of the task's own.")
    parser.add_argument("--seeds", nargs="+", type=int, default=(), help="In place of the task's own.")
    args = parser.parse_args()
    if args.action == "report":
        plots.write_plot()
        print(*tables.all_tables(), sep="\n")
        return
    if not args.tasks or set(args.tasks) - TASKS.keys():
        parser.error(f"Name one or more of: {', '.join(TASKS)}.")
    actions: dict[str, Callable[[str, Path, Path], None]] = {
        "auto": partial(auto.run, arms=args.arms, seeds=args.seeds),
        "compare": partial(compare, arms=args.arms, seeds=args.seeds),
        "vary": vary,
        "time": time,
    }
    for name in args.tasks:
        actions[args.action](name, args.data, args.output_dir / name)


if __name__ == "__main__":
    main()
