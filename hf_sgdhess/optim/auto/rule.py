"""The rule that moves a peak learning rate, as pure functions of a few numbers.

g is the gradient of a fresh batch, x the weights, x₀ the first weights, and d the last step.
"""

import math
from typing import NamedTuple

CHOOSING_SHARE = 0.4  # of a run. After that, the peak stays
PACE = 3.0  # over √steps. A peak's logarithm changes by at most that in one step
FASTEST_PACE = 0.4
EAGERNESS = 1.5  # times the slope's share of its own size gives the speed of a rise
DOUBT = 1.5  # standard errors that a slope must exceed its bound by
DOUBT_OF_GAINS = 0.5  # standard errors that are taken off a gain, so that noise raises nothing
WITHOUT_DECAY = 0.4  # of the peak
LONG_MEMORY = 4  # of the mean squares, as a multiple of the means' memory


class Tolerance(NamedTuple):
    """How many times the gain each slope may be before the peak falls."""

    step: float  # for ⟨g, d⟩, over √steps
    way: float  # for ⟨g, x − x₀⟩


OF_ADAM = Tolerance(step=3, way=2)
OF_SGD = Tolerance(step=12, way=3)  # at its best learning rate, SGD bounces in its steepest directions


def moved(mean: float, value: float, share: float, count: int) -> float:
    """Return a running mean that gives its newest value this share. The first values all count alike."""
    return mean + max(share, 1 / count) * (value - mean)


class RunningMean(NamedTuple):
    """The running mean and mean square of some `values`, which it counts."""

    mean: float = 0.0
    square: float = 0.0
    values: int = 0

    def updated(self, value: float, pace: float) -> "RunningMean":
        count = self.values + 1
        mean = moved(self.mean, value, pace, count)
        square = moved(self.square, value**2, pace / LONG_MEMORY, count)
        return RunningMean(mean, square, count)

    def error(self, pace: float) -> float:
        """Return the mean's standard error."""
        return math.sqrt(max(0, self.square - self.mean**2) * pace / (2 - pace))


class Choice(NamedTuple):
    """A peak learning rate, and the name of the bound that decided it."""

    peak: float
    bound: str


class Limits(NamedTuple):
    lowest: Choice
    highest: Choice


def pace_of(total_steps: int) -> float:
    """Return the largest change of a peak's logarithm in one step. It is also a new value's share of a mean."""
    return min(FASTEST_PACE, PACE / math.sqrt(total_steps))


def gain_of(way: RunningMean, pace: float) -> float:
    """Return by how much the loss has probably fallen since the first weights, at least."""
    return -way.mean - DOUBT_OF_GAINS * way.error(pace)


def next_peak(
    peak: float,
    way: RunningMean,
    step: RunningMean,
    gain: float,
    limits: Limits,
    total_steps: int,
    tolerance: Tolerance,
) -> Choice:
    """Return the peak for the next step.

    Args:
        peak: The present one.
        way: ⟨g, x − x₀⟩. It is negative while going further in the same direction would lower the loss.
        step: ⟨g, d⟩. It is positive when steps overshoot.
        gain: The most by which the loss is known to have fallen.
        limits: The lowest and the highest peak.
        total_steps: The length of the run.
        tolerance: That of the optimizer.
    """
    pace = pace_of(total_steps)
    excesses = {
        "overshooting steps": _ratio(
            step.mean - DOUBT * step.error(pace), tolerance.step * gain / math.sqrt(total_steps)
        ),
        "a rising loss": _ratio(way.mean - DOUBT * way.error(pace), tolerance.way * gain),
    }
    bound = max(excesses, key=excesses.__getitem__)
    if excesses[bound] > 1:
        speed = -min(1, math.log(excesses[bound]))
    else:
        bound = "the gain from going further"
        speed = min(1, _ratio(EAGERNESS * gain_of(way, pace), math.sqrt(way.square)))
    return _within(Choice(peak * math.exp(pace * speed), bound), limits)


def without_decay(choice: Choice, limits: Limits) -> Choice:
    """Return the final peak for a schedule that does not decay. The noise of its last steps stays in the model."""
    return _within(Choice(WITHOUT_DECAY * choice.peak, "a schedule without a decay"), limits)


def _within(choice: Choice, limits: Limits) -> Choice:
    if choice.peak >= limits.highest.peak:
        return limits.highest
    return limits.lowest if choice.peak <= limits.lowest.peak else choice


def _ratio(value: float, bound: float) -> float:
    """Return how many times a positive value holds its bound, and 0 for any other value."""
    if value <= 0:
        return 0.0
    return value / bound if bound else math.inf
