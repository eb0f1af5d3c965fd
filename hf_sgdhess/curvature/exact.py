"""The exact corrected gradient: one backward pass of L + ⟨∇L, v⟩ gives g + H v."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel


@contextmanager
def twice_differentiable(rules: bool = True) -> Iterator[None]:
    """Select kernels that have a second derivative. Wrap the forward pass and both backward passes."""
    with sdpa_kernel(SDPBackend.MATH):
        yield


def directional_derivative(
    loss: Tensor, params: Sequence[Tensor], vectors: Sequence[Tensor | None], *, with_gradient: bool = False
) -> tuple[Tensor | None, list[Tensor | None]]:
    """Return a scalar whose gradient is H v (None if that is zero everywhere) and, on request, the detached ∇L.

    Only the scalar's gradient has a meaning, not its value. A vector of None stands for zero.
    """
    gradients = torch.autograd.grad(loss, params, create_graph=True, allow_unused=True)
    terms = [
        (g * v).sum() for g, v in zip(gradients, vectors, strict=True) if g is not None and v is not None and g.requires_grad
    ]
    detached = [None if g is None else g.detach() for g in gradients] if with_gradient else []
    return (torch.stack(terms).sum() if terms else None), detached
