"""The gradient and the Hessian-vector product as separate tensors, each with a scale that suits fp16.

A single pass over L + ⟨∇L, v⟩ gives both terms one scale. A step v is some 1e-4 of the weights, so it would
underflow in fp16, or vanish in the sum with the gradient.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from hf_sgdhess.curvature.internals import without_gradient_hooks
from hf_sgdhess.curvature.product import directional_derivative
from hf_sgdhess.curvature.tensors import Factor, global_norm, working_dtype

# Small enough that H v overflows little sooner than g, large enough that the entries of v are normal fp16 numbers.
_VECTOR_TO_WEIGHTS = 2.0**-6


def gradient_and_product(
    loss: Tensor, params: Sequence[Tensor], vectors: Sequence[Tensor | None], loss_scale: Factor
) -> tuple[list[Tensor | None], list[Tensor | None]]:
    """Return g and H v, unscaled and in at least float32. An overflow stays in them as inf or NaN."""
    with torch.no_grad():
        ratio = _VECTOR_TO_WEIGHTS * global_norm(params) / global_norm([v for v in vectors if v is not None])
        boost = torch.exp2(ratio.log2().round().nan_to_num(0.0, 0.0, 0.0))  # a power of two scales without rounding
    boosted = [None if vector is None else vector * boost.to(vector.device) for vector in vectors]
    term, gradients = directional_derivative(loss * loss_scale, params, boosted, with_gradient=True)
    with without_gradient_hooks(params):
        products = [None] * len(params) if term is None else torch.autograd.grad(term, params, allow_unused=True)
    return unscaled(gradients, loss_scale), unscaled(products, loss_scale * boost)


def unscaled(tensors: Sequence[Tensor | None], scale: Factor) -> list[Tensor | None]:
    return [
        None if t is None else t.to(working_dtype(t)) / (scale.to(t.device) if isinstance(scale, Tensor) else scale)
        for t in tensors
    ]


def carrier(params: Sequence[Tensor], gradients: Sequence[Tensor | None]) -> Tensor:
    """A scalar with the given gradients. Its backward pass runs the hooks of DDP, which `autograd.grad` does not."""
    terms = [(param * g).sum() for param, g in zip(params, gradients, strict=True) if g is not None]
    return torch.stack([term.to(terms[0].device) for term in terms]).sum()
