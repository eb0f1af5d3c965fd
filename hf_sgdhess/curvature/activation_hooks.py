"""Gradient hooks on activations. The exact product has two backward passes, so a hook may only read the gradient."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hf_sgdhess.curvature.rules import Phase
from hf_sgdhess.errors import UsageError


class CalledOnce:
    """Calls a hook with the true gradient, which is that of the inner pass, and skips it in the outer pass."""

    def __init__(self, hook: Callable[[Tensor], Tensor | None], phase: Phase) -> None:
        self._hook, self._phase, self._was_called = hook, phase, False

    def __call__(self, grad: Tensor | None) -> Tensor | None:
        if not self._phase.inner:
            was_called, self._was_called = self._was_called, False
            return None if was_called else self._hook(grad)  # type: ignore[arg-type]
        self._was_called = True
        if grad is not None:
            with torch.no_grad():
                result = self._hook(shown := grad.clone())
            require_unchanged([shown if result is None else result], [grad])
        return None


def require_unchanged(after: Any, before: Any) -> None:
    for new, old in zip(after, before, strict=False):
        if new is not None and old is not None and not torch.allclose(new, old, rtol=0, atol=0, equal_nan=True):
            raise UsageError(
                'A hook changes the gradient of an activation, and hvp="exact" cannot differentiate what it does. '
                'Put the hook on the parameters, or set hvp="extrapolate".'
            )
