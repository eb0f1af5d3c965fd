"""The corrected gradient at the price of a plain one: ∇L(x + v) = g + H v + O(‖v‖²)."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from hf_sgdhess.curvature.method import Method, Objective, Request
from hf_sgdhess.curvature.tensors import StepSum, local_part


class Extrapolate(Method):
    """Shifts the weights for the pass, and puts them back bit for bit, after an exception too."""

    name = "extrapolate"

    @contextmanager
    def _pass(self, request: Request, sums: StepSum) -> Iterator[Objective]:
        # Subtracting the shift again would round, so the weights are copied.
        weights = [local_part(param.detach()) for move in request.shift for param in move.params]
        originals = [tensor.clone() for tensor in weights]
        # An enclosing autocast region caches its casts of the weights.
        torch.clear_autocast_cache()
        try:
            with torch.no_grad():
                for move in request.shift:
                    request.weights.move(move, keep_remainder=False)
            yield lambda loss: loss
        finally:
            if weights:
                torch._foreach_copy_(weights, originals)
            torch.clear_autocast_cache()
