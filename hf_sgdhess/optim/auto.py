"""Chooses the learning rate while training, from the loss and two things that a step does to it.

docs/method.md gives the rule and its reasons. `step_effects.py` measures what it needs.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.base import Group
from hf_sgdhess.optim.integrations import unwrap_optimizer
from hf_sgdhess.optim.muon import Muon
from hf_sgdhess.optim.soaphess import SOAPHess
from hf_sgdhess.optim.step_effects import Effects, Measurement, is_adam_like, measure, require_measurable
from hf_sgdhess.optim.validation import POSITIVE, AtLeast

KEY = "auto_lr"  # of the rule's state, in the optimizer's first group

_NOISE = 3.0  # lr ⟨g, P g⟩ may be this many times the loss at stake
_LEAST_STAKE, _LEAST_STAKE_OF_ADAPTERS = 0.05, 0.25  # of the loss
_ADAPTER_RATE = 0.07  # over the root of the width. While LoRA's B is zero, A shows no noise that would bound it
_HORIZON = 40  # steps for which the present rate of progress is expected to last
_FIRST_LOSSES, _RAMP = 4, 10  # steps that give the first loss, and the warm-up that every run gets
_EARLY_GROWTH, _GROWTH = 1.25, 1.15  # of a peak in one step, during that warm-up and after it
_NO_RISE, _NO_CHANGE = 0.5, 0.15  # shares of the peak, in a decay. Short steps make the curvature look low
_LAST_SHARE = 0.4  # of the bounds, at the end of a run. Without a decay, the last steps' noise stays in the model
_OUTLIER = 4  # a value counts as at most this many times its recent mean
_LONGEST_MEAN = 500
# For the body and for the head. Plain Adam can ruin a Transformer at 0.01, which then shows too little noise.
_HIGHEST_SGD_RATES, _HIGHEST_MATRIX_RATES, _HIGHEST_ADAM_RATES = (10.0, 10.0), (0.03, 0.1), (0.008, 0.1)


class LossWithoutFloor(UsageError):
    """The loss is negative, so it does not tell how much is left to gain."""


@dataclass
class Progress:
    """What the rule remembers. Most are means over the recent steps, and `head_` marks the head's own values."""

    steps: int = 0
    first_loss: float = 0.0
    loss: float = 0.0
    slope: float = 0.0
    squared_rate: float = 0.0
    clipping: float = 1.0
    noise: float = 0.0
    head_noise: float = 0.0
    peak: float = 0.0
    head_peak: float = 0.0
    last_rate: float = 0.0
    highest_shape: float = 0.0
    summed_shapes: float = 0.0
    summed_rates: float = 0.0
    summed_head_rates: float = 0.0

    def stake(self, least_share: float) -> float:
        """Return the loss that has been gained or is being gained, but no more than is left."""
        left = min(self.loss, self.first_loss)
        return min(left, max(least_share * left, self.first_loss - self.loss) + _HORIZON * max(0, -self.slope))

    def add(self, effects: Effects) -> None:
        if effects.loss < 0:
            raise LossWithoutFloor(
                f"The loss is {effects.loss:.3g}, and the learning rate can be chosen only for a loss whose floor is "
                "zero. Set a learning rate."
            )
        self.steps += 1
        share = 1 / min(self.steps, max(2.5, self.steps / 8), _LONGEST_MEAN)

        def mean(old: float, new: float, limited: bool = True) -> float:
            is_outlier = limited and self.steps > _FIRST_LOSSES and new > _OUTLIER * old > 0
            return old + share * ((_OUTLIER * old if is_outlier else new) - old)

        self.loss = mean(self.loss, effects.loss)
        if self.steps <= _FIRST_LOSSES:
            self.first_loss += (effects.loss - self.first_loss) / self.steps
        self.slope = mean(self.slope, max(-self.loss, min(effects.slope, self.loss)), limited=False)
        self.squared_rate = mean(self.squared_rate, self.last_rate**2, limited=False)
        self.clipping = mean(self.clipping, effects.clipping)
        self.noise = mean(self.noise, effects.body.of_this_batch)
        self.head_noise = mean(self.head_noise, effects.head.of_this_batch)


