"""Makes settings that were changed on resuming take effect. Loading a state replaces them with the checkpoint's.

A setting counts as changed if this run built its optimizer with another value than the saved run did. The loaded value
alone cannot tell, since a scheduler or a callback may have written it.
"""

from numbers import Real
from typing import Any
from weakref import WeakKeyDictionary

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau

Settings = list[dict[str, Any]]  # for each parameter group

KERNEL_KEYS = ("foreach", "fused", "capturable", "differentiable", "maximize")
_SHAPE_THE_STATE = (*KERNEL_KEYS, "max_side", "rank")  # so a loaded state brings its own
_MOMENTA = ("momentum", "dampening", "betas")  # which some schedulers write
_OTHER_OPTIONS = ("weight_decay", "eps", "correction", "max_momentum_norm", "offset", "alpha_scale", "refresh_interval")

_as_built: WeakKeyDictionary[Optimizer, Settings] = WeakKeyDictionary()


def as_built(optimizer: Optimizer) -> Settings:
    """The optimizer's settings when this was first called for it, in the form that JSON gives back."""
    if optimizer not in _as_built:
        _as_built[optimizer] = _settings_of(optimizer)
    return _as_built[optimizer]


def inferred_record(optimizer: Optimizer, scheduler: Any, keeps_rate: bool) -> Settings:
    """For a checkpoint that does not record how its optimizer was built: what the loaded groups tell of that.

    Args:
        optimizer: The optimizer, with the checkpoint's state.
        scheduler: Its scheduler.
        keeps_rate: Whether the saved learning rate stays, since the user wrote none.
    """
    known = [*_OTHER_OPTIONS, *(_MOMENTA if isinstance(scheduler, LambdaLR | ReduceLROnPlateau) else ())]
    if not keeps_rate and "initial_lr" in optimizer.param_groups[0]:
        known.append("lr")
    return [{key: value for key, value in group.items() if key in known} for group in _settings_of(optimizer)]


def apply_changes(optimizer: Optimizer, scheduler: Any, record: Settings) -> dict[str, Any]:
    """Put back each setting that differs from the saved run's `record`. Return the values that it replaced."""
    replaced: dict[str, Any] = {}
    for index, (group, wanted, saved) in enumerate(
        zip(optimizer.param_groups, as_built(optimizer), record, strict=False)
    ):
        for key, value in wanted.items():
            if saved.get(key, value) == value:
                continue
            if key == "lr":
                replaced.setdefault(
                    "learning_rate", peak := float(group["initial_lr"] if "initial_lr" in group else saved[key])
                )
                group["lr"] = value * (group["lr"] / peak) if peak else value  # the schedule keeps its shape
                _set_peak(group, index, scheduler, value)
            else:
                replaced.setdefault(key, _plain(group[key]))
                group[key] = tuple(value) if isinstance(value, list) else value
    return replaced


def _set_peak(group: dict[str, Any], index: int, scheduler: Any, peak: float) -> None:
    if "initial_lr" in group:
        group["initial_lr"] = peak
    if hasattr(scheduler, "base_lrs"):
        scheduler.base_lrs[index] = peak
    if hasattr(scheduler, "_last_lr"):  # which the log shows
        scheduler._last_lr[index] = group["lr"]
    for part in getattr(scheduler, "_schedulers", ()):  # of a SequentialLR or a ChainedScheduler
        _set_peak(group, index, part, peak)


def _settings_of(optimizer: Optimizer) -> Settings:
    # Some schedulers keep their own rates in the groups.
    keys = [key for key in (*optimizer.defaults, "max_lr", "min_lr") if key not in _SHAPE_THE_STATE]
    groups = [group | {"lr": group.get("initial_lr", group.get("lr"))} for group in optimizer.param_groups]
    values = [{key: _plain(group[key]) for key in keys if key in group} for group in groups]
    return [{key: value for key, value in group.items() if value is not ...} for group in values]


def _plain(value: Any) -> Any:
    """The value as JSON holds it, or Ellipsis if it is no number, switch or sequence of numbers."""
    if isinstance(value, list | tuple):
        return ... if ... in (items := [_plain(item) for item in value]) else items
    if value is None or type(value) in (bool, int):
        return value
    return float(value) if isinstance(value, Real) or (isinstance(value, Tensor) and value.numel() == 1) else ...
