"""How many more steps, and how much more time, one optimizer needs to reach the validation loss of another.

The baseline is an optimizer that ran at several lengths. Each of those runs has a whole schedule of its own: a point
along one longer run would understate it, as its learning rate has not yet decayed there.
"""

from statistics import mean, median
from typing import Literal, NamedTuple

from hf_sgdhess.compare.arms import Arm
from hf_sgdhess.compare.results import Runs, finals_by_arm
from hf_sgdhess.utils import markdown

Bound = Literal["about", "at most", "more than"]


class Factor(NamedTuple):
    """What `baseline` needs to reach the loss of `arm`, in multiples of that arm's steps and time.

    `bound` is "about" between two of the baseline's lengths, and says which way the factors err outside them.
    `baseline_arms` names those lengths. `time` is None for runs too short to be timed.
    """

    arm: str
    baseline: str
    bound: Bound
    steps: float
    time: float | None
    baseline_arms: list[str]

    def format(self, value: float | None) -> str:
        return "–" if value is None else f"{self.bound} {value:.2f}".removeprefix("about ")


class _Outcome(NamedTuple):
    label: str
    loss: float
    steps: int
    seconds: float


def catch_up_factors(runs: Runs, arms: list[Arm]) -> list[Factor]:
    """One factor for each optimizer that ran at several lengths and each arm of another optimizer."""
    outcomes = {label: _outcome(label, finals) for label, finals in finals_by_arm(runs).items()}
    families: dict[str, list[_Outcome]] = {}
    for arm in arms:
        if (outcome := outcomes.get(arm.label)) is not None:
            families.setdefault(repr(sorted(arm.optimizer_flags.items())), []).append(outcome)
    return [
        _factor(target, lengths)
        for family in families.values()
        if len(lengths := _best_at_each_length(family)) > 1
        for other in families.values()
        if other is not family
        for target in _best_at_each_length(other)
    ]


def factor_table(factors: list[Factor]) -> str:
    if not factors:
        return ""
    rows = [
        [markdown.code(factor.arm), markdown.code(factor.baseline), *map(factor.format, (factor.steps, factor.time))]
        for factor in factors
    ]
    header = ["to reach the loss of", "this optimizer needs", "times the steps", "times the time"]
    note = "The mean validation loss is interpolated between whole runs, against the logarithm of their length."
    return f"\n{markdown.table(header, rows)}\n{note}\n"


def _outcome(label: str, finals: Runs) -> _Outcome | None:
    """The median of the times, so that one disturbed run does not count."""
    if not (finished := [run for run in finals if not run["diverged"]]):
        return None
    loss, seconds = mean(run["eval_loss"] for run in finished), median(run["seconds"] for run in finished)
    return _Outcome(label, loss, max(run["steps"] for run in finished), seconds)


def _best_at_each_length(family: list[_Outcome]) -> list[_Outcome]:
    lengths = sorted({outcome.steps for outcome in family})
    return [min((one for one in family if one.steps == steps), key=lambda one: one.loss) for steps in lengths]


def _factor(target: _Outcome, lengths: list[_Outcome]) -> Factor:
    first = next((index for index, outcome in enumerate(lengths) if outcome.loss <= target.loss), None)
    bound: Bound
    if first is None:
        bound, shorter, longer, share = "more than", lengths[-1], lengths[-1], 0.0
    elif first == 0:
        bound, shorter, longer, share = "at most", lengths[0], lengths[0], 0.0
    else:
        bound, shorter, longer = "about", lengths[first - 1], lengths[first]
        share = (shorter.loss - target.loss) / (shorter.loss - longer.loss)
    steps = shorter.steps ** (1 - share) * longer.steps**share
    seconds = shorter.seconds ** (1 - share) * longer.seconds**share
    time = round(seconds / target.seconds, 3) if seconds and target.seconds else None
    labels = [outcome.label for outcome in lengths]
    return Factor(target.label, labels[0], bound, round(steps / target.steps, 3), time, labels)
