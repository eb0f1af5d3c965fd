"""`AutoLearningRate`, which applies the rule to an optimizer's groups and to their scheduler."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from hf_sgdhess import migrations
from hf_sgdhess.errors import UsageError, refuse_newer_format
from hf_sgdhess.optim.adam import AdamBase
from hf_sgdhess.optim.auto import slopes
from hf_sgdhess.optim.auto.limits import Setting
from hf_sgdhess.optim.auto.progress import FORMAT_VERSION, Part, Progress
from hf_sgdhess.optim.auto.rule import Choice
from hf_sgdhess.optim.auto.weights import described
from hf_sgdhess.optim.integrations import unwrap_optimizer
from hf_sgdhess.optim.muon import Muon
from hf_sgdhess.optim.peaks import peaks_of, scale_peak, shape_of
from hf_sgdhess.optim.sgdhess import SGDHess
from hf_sgdhess.optim.soaphess import SOAPHess
from hf_sgdhess.optim.validation import POSITIVE, AtLeast

KEY = "auto_lr"  # of the rule's state, in the optimizer's first group
BODY = "learning_rate"
HEAD = "head_learning_rate"


class AutoLearningRate:
    """Chooses an optimizer's peak learning rate during the first 40% of a run, so that none has to be searched for.

    It replaces the groups' learning rates, and keeps the ratios between them. A group with `"is_head": True` gets a
    peak of its own, and one with `"fixed_lr": True` is left alone. The state is kept in the optimizer's, so saving and
    loading that resumes both. With several ranks, each must create it and call `stepping`.

    Args:
        optimizer: `SOAPHess`, `AdamHess`, `SGDHess`, or torch's `AdamW` or `SGD`.
        total_steps: The length of the run.
        scheduler: The optimizer's scheduler, if it has one. It gives the shape, and its peak follows the chosen one.
        model: The model. It tells of adapters, prompts and BatchNorm, which need learning rates of their own size.
        epochs: How often the run sees each example. Fine-tuning for many epochs gets a lower learning rate.
        stays_near: Whether the model must stay near its first weights, as in preference tuning.
        max_learning_rate: No peak is higher than this.

    >>> import torch
    >>> from hf_sgdhess import SOAPHess
    >>> x = torch.ones(2, 2, requires_grad=True)
    >>> optimizer = SOAPHess([x], lr=1.0)
    >>> auto = AutoLearningRate(optimizer, total_steps=100)
    >>> for _ in range(100):
    ...     optimizer.zero_grad()
    ...     x.square().sum().backward()
    ...     with auto.stepping():
    ...         optimizer.step()
    >>> bool(x.square().sum() < 0.1)
    True
    """

    def __init__(
        self,
        optimizer: Optimizer,
        total_steps: int,
        *,
        scheduler: Any = None,
        model: nn.Module | None = None,
        epochs: float = 1,
        stays_near: bool = False,
        max_learning_rate: float | None = None,
    ) -> None:
        self._optimizer = unwrap_optimizer(optimizer)
        self._scheduler = getattr(scheduler, "scheduler", scheduler)  # Accelerate wraps it
        self._model = model
        self._total_steps = AtLeast(1).checked("total_steps", total_steps)
        self._epochs = POSITIVE.checked("epochs", epochs)
        self._stays_near = stays_near
        self._highest = math.inf
        if max_learning_rate is not None:
            self._highest = POSITIVE.checked("max_learning_rate", max_learning_rate)
        _require_known(self._optimizer)
        self._prepare()

    @property
    def chosen(self) -> dict[str, float]:
        """The present peaks, under the names `learning_rate` and `head_learning_rate`."""
        return {name: part.choice.peak for name, part in self.progress.parts.items()}

    @property
    def progress(self) -> Progress:
        return Progress.read(self._state)

    @contextmanager
    def stepping(self, *, clipped_by: Tensor | float = 1.0) -> Iterator[None]:
        """Return a context manager for the optimizer's step. The gradients must be complete and unscaled.

        Args:
            clipped_by: If the gradients were clipped, their norm before that divided by the limit.
        """
        measurement = self.measure(clipped_by)
        yield
        if measurement is not None:
            self.update(measurement)

    def measure(self, clipped_by: Tensor | float) -> slopes.Measurement | None:
        """What `stepping` does before the step. It does not wait for the device. None once the peaks are fixed."""
        self._prepare()
        if not self._state["is_choosing"]:
            return None
        groups = self._parts()
        parts = [self._parameters(groups[name]) for name in self._state["parts"]]
        points = self._state["points"] if self._state["steps"] else None
        return slopes.measure(self._optimizer, parts, points, clipped_by)

    def update(self, measurement: slopes.Measurement) -> None:
        """What `stepping` does after the step. So a learning rate that other code writes before a step is obeyed."""
        measured = measurement.read()
        if measured is None:  # the step is skipped, and leaves no trace
            return
        before = self.progress
        after = before.after(measured, self._setting(before.total_steps))
        for name, part in after.parts.items():
            self._scale(name, part.choice.peak / before.parts[name].choice.peak)
        self._state = after.stored() | {"points": measurement.points}

    def _prepare(self) -> None:
        """Begin, unless the optimizer has the state of a run. A loop may load that at any time."""
        if self._scheduler is None and "initial_lr" in self._optimizer.param_groups[0]:
            raise UsageError(
                "The optimizer has a scheduler, which would overwrite the chosen learning rate. Create that first, "
                "and write AutoLearningRate(optimizer, total_steps, scheduler=scheduler). stepping() takes no loss."
            )
        version = self._state.get("format_version", 1)
        refuse_newer_format("The automatic learning rate's state", version, FORMAT_VERSION)
        if version < FORMAT_VERSION:
            self._begin(migrations.peaks_of_auto(self._state))

    def _begin(self, reached: dict[str, float]) -> None:
        """Start at the customary peaks, or stay at those that an earlier release's rule had `reached`."""
        groups = self._parts()
        if not groups:
            raise UsageError("No parameter group has a learning rate to choose. Give the optimizer any lr above 0.")
        shape = shape_of(self._scheduler, self._total_steps)
        summit = 1.0 if reached else max(shape) or 1.0
        parts = {}
        for name, indices in groups.items():
            is_head = bool(self._optimizer.param_groups[indices[0]].get("is_head"))
            weights = described(self._parameters(indices), is_head, self._model)
            part = Part.at_start(weights, self._setting(self._total_steps))
            if reached:
                part = replace(part, choice=Choice(reached[name], "the checkpoint"))
            self._scale(name, part.choice.peak / (summit * self._mean_peak(indices)))
            parts[name] = part
        params = [param for indices in groups.values() for param in self._parameters(indices)]
        progress = Progress(parts, self._total_steps, decays=shape[-1] < summit / 2, is_choosing=not reached)
        self._state = progress.stored() | {"points": slopes.no_points(params)}

    def _setting(self, total_steps: int) -> Setting:
        group = self._optimizer.param_groups[0]
        gain = None
        if "betas" not in group:
            gain = (1 - group["dampening"]) / (1 - group["momentum"]) if group["momentum"] else 1.0
        preconditions = isinstance(self._optimizer, SOAPHess | Muon)
        return Setting(total_steps, self._epochs, self._highest, self._stays_near, preconditions, gain)

    def _mean_peak(self, indices: list[int]) -> float:
        """Return the geometric mean of these groups' peaks, over their weights. It is what the rule chooses."""
        peaks = peaks_of(self._optimizer, self._scheduler)
        sizes = {index: sum(param.numel() for param in self._parameters([index])) for index in indices}
        logarithm = sum(size * math.log(peaks[index]) for index, size in sizes.items()) / sum(sizes.values())
        return math.exp(logarithm)

    def _scale(self, name: str, factor: float) -> None:
        for index in self._parts()[name]:
            scale_peak(self._optimizer, index, self._scheduler, factor)

    def _parts(self) -> dict[str, list[int]]:
        """Return the indices of the body's and the head's groups. A head that trains alone has the body's name."""
        parts: dict[str, list[int]] = {BODY: [], HEAD: []}
        peaks = peaks_of(self._optimizer, self._scheduler)
        for index, group in enumerate(self._optimizer.param_groups):
            if peaks[index] > 0 and not group.get("fixed_lr"):
                parts[HEAD if group.get("is_head") else BODY].append(index)
        found = [indices for indices in parts.values() if self._parameters(indices)]
        return dict(zip(parts, found, strict=False))

    def _parameters(self, indices: list[int]) -> list[Tensor]:
        return [param for index in indices for param in self._optimizer.param_groups[index]["params"]]

    @property
    def _state(self) -> dict[str, Any]:
        return self._optimizer.param_groups[0].get(KEY, {})

    @_state.setter
    def _state(self, state: dict[str, Any]) -> None:
        self._optimizer.param_groups[0][KEY] = state


def _require_known(optimizer: Optimizer) -> None:
    kinds = (AdamBase, SGDHess, torch.optim.Adam, torch.optim.AdamW, torch.optim.SGD)
    if not isinstance(optimizer, kinds) and not isinstance(vars(optimizer).get("_inner"), kinds):
        raise UsageError(
            f"The learning rate of {type(optimizer).__name__} cannot be chosen automatically. Set one, or use "
            "SOAPHess, AdamHess, SGDHess, AdamW or SGD."
        )
