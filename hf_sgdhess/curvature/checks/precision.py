"""Measures how much of a model's exact Hessian-vector product survives 16-bit arithmetic."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from hf_sgdhess.arithmetic.precision import without_autocast
from hf_sgdhess.arithmetic.tensors import global_norm, scale_
from hf_sgdhess.arithmetic.weights import Move
from hf_sgdhess.curvature.checks.self_check import trainable, with_copies_in
from hf_sgdhess.curvature.hvp import directional_derivative, gradient_and_product
from hf_sgdhess.curvature.torch_private import without_gradient_hooks

_STEP_TO_WEIGHTS = 1e-4  # the length of a usual step. In fp16, a product that short can underflow
_LOSS_SCALES = (2.0**16, 2.0**12, 2.0**8, 2.0**4, 1.0)


def rounding_error(model: nn.Module, loss: Callable[[], Tensor], *, scales_loss: bool) -> float:
    """The relative error of H d against float32, for a step d along the gradient. Call it in `twice_differentiable`.

    Args:
        model: The model. Its weights, gradients and buffers stay as they are.
        loss: Returns the loss in the precision of training, without dropout.
        scales_loss: Whether training uses a `GradScaler`, which would find a scale that does not overflow.
    """
    loss = _SameRelus().around(loss)
    with with_copies_in(torch.float32, model):
        step, expected = step_and_product(trainable(model), _without_autocast(loss))
    with with_copies_in(None, model):
        params = trainable(model)
        if not scales_loss:
            return relative_error(product_along(step, params, loss()), expected)
        for scale in _LOSS_SCALES:
            _, products = gradient_and_product(loss(), params, [Move(params, step, 1.0)], scale)
            if (error := relative_error(products, expected)) < torch.inf:
                break
        return error


def step_and_product(params: list[Tensor], loss: Callable[[], Tensor]) -> tuple[list[Tensor], list[Tensor]]:
    """A step d of a usual length along the gradient, and H d."""
    with without_gradient_hooks(params):
        step = [gradient.clone() for gradient in torch.autograd.grad(loss(), params, materialize_grads=True)]
    scale_(step, (_STEP_TO_WEIGHTS * global_norm(params) / global_norm(step)).nan_to_num(0.0, 0.0))
    return step, product_along(step, params, loss())


def product_along(step: Sequence[Tensor], params: list[Tensor], loss: Tensor) -> list[Tensor]:
    term, _ = directional_derivative(loss, params, step)
    if term is None:
        return [torch.zeros_like(param) for param in params]
    with without_gradient_hooks(params):
        return list(torch.autograd.grad(term, params, materialize_grads=True))


def relative_error(found: Sequence[Tensor | None], expected: Sequence[Tensor]) -> float:
    """Return ‖found − expected‖ / ‖expected‖: infinite if `found` is not finite, 0 if `expected` is 0 or not finite."""
    if not 0 < (size := global_norm(expected)) < torch.inf:
        return 0.0
    gaps = [(right if one is None else right - one).norm() for one, right in zip(found, expected, strict=True)]
    return float((global_norm(gaps) / size).nan_to_num(torch.inf, torch.inf))


class _SameRelus(TorchFunctionMode):
    """Makes every pass use the ReLU masks of the first.

    Rounding turns many units near zero on or off. The product is then that of a neighbouring linear piece, as the
    gradient is, and no less useful. Without this, the paper's ResNets would now and then look like noise.
    """

    def __init__(self) -> None:
        super().__init__()
        self._masks: dict[tuple[int, torch.Size], Tensor] = {}
        self._calls = 0

    def around(self, loss: Callable[[], Tensor]) -> Callable[[], Tensor]:
        def run() -> Tensor:
            self._calls = 0
            with self:
                return loss()

        return run

    def __torch_function__(self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name not in ("relu", "relu_") or not args:
            return func(*args, **kwargs)
        self._calls += 1
        mask = self._masks.setdefault((self._calls, args[0].shape), args[0] > 0)
        return args[0].mul_(mask) if name == "relu_" or kwargs.get("inplace") else args[0] * mask


class _NoAutocast(TorchFunctionMode):
    """Accelerate turns autocast on inside the forward pass, where no enclosing block reaches."""

    def __torch_function__(self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None) -> Any:
        with without_autocast():
            return func(*args, **(kwargs or {}))


def _without_autocast(loss: Callable[[], Tensor]) -> Callable[[], Tensor]:
    def run() -> Tensor:
        with _NoAutocast():
            return loss()

    return run
