"""Handles second derivatives that are not finite where the first derivative is.

At exactly zero a norm has the gradient 0 by convention, but PyTorch's derivative of that gradient is 0/0. Here it is 0,
as at the kink of a ReLU. Any other operation that turns finite values into non-finite ones raises an error that names
it.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from hf_sgdhess.curvature.graph import nodes_of
from hf_sgdhess.curvature.torch_private import function_of
from hf_sgdhess.errors import UsageError

Grads = Sequence[Tensor | None]

# In these, NaN comes from 0 · ∞ or 0/0 at a kink, so 0 is right. In others, such as `eigh`, 0 would be wrong.
_NAN_MEANS_ZERO = re.compile(
    r"(LinalgVectorNorm|Norm|Dist|EuclideanDist|Renorm|Std|StdMean|Sqrt|Pow|Hypot|Atan2|Angle|Copysign|Log|Xlogy|Logaddexp2?)Backward\d"
)
_MODERATE = 1e9  # an overflow from values above this is divergence, not the operation's fault


class NonFiniteHvpWatch:
    """Hooks the nodes that an operation's own backward adds to the graph during the inner pass."""

    def __init__(self) -> None:
        self._has_singular_operations = False
        self._suspects: list[tuple[str, Tensor]] = []

    @contextmanager
    def watching(self, loss: Tensor, *, every_operation: bool) -> Iterator[None]:
        """Wrap the inner pass. The graph is walked only on request, or if an earlier one had a singular operation."""
        nodes = nodes_of([loss]) if every_operation or self._has_singular_operations else set()
        followed: dict[Any, Callable[..., Grads]] = {}
        with ExitStack() as hooks:
            for node in nodes:
                self._has_singular_operations |= (repairs := _nan_means_zero(node))
                if repairs or (every_operation and not _is_ours(node)):
                    hooks.enter_context(node.register_hook(partial(self._follow, node, repairs, nodes, followed)))
            yield
        # A gradient may use a by-product of its operation, such as eigenvectors. That is differentiated in this node.
        for node, inspect in followed.items() if every_operation else ():
            node.register_hook(inspect)

    def explain(self, corrected: Sequence[Tensor]) -> None:
        """After the outer pass: raise if an operation is why the corrected gradient is not finite."""
        suspects, self._suspects = self._suspects, []
        if not suspects:
            return
        failed = torch.stack([flag.to(suspects[0][1].device) for _, flag in suspects]).tolist()
        if any(failed) and not all(tensor.isfinite().all() for tensor in corrected):
            operation = re.sub(r"Backward\d*$", "", suspects[failed.index(True)][0])
            raise UsageError(
                f"The gradient of {operation} is finite on this batch, but its second derivative is not. Keep its "
                'input away from that point, for example by adding a small constant, or set hvp="extrapolate".'
            )

    def _follow(
        self, origin: Any, repairs: bool, forward: set[Any], followed: dict[Any, Any], results: Grads, incoming: Grads
    ) -> None:
        if not (recorded := [grad for grad in results if grad is not None and grad.grad_fn is not None]):
            return
        earlier = {grad.grad_fn for grad in incoming if grad is not None}
        had_gradient = _largest(recorded) < _MODERATE
        inspect = partial(self._inspect, origin.name(), repairs, had_gradient)
        followed[origin] = partial(self._inspect, origin.name(), False, had_gradient)
        for part in nodes_of(recorded, lambda node: node in forward or node in earlier or hasattr(node, "variable")):
            part.register_hook(inspect)

    def _inspect(self, name: str, repairs: bool, had_gradient: Tensor, results: Grads, incoming: Grads) -> Grads:
        size = _largest(incoming)
        if repairs:  # a NaN that came from elsewhere must stay, for the scaler to see
            results = [
                grad if grad is None else grad.masked_fill(grad.isnan() & size.isfinite().to(grad.device), 0)
                for grad in results
            ]
        if not any(grad is not None and grad.dtype == torch.float16 for grad in (*results, *incoming)):
            flags = (size < _MODERATE, ~_largest(results).isfinite())  # a node may copy between two devices
            was_moderate, is_infinite = (flag.to(had_gradient.device) for flag in flags)
            self._suspects.append((name, had_gradient & was_moderate & is_infinite))
        return tuple(results)


def _nan_means_zero(node: Any) -> bool:
    if node.name() == "PowBackward0" and node._saved_exponent in range(1, 100):
        return False
    return bool(_NAN_MEANS_ZERO.fullmatch(node.name()))


def _is_ours(node: Any) -> bool:
    return getattr(function_of(node), "__module__", "").startswith("hf_sgdhess.")


@torch.no_grad()
def _largest(grads: Grads) -> Tensor:
    """Return the largest absolute value, or NaN if any entry is NaN."""
    sizes = [grad.abs().amax() for grad in grads if grad is not None and grad.numel() and grad.layout == torch.strided]
    return torch.stack([size.float().to(sizes[0].device) for size in sizes]).amax() if sizes else torch.zeros(())
