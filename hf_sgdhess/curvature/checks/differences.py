"""The exact Hessian-vector product of a loss against finite differences of its gradient."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from hf_sgdhess.arithmetic.tensors import global_norm
from hf_sgdhess.curvature.checks.nonfinite import NonFiniteHvpWatch
from hf_sgdhess.curvature.hvp import directional_derivative
from hf_sgdhess.curvature.torch_private import call_with_mode_on

Loss = Callable[[], Tensor]

# A step that crosses the kink of a ReLU spoils the difference, and so does rounding if the step is too short.
# Which length avoids both depends on the model, so several are tried.
STEP_LENGTHS = {torch.float64: (1e-6, 1e-8, 1e-10, 1e-4, 1e-11, 1e-3), torch.float32: (1e-2, 1e-3)}


class Differences:
    """Compares H v with finite differences, along one random v and on the entries that `masks` keep.

    Every pass draws the same random numbers, so dropout does not disturb it.
    """

    def __init__(self, loss: Loss, variables: Sequence[Tensor], masks: Sequence[Tensor] | None = None) -> None:
        self._loss, self._variables = loss, variables
        self._masks = masks or [variable.new_ones(()) for variable in variables]
        self._direction = self._masked(random_like(variables))

    def product(self) -> list[Tensor]:
        loss, watch = self._seeded_loss(), NonFiniteHvpWatch()
        with watch.watching(loss, every_operation=True):
            term, _ = directional_derivative(loss, self._variables, self._direction)
        watch.explain(product := self._gradient(term))
        return product

    def errors(self, product: list[Tensor], dtype: torch.dtype = torch.float64) -> Iterator[float]:
        """The relative error for each length of step."""
        for length in STEP_LENGTHS[dtype]:
            pairs = zip(self._gradient_at(length), self._gradient_at(-length), strict=True)
            difference = [(ahead - behind) / (2 * length) for ahead, behind in pairs]
            gap = global_norm([p - d for p, d in zip(product, difference, strict=True)])
            yield float(gap / global_norm(difference).clamp(min=torch.finfo(dtype).tiny))

    def _gradient_at(self, step: float) -> list[Tensor]:
        originals = [variable.data for variable in self._variables]
        for variable, data, vector in zip(self._variables, originals, self._direction, strict=True):
            variable.data = data + step * vector
        gradient = self._gradient(self._seeded_loss())
        for variable, data in zip(self._variables, originals, strict=True):
            variable.data = data
        return gradient

    def _seeded_loss(self) -> Tensor:
        with same_random_numbers(self._variables):
            return self._loss()

    def _gradient(self, scalar: Tensor | None) -> list[Tensor]:
        if scalar is None:
            return [torch.zeros_like(variable) for variable in self._variables]
        return self._masked(torch.autograd.grad(scalar, self._variables, materialize_grads=True))

    def _masked(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        return [tensor.masked_fill(mask == 0, 0) for tensor, mask in zip(tensors, self._masks, strict=True)]


def smallest(errors: Sequence[float]) -> float:
    """Return the smallest error that is not NaN, or NaN if there is none."""
    return min((error for error in errors if not math.isnan(error)), default=math.nan)


def random_like(tensors: Sequence[Tensor], seed: int = 0) -> list[Tensor]:
    """Return normal random tensors, each scaled to the typical size of its counterpart's entries."""
    generator = torch.Generator().manual_seed(seed)
    return [torch.randn(tensor.shape, generator=generator).to(tensor) * typical_size(tensor) for tensor in tensors]


def typical_size(tensor: Tensor) -> Tensor:
    sizes = tensor.detach().abs()
    return sizes.where(sizes < 1e4, 0).square().mean().sqrt().clamp(min=0.01)  # larger values are attention masks


@contextmanager
def same_random_numbers(tensors: Sequence[Tensor]) -> Iterator[None]:
    with torch.random.fork_rng(sorted({tensor.device.index for tensor in tensors if tensor.is_cuda})):
        yield


class KeepFloat64(TorchFunctionMode):
    """Many models cast to float32 for a norm or a softmax, which here would lose the precision that we need."""

    def __torch_function__(self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is torch.autograd.grad:  # stay on while checkpointed layers are recomputed
            return call_with_mode_on(self, func, types, args, kwargs)
        if func is Tensor.float:
            func = Tensor.double
        widen = {torch.float32: torch.float64}
        args, kwargs = tree_map_only(torch.dtype, lambda dtype: widen.get(dtype, dtype), (args, kwargs))
        return func(*args, **kwargs)
