"""The tables of docs/results.md, from the stored measurements."""

from collections.abc import Sequence
from statistics import mean, stdev

from benchmarks.comparisons import records
from benchmarks.comparisons.tasks import MAIN_TASKS, TASKS
from hf_sgdhess.compare.arms import ARMS, Arm, ArmOptions
from hf_sgdhess.compare.factors import Factor, catch_up_factors
from hf_sgdhess.compare.results import Runs
from hf_sgdhess.utils import markdown

_SIGNS = {"about": "", "at most": "≤", "more than": ">"}
_ADAMW_LENGTHS = ("adamw", "adamw:length=1.5", "adamw:length=2")
_COLUMNS = {
    "soaphess": "`soaphess`",
    "soaphess:correction=0": "`correction=0`",
    "muon": "`muon`",
    "adamw": "`adamw`",
    "adamw:length=1.5": "×1.5",
    "adamw:length=2": "×2",
}
_WITH_RIVALS = ("banking77_lora", "pythia_lora")
_FROM_SCRATCH = ("cifar10_scratch", "multi30k_scratch")


def all_tables() -> list[str]:
    return [
        factors(),
        _by_task("eval_loss"),
        _by_task("test"),
        learning_rates(),
        _by_arm(_WITH_RIVALS, ["soaphess", "adamw", "LoRA+", "sgdhess"]),
        _by_arm(_FROM_SCRATCH, _papers_arms()),
    ]


def factors() -> str:
    """What AdamW needs to reach the loss of SOAPHess, and of Muon."""
    rows = []
    for name in MAIN_TASKS:
        seeds, step_times = TASKS[name].seeds, records.load("step_times")[name]
        ours, muons = (_factor(name, optimizer, seeds) for optimizer in ("soaphess", "muon"))
        by_seed = sorted((_factor(name, "soaphess", [seed]) for seed in seeds), key=lambda factor: factor.steps)
        extremes = dict.fromkeys(_bounded(factor) for factor in (by_seed[0], by_seed[-1]))
        spread = f" ({' to '.join(extremes)})" if len(extremes) > 1 else ""
        step_time, time = step_times["soaphess"], _bounded(ours, step_times["soaphess"])
        cells = [_bounded(ours) + spread, f"{step_time:.2f}", f"**{time}**", _bounded(muons, step_times["muon"])]
        rows.append([TASKS[name].title, *cells])
    return markdown.table(["task", "steps", "step time", "time", "time, for Muon"], rows)


def learning_rates() -> str:
    rows = [
        [
            TASKS[name].title,
            *(f"{records.finals(name)[arm][0]['learning_rate']:.2g}" for arm in records.MAIN_OPTIMIZERS),
        ]
        for name in MAIN_TASKS
    ]
    return markdown.table(["task", *map(markdown.code, records.MAIN_OPTIMIZERS)], rows)


def _factor(name: str, optimizer: str, seeds: Sequence[int]) -> Factor:
    finals, labels = records.finals(name), [optimizer, *_ADAMW_LENGTHS]
    runs = [run | {"arm": label} for label in labels for run in finals[label] if run["seed"] in seeds]
    (factor,) = catch_up_factors(runs, [Arm(label, ARMS[label.split(":")[0]], ArmOptions()) for label in labels])
    return factor


def _bounded(factor: Factor, step_time: float = 1) -> str:
    return f"{_SIGNS[factor.bound]}{factor.steps / step_time:.2f}"


def _by_task(score: str) -> str:
    rows = [[TASKS[name].title, *(_cell(records.finals(name)[arm], score) for arm in _COLUMNS)] for name in MAIN_TASKS]
    return markdown.table(["task", *_COLUMNS.values()], rows)


def _by_arm(names: Sequence[str], arms: Sequence[str]) -> str:
    """A row for each arm. For each task, its learning rate, validation loss and test score."""
    rows = []
    for arm in arms:
        row = [arm if arm == "LoRA+" else markdown.code(arm)]
        for name in names:
            finals = records.finals(name)
            runs = finals.get(arm) or next(runs for label, runs in finals.items() if label.startswith(arm))
            row += [f"{runs[0]['learning_rate']:.2g}", _cell(runs, "eval_loss"), _cell(runs, "test")]
        rows.append(row)
    columns = [column for name in names for column in (f"{TASKS[name].title.split(', ')[1]}: lr", "loss", "test")]
    return markdown.table(["arm", *columns], rows)


def _papers_arms() -> list[str]:
    arms = [arm for arm in records.finals(_FROM_SCRATCH[0]) if not arm.startswith(records.MAIN_OPTIMIZERS)]
    return [arm.partition("=")[0] if "length" in arm else arm for arm in arms]  # that length differs between the tasks


def _cell(runs: Runs, score: str) -> str:
    """Mean±deviation. The test score is the task's accuracy or BLEU, or else its loss."""
    if diverged := sum(run["diverged"] for run in runs):
        return f"{diverged} diverged"
    key, scale, places = score, 1, 3
    if score == "test":
        scales = {"predict_accuracy": (100, 1), "predict_bleu": (1, 1), "predict_loss": (1, 3)}
        key = next(key for key in scales if key in runs[0])
        scale, places = scales[key]
    values = [scale * run[key] for run in runs]
    return f"{mean(values):.{places}f}" + (f"±{stdev(values):.{places}f}" if len(values) > 1 else "")
