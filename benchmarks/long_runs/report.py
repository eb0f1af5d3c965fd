"""The tables of docs/results.md, from the stored runs."""

from benchmarks.long_runs.runs import JOBS, Result, Run, stored
from hf_sgdhess.utils.markdown import code, table

TRIAL_STEPS = 1000  # the length of the runs that try one setting each


def all_tables() -> list[str]:
    results = stored()
    trials = {run: result for run, result in results.items() if run.steps == TRIAL_STEPS}
    others = {run: result for run, result in results.items() if run not in trials}
    return [*(of_job(job, others) for job in JOBS), of_trials(trials)]


def of_job(job: str, results: dict[Run, Result]) -> str:
    metric, title, scale = ("accuracy", "accuracy", 100) if JOBS[job].task == "image" else ("bleu", "BLEU", 1)
    columns = {
        "minutes": ("train_runtime", 1 / 60, 0),
        "validation loss": ("eval_loss", 1, 3),
        f"validation {title}": (f"eval_{metric}", scale, 2),
        f"test {title}": (f"predict_{metric}", scale, 2),
    }
    own = {run: results[run] for run in sorted(results, key=lambda run: (run.steps, run)) if run.job == job}
    columns = {name: column for name, column in columns.items() if any(column[0] in each for each in own.values())}
    rows = [
        [f"{run.steps:,}", _optimizer(run), _rate(run, result), *(_cell(result, *each) for each in columns.values())]
        for run, result in own.items()
    ]
    return table(["steps", "optimizer", "learning rate", *columns], rows)


def of_trials(results: dict[Run, Result]) -> str:
    """Each trial shows the flags in which it differs from the first one."""
    first = next(iter(results))
    rows = []
    for run, result in results.items():
        changed = [code(flag) for flag in run.flags if flag not in first.flags and "learning_rate" not in flag]
        rows.append([code(run.optim), _rate(run, result), ", ".join(changed), _cell(result, "eval_loss", 1, 3)])
    return table(["optimizer", "learning rate", "other settings", "validation loss"], sorted(rows))


def _optimizer(run: Run) -> str:
    if run.optim != "sgdhess":
        return code(run.optim)
    return f"`sgdhess`, {run.flag('hvp') or 'exact'}"


def _rate(run: Run, result: Result) -> str:
    if "peak_learning_rate" in result:
        return f'"auto": {result["peak_learning_rate"]:.2g}'
    return run.flag("learning_rate") or "the recipe's"


def _cell(result: Result, key: str, scale: float, places: int) -> str:
    return f"{scale * result[key]:.{places}f}" if key in result else ""