class AutoLearningRate:
    """Chooses an optimizer's learning rate in each step, so that none has to be searched for.

    It needs a loss whose floor is zero, such as a cross-entropy or a squared error. The groups' own learning rates only
    give the ratios between them, and a scheduler only the shape over time. A group with `"is_head": True` gets a
    learning rate of its own, and one with `"fixed_lr": True` is left alone. The state is kept in the optimizer's, so
    saving and loading that resumes both.

    Args:
        optimizer: `SOAPHess`, `AdamHess`, `SGDHess`, or torch's `AdamW` or `SGD`.
        total_steps: The length of the run. A longer run gets a lower learning rate.
        lora_width: With LoRA, the usual input width of the adapted layers. It bounds the learning rate.

    >>> import torch
    >>> from hf_sgdhess import SOAPHess
    >>> x = torch.ones(2, 2, requires_grad=True)
    >>> optimizer = SOAPHess([x], lr=1.0)
    >>> auto = AutoLearningRate(optimizer, total_steps=100)
    >>> for _ in range(100):
    ...     optimizer.zero_grad()
    ...     (loss := x.square().sum()).backward()
    ...     with auto.stepping(loss):
    ...         optimizer.step()
    >>> bool(loss < 0.1)
    True
    """

    def __init__(self, optimizer: Optimizer, total_steps: int, *, lora_width: float | None = None) -> None:
        self._optimizer = unwrap_optimizer(optimizer)
        require_measurable(self._optimizer)
        self._total_steps = AtLeast(1).checked("total_steps", total_steps)
        self._max_lr, self._max_head_lr = _highest_rates(self._optimizer)
        self._least_stake = _LEAST_STAKE
        if lora_width is not None:
            self._least_stake, width = _LEAST_STAKE_OF_ADAPTERS, POSITIVE.checked("lora_width", lora_width)
            if is_adam_like(self._optimizer):
                self._max_lr = min(self._max_lr, _ADAPTER_RATE / math.sqrt(width))
        self._ratios()
        self.last_rates: dict[str, float] = {}

    @property
    def chosen(self) -> dict[str, float]:
        """The peak learning rates so far. Each is the constant peak that would have moved the weights as far."""
        progress = self._progress()
        sums = {"learning_rate": progress.summed_rates, "head_learning_rate": progress.summed_head_rates}
        return {name: total / progress.summed_shapes for name, total in sums.items() if total}

    @contextmanager
    def stepping(self, loss: Tensor | float, clipped_by: Tensor | float = 1.0) -> Iterator[None]:
        """Return a context manager for the optimizer's step, inside which its groups have the chosen learning rates.

        The gradients must be complete and unscaled. With several ranks, each must call it.

        Args:
            loss: The loss whose gradient is in `.grad`: with accumulation, the sum of what went into `backward`.
            clipped_by: If the gradients were clipped, their norm before that divided by the limit.
        """
        with self.applying(self.measure(loss, clipped_by)):
            yield

    def measure(self, loss: Tensor | float, clipped_by: Tensor | float) -> Measurement:
        """The first half of `stepping`. It does not wait for the device."""
        return measure(self._optimizer, self._ratios(), loss, clipped_by, self._state().get("point"))

    @contextmanager
    def applying(self, measurement: Measurement) -> Iterator[None]:
        """The second half of `stepping`."""
        ratios, progress = self._ratios(), self._progress()
        groups = [(group, ratio) for group, ratio in zip(self._groups, ratios, strict=True) if ratio is not None]
        shapes = [float(group["lr"]) / _nominal(group) for group, _ in groups]
        if (effects := measurement.read()) is not None:  # or else the step is skipped, and leaves no trace
            self._advance(progress, effects, shapes[0])
            self._state().update(asdict(progress), point=measurement.point)
        scheduled, ramp = [group["lr"] for group, _ in groups], min(1, progress.steps / _RAMP)
        for (group, (is_head, ratio)), shape in zip(groups, shapes, strict=True):
            group["lr"] = (progress.head_peak if is_head else progress.peak) * ratio * min(shape, ramp)
        self.last_rates = {"learning_rate": progress.last_rate}
        if progress.head_peak:
            self.last_rates["head_learning_rate"] = progress.head_peak * min(shapes[0], ramp)
        try:
            yield
        finally:
            for (group, _), rate in zip(groups, scheduled, strict=True):
                group["lr"] = rate

    def _advance(self, progress: Progress, effects: Effects, shape: float) -> None:
        progress.add(effects)
        progress.highest_shape = max(progress.highest_shape, shape)
        if shape >= _NO_CHANGE * progress.highest_shape:
            self._choose_peaks(progress, effects, shape)
        shape = min(shape, progress.steps / _RAMP, 1)
        progress.last_rate = progress.peak * shape
        progress.summed_shapes += shape
        progress.summed_rates += progress.last_rate
        progress.summed_head_rates += progress.head_peak * shape

    def _choose_peaks(self, progress: Progress, effects: Effects, shape: float) -> None:
        stake = progress.stake(self._least_stake)

        def noise_bound(noise: float, present: float) -> float:
            return _NOISE * stake / (progress.clipping * noise) if noise else present

        body = min(self._max_lr, noise_bound(effects.body.of_past_batches + progress.noise, progress.peak))
        head = min(
            self._max_head_lr, noise_bound(effects.head.of_past_batches + progress.head_noise, progress.head_peak)
        )
        reduction = 1.0
        if progress.slope > 0 and body and progress.squared_rate:  # then it is about ½ dᵀH d, and grows with lr²
            allowed = stake / math.sqrt(self._total_steps)
            reduction = min(1, math.sqrt(progress.squared_rate * allowed / progress.slope) / body)
        if shape > (allowed_shape := _LAST_SHARE + max(0, 1 - progress.steps / self._total_steps)):
            reduction *= allowed_shape / shape
        may_rise = shape >= _NO_RISE * progress.highest_shape

        def limited(bound: float, last: float, summed_rates: float) -> float:
            grown = last * (_EARLY_GROWTH if progress.steps <= _RAMP else _GROWTH) or math.inf
            return min(bound, grown, math.inf if may_rise else max(last, summed_rates / progress.summed_shapes))

        progress.peak = limited(body * reduction, progress.peak, progress.summed_rates)
        progress.head_peak = limited(head * reduction, progress.head_peak, progress.summed_head_rates)

    @property
    def _groups(self) -> list[Group]:
        return self._optimizer.param_groups  # loading a state replaces them

    def _state(self) -> dict[str, Any]:
        return self._groups[0].setdefault(KEY, {})

    def _progress(self) -> Progress:
        return Progress(**{name: value for name, value in self._state().items() if name != "point"})

    def _ratios(self) -> list[tuple[bool, float] | None]:
        """For each group that is not left alone: whether it is the head's, and its share of that part's peak."""
        free = [group for group in self._groups if not group.get("fixed_lr") and _nominal(group) > 0]
        if not free:
            raise UsageError("No parameter group has a learning rate to choose. Give the optimizer any lr above 0.")
        has_body = any(group["params"] and not group.get("is_head") for group in free)
        parts = {id(group): has_body and bool(group.get("is_head")) for group in free}
        firsts = {parts[id(group)]: _nominal(group) for group in reversed(free)}
        return [
            (parts[id(group)], _nominal(group) / firsts[parts[id(group)]]) if id(group) in parts else None
            for group in self._groups
        ]


