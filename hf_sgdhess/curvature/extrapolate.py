"""The corrected gradient at the price of a plain one: ∇L(x + v) = g + H v + O(‖v‖²)."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from hf_sgdhess.curvature.tensors import local_part


@contextmanager
def restored(params: Sequence[Tensor]) -> Iterator[None]:
    """Let the block move the parameters, and put them back bit for bit, after an exception too."""
    # Subtracting the shift again would round, so the weights are copied.
    weights = [local_part(param.detach()) for param in params]
    originals = [tensor.clone() for tensor in weights]
    # An enclosing autocast region caches its casts of the weights.
    torch.clear_autocast_cache()
    try:
        yield
    finally:
        if weights:
            torch._foreach_copy_(weights, originals)
        torch.clear_autocast_cache()
