"""Measures what `AutoLearningRate` needs, from the gradients and the optimizer's state, without an extra pass."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim import Optimizer

from hf_sgdhess.arithmetic.sampling import Sample
from hf_sgdhess.arithmetic.tensors import Factor, global_norm, gradients_of
from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.adam import AdamBase
from hf_sgdhess.optim.base import Group, parameters_of
from hf_sgdhess.optim.corrected import CorrectedOptimizer
from hf_sgdhess.optim.sgdhess import SGDHess


class Noise(NamedTuple):
    """⟨g, P g⟩, with P the preconditioner. Adam's second moments give it as a mean, and a gradient for one batch."""

    of_past_batches: float
    of_this_batch: float


class Effects(NamedTuple):
    """`slope` is ⟨g, d⟩: that of this batch's loss along the last step, which has not seen the batch."""

    loss: float
    slope: float
    clipping: float
    body: Noise
    head: Noise


class Measurement(NamedTuple):
    """`Effects` that are still on the device, and a sample of the point at which the gradient was taken."""

    numbers: Tensor
    point: Tensor

    def read(self) -> Effects | None:
        """Return None if the loss or the gradient is not finite."""
        loss, slope, clipping, *noises = numbers = self.numbers.tolist()
        is_finite = all(map(math.isfinite, numbers))
        return Effects(loss, slope, clipping, Noise(*noises[:2]), Noise(*noises[2:])) if is_finite else None


def is_adam_like(optimizer: Optimizer) -> bool:
    return "betas" in optimizer.defaults


def require_measurable(optimizer: Optimizer) -> None:
    kinds = (AdamBase, SGDHess, torch.optim.Adam, torch.optim.AdamW, torch.optim.SGD)
    if not isinstance(optimizer, kinds) and not isinstance(vars(optimizer).get("_inner"), kinds):
        raise UsageError(
            f"The learning rate of {type(optimizer).__name__} cannot be chosen automatically. Set one, or use "
            "SOAPHess, AdamHess, SGDHess, AdamW or SGD."
        )


@torch.no_grad()
def measure(
    optimizer: Optimizer,
    ratios: Sequence[tuple[bool, float] | None],
    loss: Tensor | float,
    clipped_by: Tensor | float,
    last_point: Tensor | None,
) -> Measurement:
    """Every rank must call it. `ratios` says for each group whether it is the head's, and how much its noise counts."""
    params = parameters_of(optimizer)
    sample = Sample(params)
    point, gradient = _point(optimizer, params, sample), sample.of([param.grad for param in params])
    loss, clipping = (_number(value, point) for value in (loss, clipped_by))
    if dist.is_available() and dist.is_initialized():
        if dist.get_backend() == "gloo":
            loss = loss.cpu()
        elif loss.is_cpu:  # the weights are offloaded
            loss = loss.to(torch.accelerator.current_accelerator() or "cpu")
        dist.all_reduce(loss)
        loss = loss.to(point.device) / dist.get_world_size()
    has_moved = last_point is not None and last_point.shape == point.shape
    step = point - last_point.to(point) if has_moved and last_point is not None else torch.zeros_like(point)
    clipping = clipping.clamp(min=1)

    noises = point.new_zeros(2, 2)
    for group, part in zip(optimizer.param_groups, ratios, strict=True):
        if part is not None and group["params"]:
            past, present = _adam_noise(optimizer, group) if is_adam_like(optimizer) else (0.0, _sgd_noise(group))
            noises[int(part[0])] += part[1] * torch.stack([_number(past, point), _number(present, point)])
    first = torch.stack([loss, clipping * sample.total(gradient * step), clipping])
    return Measurement(torch.cat([first, noises.flatten()]), point)


def _number(value: Any, like: Tensor) -> Tensor:
    value = value.full_tensor() if hasattr(value, "full_tensor") else value
    return value.to(like, copy=True).reshape(()) if isinstance(value, Tensor) else like.new_full((), value)


def _point(optimizer: Optimizer, params: list[Tensor], sample: Sample) -> Tensor:
    """The weights without their rounding to 16 bits. The corrected gradient is the plain one at x + c·d."""
    point = sample.of(params)
    remainders = [optimizer.state.get(param, {}).get("remainder") for param in params]
    if any(remainder is not None for remainder in remainders):
        point += sample.of(remainders)
    for move in optimizer.shift() if isinstance(optimizer, CorrectedOptimizer) else ():
        directions = dict(zip(move.params, move.directions, strict=True))
        point += move.factor * sample.of([directions.get(param) for param in params])
    return point


def _adam_noise(optimizer: Optimizer, group: Group) -> tuple[Factor, Factor]:
    """Return Σ √v̂, and Σ |g| for the parameters that have no second moments, such as Muon's."""
    states = {param: optimizer.state.get(param, {}) for param in group["params"]}
    others = _summed(torch.abs, gradients_of([param for param, state in states.items() if "exp_avg_sq" not in state]))
    if not any(states.values()):  # in the first step √v̂ is |g|
        return others, 0.0
    squares = [value for state in states.values() for name, value in state.items() if name.endswith("exp_avg_sq")]
    count = max(1, float(next(state["step"] for state in states.values() if state)))
    return _summed(torch.sqrt, squares) / math.sqrt(1 - group["betas"][1] ** count), others


def _summed(function: Callable[[Tensor], Tensor], tensors: list[Tensor]) -> Factor:
    return (sample := Sample(tensors)).total(function(sample.of(tensors))) if tensors else 0.0


def _sgd_noise(group: Group) -> Tensor:
    gain = (1 - group["dampening"]) / (1 - group["momentum"]) if group["momentum"] else 1
    return gain * global_norm(gradients_of(group["params"])) ** 2
