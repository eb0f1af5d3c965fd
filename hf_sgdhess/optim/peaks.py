"""Reads and changes the peak learning rates of an optimizer's groups, which their scheduler also keeps."""

from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau

_GROUPS_RATES = ("lr", "initial_lr", "max_lr", "min_lr")  # OneCycleLR adds the last two
_SCHEDULERS_RATES = ("base_lrs", "max_lrs")
_STEPS_LOOKED_AT = 1000


def peaks_of(optimizer: Optimizer, scheduler: Any) -> list[float]:
    """Return the learning rate that the scheduler takes for each group's peak."""
    rates = [group.get("max_lr", group.get("initial_lr", group["lr"])) for group in optimizer.param_groups]
    return [float(rate) for rate in getattr(scheduler, "max_lrs", rates)]


def scale_peak(optimizer: Optimizer, index: int, scheduler: Any, factor: float) -> None:
    """Multiply the present and all later learning rates of the group that has this index."""
    group = optimizer.param_groups[index]
    for key in _GROUPS_RATES:
        if key in group:
            group[key] = group[key] * factor
    _scale_schedule(scheduler, index, factor)


def _scale_schedule(scheduler: Any, index: int, factor: float) -> None:
    for rates in (getattr(scheduler, name, []) for name in _SCHEDULERS_RATES):
        if index < len(rates):
            rates[index] = rates[index] * factor
    for part in getattr(scheduler, "_schedulers", ()):  # of a SequentialLR or a ChainedScheduler
        _scale_schedule(part, index, factor)


def shape_of(scheduler: Any, total_steps: int) -> list[float]:
    """Return the schedule's learning rates over the coming steps, as multiples of its peak.

    Only a `LambdaLR`, such as those of transformers, can be read ahead. Another one counts as decaying to zero.
    """
    if scheduler is None or isinstance(scheduler, ReduceLROnPlateau):
        return [1.0]
    if not isinstance(scheduler, LambdaLR):
        return [1.0, 0.0]
    steps = range(scheduler.last_epoch, scheduler.last_epoch + total_steps, max(1, total_steps // _STEPS_LOOKED_AT))
    return [float(scheduler.lr_lambdas[0](step)) for step in steps]
