"""Where a peak learning rate starts and how high it may rise, as pure functions of the weights and the run."""

import math
from typing import NamedTuple

from hf_sgdhess.optim.auto.rule import LONG_MEMORY, Choice, Limits, moved
from hf_sgdhess.optim.auto.weights import Description, Kind

# Each pair is a start and a ceiling, for SOAPHess and Muon. These are shares of the weights' size.
SHARES: dict[Kind, tuple[float, float]] = {
    "adapter": (0.005, 0.09),
    "tables": (0.05, 1.0),
    "new": (0.005, 0.09),
    "new with BatchNorm": (0.02, 0.2),
    "new head": (0.05, 0.9),
    "trained head": (0.001, 0.02),
}
PRETRAINED = (0.05, 0.25)  # over the width. The size of pretrained weights differs tenfold, and tells little
LEAST_START_OF_ADAPTERS = 4e-4  # LoRA's customary learning rate is the same at any width
NARROWEST = 128  # a narrower model gets the limits of this width
ELEMENTWISE_SHARE = 0.5  # of a body's limits, for the optimizers that do not precondition matrices
RAMP_SHARE = 0.1  # of a run, over which the ceiling grows
LONG_RUN = 1000  # steps. Beyond them, the ceiling falls with the cube root of the length
FEW_EPOCHS = 3  # beyond them, the ceiling of a fine-tuning falls with the square of the epochs
NEAR_SHARE = 0.1  # of both limits, where the model must stay near its first weights
SGD_FROM_SCRATCH = 2  # times its ceiling. SGD moves most weights less than its steps' length suggests
SGD_FINE_TUNING = 0.25  # of its start. Too high a learning rate spoils a model sooner than under Adam
# These are learning rates at a momentum of 0.9.
SGD_WITH_BATCH_NORM = (0.05, 0.4)  # its start and ceiling
SGD_AT_MOST = 64  # over the width, for other new models. The small gradients of a stalled one must not raise it


class Setting(NamedTuple):
    """What the limits need to know of a run.

    Args:
        total_steps: Its length.
        epochs: How often it sees each example.
        highest: The user's `max_learning_rate`.
        stays_near: Whether the model must stay near its first weights.
        preconditions: Whether the optimizer preconditions matrices.
        momentum_gain: For SGD, how many times its gradient a steady step is. None for the Adam forms.
    """

    total_steps: int
    epochs: float = 1
    highest: float = math.inf
    stays_near: bool = False
    preconditions: bool = True
    momentum_gain: float | None = None


class Gradients(NamedTuple):
    """What the limits need to know of the gradients so far. A size is the root mean square of the entries.

    Args:
        steps: Their number.
        recent: The recent size, after clipping.
        largest: The largest `recent` so far.
        last: The last one's size, before clipping.
        evenness: Near 1 if successive ones are of one size, and far less if single examples decide their size.
    """

    steps: int = 0
    recent: float = 0.0
    largest: float = 0.0
    last: float = 0.0
    evenness: float = 1.0

    def updated(self, clipped_size: float, size: float, pace: float) -> "Gradients":
        count = self.steps + 1
        recent = math.sqrt(moved(self.recent**2, clipped_size**2, pace, count))
        evenness = self.evenness
        if size and self.last:
            likeness = 2 / (size / self.last + self.last / size)
            evenness = moved(evenness, likeness, pace / LONG_MEMORY, count)
        return Gradients(count, recent, max(recent, self.largest), size, evenness)


def limits_of(weights: Description, setting: Setting, gradients: Gradients) -> Limits:
    """Return the lowest and the highest peak for the step that follows these gradients."""
    width = max(weights.width, NARROWEST)
    if weights.kind == "pretrained":
        start, ceiling = (rate / width for rate in PRETRAINED)
    else:
        start, ceiling = (share * weights.size for share in SHARES[weights.kind])
    if weights.kind == "adapter":
        start = max(start, LEAST_START_OF_ADAPTERS)
    if setting.stays_near:
        start *= NEAR_SHARE
    if not setting.preconditions and "head" not in weights.kind:
        start *= ELEMENTWISE_SHARE
        ceiling *= ELEMENTWISE_SHARE
    if setting.momentum_gain is not None:
        start, ceiling = _for_sgd(start, ceiling, weights.kind, setting.momentum_gain, gradients)

    ramp = (gradients.steps + 1) / (RAMP_SHARE * setting.total_steps)
    shares = {
        "the ceiling": 1.0,
        "the ceiling of the first steps": ramp,
        "the ceiling of a long run": (LONG_RUN / setting.total_steps) ** (1 / 3),
        "the ceiling for gradients of single examples": gradients.evenness**2,
    }
    if weights.kind in ("pretrained", "adapter", "trained head"):  # which could be spoilt by learning examples by heart
        shares["the ceiling for repeated examples"] = (FEW_EPOCHS / setting.epochs) ** 2
    if setting.stays_near:
        shares["the ceiling of preference tuning"] = NEAR_SHARE
    if weights.kind == "new" and setting.momentum_gain is not None:
        stable = SGD_AT_MOST / width * 10 / setting.momentum_gain
        shares["the ceiling of SGD from scratch"] = min(1, ramp) * stable / ceiling
    bound = min(shares, key=shares.__getitem__)
    users = Choice(setting.highest, "max_learning_rate")
    lowest = min(Choice(start, "the customary start"), users)
    highest = min(Choice(max(start, ceiling * shares[bound]), bound), users)
    return Limits(lowest, highest)


def _for_sgd(start: float, ceiling: float, kind: Kind, gain: float, gradients: Gradients) -> tuple[float, float]:
    """Return the learning rates at which SGD's steps are as long as Adam's."""
    if kind == "new with BatchNorm":  # which scales the gradient to fit the learning rate
        start, ceiling = (rate * 10 / gain for rate in SGD_WITH_BATCH_NORM)
        return start, ceiling
    # The start must not rise while easy batches give small gradients. Before the first gradient, it is tiny.
    start /= gain * (gradients.largest or 1)
    ceiling /= gain * (gradients.recent or 1)
    if kind == "new":
        ceiling *= SGD_FROM_SCRATCH
    if kind == "pretrained":
        start *= SGD_FINE_TUNING
    return start, ceiling
