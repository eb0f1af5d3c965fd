"""The corrected gradient at the price of a plain one: ∇L(x + v) = g + H v + O(‖v‖²)."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor


@contextmanager
def restored(params: Sequence[Tensor]) -> Iterator[None]:
    """Let the block move the parameters, and put them back bit for bit, after an exception too."""
    # Subtracting the shift again would round, so the weights are copied.
    originals = [param.detach().clone() for param in params]
    # An enclosing autocast region caches its casts of the weights.
    torch.clear_autocast_cache()
    try:
        yield
    finally:
        if params:
            with torch.no_grad():
                torch._foreach_copy_(list(params), originals)
        torch.clear_autocast_cache()
