"""Tests the exact Hessian-vector product of a model against finite differences of its gradient."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode, redispatch_function
from torch.utils._pytree import tree_map_only

from hf_sgdhess.curvature.checks.audit import explaining_missing_derivatives
from hf_sgdhess.curvature.product import directional_derivative, twice_differentiable
from hf_sgdhess.curvature.tensors import global_norm
from hf_sgdhess.errors import UsageError

# A step that crosses the kink of a ReLU spoils the difference, and so does rounding if the step is too short.
# Which length avoids both depends on the model, so several are tried.
_STEP_LENGTHS = (1e-6, 1e-8, 1e-10, 1e-4, 1e-11, 1e-3)


def check_hvp(
    model: nn.Module,
    batch: Any,
    loss_fn: Callable[[nn.Module, Any], Tensor] | None = None,
    *,
    tolerance: float = 1e-3,
    fast_rules: bool = True,
) -> float:
    """Return the relative error of the product along a random direction; raise `UsageError` above `tolerance`.

    The loss is `loss_fn(model, batch)`, by default `model(**batch)["loss"]`. The check runs in float64, with the
    same dropout masks in every pass. It leaves weights, gradients, buffers and random state as they were.
    """
    params = [param for param in model.parameters() if param.requires_grad]
    if not params:
        raise UsageError("check_hvp needs a model with at least one trainable parameter.")
    batch = tree_map_only(Tensor, _as_float64, dict(batch) if isinstance(batch, Mapping) else batch)

    def loss() -> Tensor:
        with torch.random.fork_rng(sorted({param.device.index for param in params if param.is_cuda})):
            copy = dict(batch) if isinstance(batch, dict) else batch  # Trainer pops the labels
            return model(**copy)["loss"] if loss_fn is None else loss_fn(model, copy)

    with _in_float64(model), torch.enable_grad(), _KeepFloat64():
        masks = _compared_entries(model, params)
        direction = [vector * mask for vector, mask in zip(_random_direction(params), masks, strict=True)]
        with twice_differentiable(fast_rules), explaining_missing_derivatives():
            term, _ = directional_derivative(loss(), params, direction)
            product = _gradient(term, params, masks)
        errors = []
        for length in _STEP_LENGTHS:
            ahead, behind = (_gradient_at(loss, params, direction, step, masks) for step in (length, -length))
            difference = [(a - b) / (2 * length) for a, b in zip(ahead, behind, strict=True)]
            gap = global_norm([p - d for p, d in zip(product, difference, strict=True)])
            errors.append(float(gap / global_norm(difference).clamp(min=1e-300)))
            if errors[-1] <= tolerance:
                return errors[-1]
    if all(math.isnan(error) for error in errors):
        raise UsageError("check_hvp found derivatives that are not finite. Check the loss on this batch.")
    raise UsageError(
        f"The exact Hessian-vector product of this model differs from finite differences by {min(errors):.1e} "
        f"(relative; {tolerance:g} is allowed). The usual cause is a custom autograd.Function or kernel whose backward "
        'is not differentiable, or a detach() inside the loss. Replace it, or set hvp="extrapolate".'
    )


class _KeepFloat64(TorchFunctionMode):
    """Many models cast to float32 for a norm or a softmax, which here would lose the precision that we need."""

    def __torch_function__(self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is torch.autograd.grad:  # stay on while checkpointed layers are recomputed
            with self:
                return redispatch_function(func, types, args, kwargs)
        if func is Tensor.float:
            func = Tensor.double
        widen = {torch.float32: torch.float64}
        args, kwargs = tree_map_only(torch.dtype, lambda dtype: widen.get(dtype, dtype), (args, kwargs))
        return func(*args, **kwargs)


@contextmanager
def _in_float64(model: nn.Module) -> Iterator[None]:
    originals = [(tensor, tensor.data) for tensor in (*model.parameters(), *model.buffers())]
    try:
        for tensor, data in originals:
            tensor.data = _as_float64(data).clone()
        yield
    finally:
        for tensor, data in originals:
            tensor.data = data


def _as_float64(tensor: Tensor) -> Tensor:
    return tensor.double() if tensor.is_floating_point() else tensor


def _random_direction(params: list[nn.Parameter]) -> list[Tensor]:
    generator = torch.Generator().manual_seed(0)
    sizes = [param.detach().square().mean().sqrt().clamp(min=0.01) for param in params]
    return [torch.randn(p.shape, generator=generator).to(p) * size for p, size in zip(params, sizes, strict=True)]


def _compared_entries(model: nn.Module, params: list[nn.Parameter]) -> list[Tensor]:
    """An embedding withholds the gradient of its padding row on purpose, so no Hessian is expected to match there."""
    masks = {param: param.new_ones(()) for param in params}
    for module in model.modules():
        if isinstance(module, nn.Embedding) and module.padding_idx is not None and module.weight in masks:
            masks[module.weight] = module.weight.new_ones(len(module.weight), 1)  # type: ignore[index]
            masks[module.weight][module.padding_idx] = 0  # type: ignore[index]
    return list(masks.values())


def _gradient(scalar: Tensor | None, params: list[nn.Parameter], masks: list[Tensor]) -> list[Tensor]:
    if scalar is None:
        return [torch.zeros_like(param) for param in params]
    gradients = torch.autograd.grad(scalar, params, materialize_grads=True)
    return [gradient * mask for gradient, mask in zip(gradients, masks, strict=True)]


def _gradient_at(
    loss: Callable[[], Tensor], params: list[nn.Parameter], direction: list[Tensor], step: float, masks: list[Tensor]
) -> list[Tensor]:
    originals = [param.data for param in params]
    for param, data, vector in zip(params, originals, direction, strict=True):
        param.data = data + step * vector
    with twice_differentiable(rules=False):  # the same attention kernel draws the same dropout masks
        gradient = _gradient(loss(), params, masks)
    for param, data in zip(params, originals, strict=True):
        param.data = data
    return gradient
