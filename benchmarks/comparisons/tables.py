"""The tables of docs/results.md, from the stored measurements."""

from collections.abc import Sequence
from statistics import mean, stdev

from benchmarks.comparisons import auto, records
from benchmarks.comparisons.tasks import FRESH_TASKS, HEAD_TASKS, LORAPLUS_TASKS, MAIN_TASKS, SHORT_TASKS, TASKS
from hf_sgdhess.compare.arms import ARMS, Arm, ArmOptions
from hf_sgdhess.compare.factors import Factor, catch_up_factors
from hf_sgdhess.compare.results import Runs
from hf_sgdhess.utils import markdown

_SIGNS = {"about": "", "at most": "≤", "more than": ">"}
_COLUMNS = {
    "soaphess": "`soaphess`",
    "soaphess:correction=0": "`correction=0`",
    "muon": "`muon`",
    "adamw": "`adamw`",
    "adamw:length=1.5": "×1.5",
    "adamw:length=2": "×2",
}
# The factor by which each score is multiplied, and its decimal places. A task's test score is the first that it has.
_TEST_SCORES = {"predict_accuracy": (100, 1), "predict_bleu": (1, 1), "predict_loss": (1, 3)}


def all_tables() -> list[str]:
    papers_arms = [arm for arm in records.finals("cifar10_scratch") if not arm.startswith(records.MAIN_OPTIMIZERS)]
    return [
        without_a_search(),
        beside_fixed_rates(),
        factors(),
        _by_task("eval_loss"),
        _by_task("test"),
        _by_arm(LORAPLUS_TASKS, ["LoRA+", "sgdhess"]),
        higher_head_rate(),
        _by_arm(["cifar10_scratch"], papers_arms),
    ]


def without_a_search() -> str:
    """One run with "auto" beside the searched arms, which on a classifier have a higher learning rate for the head."""
    rows = []
    for name in MAIN_TASKS:
        finals, run = records.finals(f"{name}_head" if f"{name}_head" in TASKS else name), _auto_runs(name)[0]
        adamw, tuned = (records.mean_loss(finals[arm]) for arm in ("adamw", "soaphess"))
        share = f"{(adamw - run['eval_loss']) / (adamw - tuned):.0%}" if adamw - tuned > 0.01 else ""
        searched = [_score(finals[arm], "eval_loss") for arm in ("adamw", "soaphess")]
        rates = [_peaks(run), f"{finals['soaphess'][0]['learning_rate']:.2g}"]
        rows.append([TASKS[name].title, f"**{run['eval_loss']:.3f}**", *searched, share, *rates])
    header = ["task", '"auto"', "tuned `adamw`", "tuned `soaphess`", "lead kept", "chosen peak", "searched peak"]
    return markdown.table(header, rows)


def beside_fixed_rates() -> str:
    rows = []
    for name, task in (SHORT_TASKS | FRESH_TASKS).items():
        run, *others = _auto_runs(name)
        arms = (arm.partition(",")[0].replace(":learning_rate=", " at ") for arm in task.auto_arms[1:])
        fixed = [
            f"{other['eval_loss']:.3f} ({arm.removeprefix('soaphess at ')})"
            for arm, other in zip(arms, others, strict=True)
        ]
        rows.append([task.title, f"**{run['eval_loss']:.3f}**", _peaks(run), ", ".join(fixed)])
    return markdown.table(["task", '"auto"', "chosen peak", "with a fixed learning rate"], rows)


def _auto_runs(name: str) -> Runs:
    return [auto.stored(name)[arm] for arm in TASKS[name].auto_arms]


def _peaks(run: dict[str, float]) -> str:
    return "; head ".join(f"{value:.2g}" for key, value in run.items() if key.startswith("peak_"))


def factors() -> str:
    """What AdamW needs to reach the loss of SOAPHess, and of Muon."""
    rows = []
    for name in MAIN_TASKS:
        seeds, step_times = TASKS[name].seeds, records.load("step_times")[name]
        ours = _factor(name, "soaphess", seeds)
        by_seed = sorted((_factor(name, "soaphess", [seed]) for seed in seeds), key=lambda one: one.steps)
        extremes = dict.fromkeys(_bounded(one) for one in (by_seed[0], by_seed[-1]))
        spread = f" ({' to '.join(extremes)})" if len(extremes) > 1 else ""
        step_time, time = step_times["soaphess"], _bounded(ours, step_times["soaphess"])
        muons = _bounded(_factor(name, "muon", seeds), step_times["muon"])
        rows.append([TASKS[name].title, _bounded(ours) + spread, f"{step_time:.2f}", f"**{time}**", muons])
    return markdown.table(["task", "steps", "step time", "time", "time, for Muon"], rows)


def higher_head_rate() -> str:
    """The validation loss and, in brackets, the test accuracy."""
    columns = {arm: title for arm, title in _COLUMNS.items() if "correction" not in arm} | {"LoRA+": "LoRA+"}
    rows = []
    for name in HEAD_TASKS:
        finals = records.finals(name)
        cells = {arm: f"{_score(runs, 'eval_loss')} ({_score(runs, 'test')})" for arm, runs in finals.items()}
        rows.append([TASKS[name].title.split(", ")[-1], *(cells.get(arm, "") for arm in columns)])
    return markdown.table(["task", *columns.values()], rows)


def _factor(name: str, optimizer: str, seeds: Sequence[int]) -> Factor:
    finals, labels = records.finals(name), [optimizer, *records.ADAMW_LENGTHS]
    runs = [run | {"arm": label} for label in labels for run in finals[label] if run["seed"] in seeds]
    (found,) = catch_up_factors(runs, [Arm(label, ARMS[label.split(":")[0]], ArmOptions()) for label in labels])
    return found


def _bounded(factor: Factor, step_time: float = 1) -> str:
    return f"{_SIGNS[factor.bound]}{factor.steps / step_time:.2f}"


def _by_task(score: str) -> str:
    rows = []
    for name in MAIN_TASKS:
        finals = records.finals(name)
        rows.append([TASKS[name].title, *(_score(finals[arm], score) for arm in _COLUMNS)])
    return markdown.table(["task", *_COLUMNS.values()], rows)


def _by_arm(names: Sequence[str], arms: Sequence[str]) -> str:
    """A row for each arm. For each task, its learning rate, validation loss and test score."""
    rows = []
    for arm in arms:
        row = [arm if arm == "LoRA+" else markdown.code(arm)]
        for name in names:
            runs = records.finals(name)[arm]
            row += [_learning_rate(runs), _score(runs, "eval_loss"), _score(runs, "test")]
        rows.append(row)
    columns = [column for name in names for column in (f"{TASKS[name].title.split(', ')[1]}: lr", "loss", "test")]
    return markdown.table(["arm", *columns], rows)


def _learning_rate(runs: Runs) -> str:
    return f"{runs[0]['learning_rate']:.2g}"


def _score(runs: Runs, score: str) -> str:
    """The mean, and for several seeds ± their standard deviation."""
    if diverged := sum(run["diverged"] for run in runs):
        return f"{diverged} diverged"
    key = next(key for key in _TEST_SCORES if key in runs[0]) if score == "test" else score
    scale, places = _TEST_SCORES.get(key, (1, 3))
    values = [scale * run[key] for run in runs]
    return f"{mean(values):.{places}f}" + (f"±{stdev(values):.{places}f}" if len(values) > 1 else "")
