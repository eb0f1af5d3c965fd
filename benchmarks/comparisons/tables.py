"""The tables of docs/results.md, from the stored measurements."""

from statistics import mean, stdev

from benchmarks.comparisons import auto, records
from benchmarks.comparisons.tasks import ADAMW_LENGTHS, MAIN_TASKS, TASKS
from hf_sgdhess.compare.arms import ARMS, Arm, ArmOptions
from hf_sgdhess.compare.factors import Factor, catch_up_factors
from hf_sgdhess.compare.results import Runs
from hf_sgdhess.utils import markdown

_SIGNS = {"about": "", "at most": "≤", "more than": ">"}


def all_tables() -> list[str]:
    return [one_run(), longer_adamw(), papers_optimizers(), other_lora_optimizers()]


def one_run() -> str:
    """`soaphess` with "auto" beside the other ways to do without a search, and beside the searched arms."""
    rows = []
    for name in MAIN_TASKS:
        arms = [auto.runs_of(name, arm) for arm in ("soaphess", *TASKS[name].rivals)]
        arms += [records.finals(name).get(arm, []) for arm in ("adamw", "muon")]
        best = min(filter(None, arms), key=records.mean_loss, default=None)
        rows.append([TASKS[name].title, *(f"**{_score(runs)}**" if runs is best else _score(runs) for runs in arms)])
    without_search = ["customary AdamW", "Prodigy", "schedule-free AdamW"]
    return markdown.table(["task", '`soaphess`, "auto"', *without_search, "tuned AdamW", "tuned Muon"], rows)


def longer_adamw() -> str:
    """What tuned AdamW needs to reach the loss of `soaphess` with "auto", and what its search costs."""
    rows = []
    for name in tasks_with_factor():
        finals, factor, ratio = records.finals(name), adamws_factor(name), step_time(name)
        tries = sum(run["arm"] == "adamw" and run["stage"] == "search" for run in records.load(name)["runs"])
        losses = [_score(finals[arm]) for arm in ADAMW_LENGTHS[1:]]
        costs = [bounded(factor), f"{ratio:.2f}", f"**{bounded(factor, ratio)}**", f"{tries / ratio:.1f}"]
        rows.append([TASKS[name].title, *losses, *costs])
    header = ["task", "loss at ×1.5", "loss at ×2", "factor in steps", "our step time", "factor in time", "search"]
    return markdown.table(header, rows)


def tasks_with_factor() -> list[str]:
    return [
        name for name in MAIN_TASKS if auto.runs_of(name, "soaphess") and {*ADAMW_LENGTHS} <= {*records.finals(name)}
    ]


def adamws_factor(name: str) -> Factor:
    """From the seeds that all the arms have, since a seed moves every arm's loss the same way."""
    finals = records.finals(name)
    ours = [finals["adamw"][0] | run for run in auto.runs_of(name, "soaphess")]  # they have the same steps
    arms = {"soaphess": ours} | {arm: finals[arm] for arm in ADAMW_LENGTHS}
    seeds = set.intersection(*({run["seed"] for run in runs} for runs in arms.values()))
    runs = [run | {"arm": label} for label, runs in arms.items() for run in runs if run["seed"] in seeds]
    (found,) = catch_up_factors(runs, [Arm(label, ARMS[label.split(":")[0]], ArmOptions()) for label in arms])
    return found


def step_time(name: str) -> float:
    return float(records.load("step_times")[name]["soaphess"])


def bounded(factor: Factor, step_time: float = 1) -> str:
    return f"{_SIGNS[factor.bound]}{factor.steps / step_time:.2f}"


def papers_optimizers() -> str:
    rows = [
        [markdown.code(arm), f"{runs[0]['learning_rate']:.2g}", _score(runs), _score(runs, "predict_accuracy", 100, 1)]
        for arm, runs in records.finals("cifar10_scratch").items()
        if not arm.startswith(("adamw", "muon"))
    ]
    return markdown.table(["arm", "learning rate", "validation loss", "test accuracy"], rows)


def other_lora_optimizers() -> str:
    one_rate = records.finals("banking77_lora_one_rate")
    plus = min((records.finals(f"pythia_lora_plus{ratio}")["adamw"] for ratio in (4, 16)), key=records.mean_loss)
    rows = [
        ["LoRA+", _score(records.finals("banking77_lora_plus4")["adamw"]), _score(plus)],
        ["AdamW, with one learning rate for head and body", _score(one_rate["adamw"]), ""],
        ["`sgdhess`, likewise", _score(one_rate["sgdhess"]), _score(records.finals("pythia_lora")["sgdhess"])],
    ]
    return markdown.table(["arm", "MiniLM, Banking77", "pythia-14m, E2E"], rows)


def _score(runs: Runs, key: str = "eval_loss", scale: float = 1, places: int = 3) -> str:
    """The mean, and for several seeds ± their standard deviation."""
    if not runs:
        return "not run"
    if diverged := sum(run["eval_loss"] is None for run in runs):
        return f"{diverged} diverged"
    values = [scale * run[key] for run in runs]
    return f"{mean(values):.{places}f}" + (f"±{stdev(values):.{places}f}" if len(values) > 1 else "")