class RateCheck(AutoLearningRate):
    """Watches a run at a fixed learning rate, and leaves no trace in its optimizer."""

    @cached_property
    def _own_state(self) -> dict[str, Any]:
        return {}

    def _state(self) -> dict[str, Any]:
        return self._own_state

    def plausible_range(self, measurement: Measurement) -> tuple[float, float] | None:
        """Return the values between which the rule would choose, as far as the first steps tell."""
        progress = self._progress()
        if (effects := measurement.read()) is None:
            return None
        progress.add(effects)
        progress.last_rate = float(self._groups[0]["lr"])
        self._state().update(asdict(progress), point=measurement.point)
        if (
            not (noise := progress.clipping * (effects.body.of_past_batches + progress.noise))
            or not progress.squared_rate
        ):
            return None
        # A higher learning rate steepens the slope in proportion, which raises the stake, and that the learning rate.
        feedback = _NOISE * _HORIZON * max(0, -progress.slope) / (math.sqrt(progress.squared_rate) * noise)
        least = self._least_stake
        stake = max(progress.stake(least), progress.first_loss * least / max(1 - feedback, least))
        # Over a whole run, curvature and the falling loss leave about a third of the early bound.
        low, high = (min(self._max_lr, _NOISE * each / noise / 3) for each in (stake, progress.first_loss))
        return low, high


def _highest_rates(optimizer: Optimizer) -> tuple[float, float]:
    if isinstance(optimizer, SOAPHess | Muon):
        return _HIGHEST_MATRIX_RATES
    return _HIGHEST_ADAM_RATES if is_adam_like(optimizer) else _HIGHEST_SGD_RATES


def _nominal(group: Group) -> float:
    """The learning rate that a scheduler takes for the peak."""
    return float(group.get("max_lr") or group.setdefault("initial_lr", float(group["lr"])))
