"""The exact Hessian-vector product, by differentiating the gradient.

One backward pass over L + ⟨∇L, v⟩ gives g + H v, with one scale for both terms. That does not suit fp16: a step v is
some 1e-4 of the weights, so H v would underflow, or vanish in the sum. `gradient_and_product` scales each separately.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from hf_sgdhess.arithmetic.tensors import Factor, global_norm, scale_, working_dtype
from hf_sgdhess.arithmetic.weights import Move, vectors_of
from hf_sgdhess.curvature.second_order_mode import inner_pass
from hf_sgdhess.curvature.torch_private import (
    without_gradient_hooks,
)
from hf_sgdhess.errors import UsageError

# Small enough that H v overflows little sooner than g, large enough that the entries of v are normal fp16 numbers.
_VECTOR_TO_WEIGHTS = 2.0**-6


def gradient_and_product(
    loss: Tensor, params: Sequence[Tensor], shift: Sequence[Move], loss_scale: Factor
) -> tuple[list[Tensor | None], list[Tensor | None]]:
    """Return g and H v, unscaled and in at least float32. An overflow stays in them as inf or NaN."""
    vectors = vectors_of(shift, params)
    boost = _boost_([vector for vector in vectors if vector is not None], [p for move in shift for p in move.params])
    term, gradients = directional_derivative(loss * loss_scale, params, vectors, with_gradient=True)
    del vectors  # the pass below frees them as it goes
    with without_gradient_hooks(params):
        products: list[Any] = (
            [None] * len(params) if term is None else list(torch.autograd.grad(term, params, allow_unused=True))
        )
    for tensors, scale in ((gradients, loss_scale), (products, loss_scale * boost)):
        for index in range(len(params)):  # one at a time, so that no list exists twice
            tensors[index] = unscaled(tensors[index], scale)
    return gradients, products


@torch.no_grad()
def _boost_(vectors: list[Tensor], params: Sequence[Tensor]) -> Tensor:
    ratio = _VECTOR_TO_WEIGHTS * global_norm(params) / global_norm(vectors)
    boost = torch.exp2(ratio.log2().round().nan_to_num(0.0, 0.0, 0.0))  # a power of two scales without rounding
    scale_(vectors, boost)
    return boost


def unscaled(tensor: Any, scale: Factor) -> Any:
    """Divide by the loss scale, in at least float32. None stays None."""
    if tensor is None:
        return None
    return tensor.to(working_dtype(tensor)) / (scale.to(tensor.device) if isinstance(scale, Tensor) else scale)


def surrogate_loss(params: Sequence[Tensor], gradients: Sequence[Tensor | None]) -> Tensor:
    """A scalar with the given gradients. Its backward pass runs the hooks of DDP, which `autograd.grad` does not."""
    terms = [(param * g).sum() for param, g in zip(params, gradients, strict=True) if g is not None]
    return torch.stack([term.to(terms[0].device) for term in terms]).sum()


class _Seed(torch.autograd.Function):
    """Zero, with the derivative of Σ ⟨gradient, vector⟩. It neither reads nor keeps the gradients."""

    @staticmethod
    def forward(ctx: Any, zero: Tensor, vectors: list[Tensor], *gradients: Tensor) -> Tensor:
        ctx.save_for_backward(*vectors)
        return zero.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        vectors = ctx.saved_tensors
        if all(v.device == grad.device for v in vectors):
            return None, None, *torch._foreach_mul(vectors, grad)
        return None, None, *(v * grad.to(v.device) for v in vectors)


def directional_derivative(
    loss: Tensor, params: Sequence[Tensor], vectors: Sequence[Tensor | None], *, with_gradient: bool = False
) -> tuple[Tensor | None, list[Tensor | None]]:
    """Return a scalar whose gradient is H v (None if that is zero everywhere) and, on request, the detached ∇L.

    Only the scalar's gradient has a meaning: its value is zero. A vector of None stands for zero.
    """
    with inner_pass(weight_gradients=with_gradient), without_gradient_hooks(params):
        gradients = torch.autograd.grad(loss, params, create_graph=True, allow_unused=True)
    if any(g is not None and g.layout != torch.strided for g in gradients):
        raise UsageError(
            'hvp="exact" does not support sparse gradients. Build nn.Embedding and nn.EmbeddingBag with sparse=False.'
        )
    detached: list[Tensor | None] = [None if g is None else g.detach() for g in gradients] if with_gradient else []
    pairs = [
        (g, v.detach())
        for g, v in zip(gradients, vectors, strict=True)
        if g is not None and v is not None and g.requires_grad
    ]
    if not pairs:
        return None, detached
    return _Seed.apply(loss.new_zeros(()), [v for _, v in pairs], *(g for g, _ in pairs)), detached
