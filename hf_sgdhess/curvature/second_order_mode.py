"""A `TorchFunctionMode` under which every operation of a model can be differentiated twice."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from hf_sgdhess.arithmetic.attention import UNFUSED_ATTENTION
from hf_sgdhess.arithmetic.precision import IEEE_CONVOLUTIONS, IEEE_PRODUCTS
from hf_sgdhess.curvature.activation_hooks import CalledOnce
from hf_sgdhess.curvature.rules import RULES, TORCH_FIXES, Phase, match
from hf_sgdhess.curvature.torch_private import (
    Interceptor,
    active_modes,
    call_with_mode_on,
    intercepting_functions,
    saves_through_hooks,
)
from hf_sgdhess.utils.shared_setting import SharedSetting

_RECURRENT = {torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu}
_BACKWARD = {Tensor.backward, torch.autograd.backward, torch.autograd.grad}


@contextmanager
def _without_cudnn_and_onednn() -> Iterator[None]:
    """Their recurrent layers cannot be trusted with a second derivative."""
    with ExitStack() as undo:
        for name in ("cudnn", "mkldnn"):
            enable = getattr(torch._C, f"_set_{name}_enabled")
            undo.callback(enable, getattr(torch._C, f"_get_{name}_enabled")())
            enable(False)
        yield


_UNFUSED_RNN = SharedSetting(_without_cudnn_and_onednn)
_INTERCEPTED_FUNCTIONS = SharedSetting(lambda: intercepting_functions(_current_interceptor))


class _SecondOrderMode(TorchFunctionMode):
    def __init__(self, rules: bool, interceptor: Interceptor | None) -> None:
        super().__init__()
        self.rules, self.interceptor = rules, interceptor
        self.phase = Phase()
        self.checkpointed = False

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if self.rules and func in RULES and (replacement := match(func, args, kwargs)):
            self._note_checkpoint()
            return replacement(self.phase)
        if func in TORCH_FIXES:
            self._note_checkpoint()
            return TORCH_FIXES[func](*args, **kwargs)
        if func is Tensor.register_hook and not args[0].is_leaf:
            return func(args[0], CalledOnce(args[1], self.phase))
        if func in _RECURRENT:
            self._note_checkpoint()
            with _UNFUSED_RNN:
                return func(*args, **kwargs)
        if func is F.scaled_dot_product_attention:
            # Attention that needs no gradient, as in a reference model, keeps its fused kernel.
            self._note_checkpoint()
            with UNFUSED_ATTENTION.lock if _is_differentiated(args, kwargs) else UNFUSED_ATTENTION.suspended():
                return func(*args, **kwargs)
        if (self.checkpointed and func in _BACKWARD) or func is F.multi_head_attention_forward:
            # PyTorch turns a mode off inside the calls that it handles. It must stay on here, so that a checkpoint is
            # recomputed as it was first run. The autograd engine carries the mode to its own threads.
            return call_with_mode_on(self, func, types, args, kwargs)
        return func(*args, **kwargs)

    def _note_checkpoint(self) -> None:
        # Checkpoints that ran in other threads (DataParallel) never saw the mode, so it is not on in every backward.
        self.checkpointed |= saves_through_hooks()


def _is_differentiated(args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    if torch._C._are_functorch_transforms_active():  # whose tensors hide whether they need a gradient
        return True
    return torch.is_grad_enabled() and any(getattr(x, "requires_grad", False) for x in (*args, *kwargs.values()))


_started_here: ContextVar[_SecondOrderMode | None] = ContextVar("second_order_mode", default=None)


def _current_mode() -> _SecondOrderMode | None:
    """Look in two places: a backward thread has only the mode stack, and a handled call only the context variable."""
    return next((mode for mode in active_modes() if isinstance(mode, _SecondOrderMode)), _started_here.get())


def _current_interceptor() -> Interceptor | None:
    if (mode := _current_mode()) is None:
        return None
    mode._note_checkpoint()
    return mode.interceptor


@contextmanager
def twice_differentiable(rules: bool = True, interceptor: Interceptor | None = None) -> Iterator[None]:
    """Select kernels that have a second derivative, and no TF32. Wrap the forward pass and both backward passes.

    With `rules=False` every derivative is PyTorch's own. `interceptor` gets the calls of custom functions.
    """
    token = _started_here.set(mode := _SecondOrderMode(rules, interceptor))
    try:
        with UNFUSED_ATTENTION, IEEE_PRODUCTS, IEEE_CONVOLUTIONS, _INTERCEPTED_FUNCTIONS, mode:
            yield
    finally:
        _started_here.reset(token)


@contextmanager
def without_interceptor() -> Iterator[None]:
    """Let custom functions run as they are."""
    mode = _current_mode() or _SecondOrderMode(False, None)
    interceptor, mode.interceptor = mode.interceptor, None
    try:
        yield
    finally:
        mode.interceptor = interceptor


@contextmanager
def inner_pass(weight_gradients: bool = True) -> Iterator[None]:
    """Mark a backward pass whose result is differentiated once more and no further, so that the rules may serve it.

    Without `weight_gradients`, the gradients of leaf weights keep their derivatives but may have the wrong value.
    """
    phase = Phase() if (mode := _current_mode()) is None else mode.phase
    phase.inner, phase.weight_gradients = True, weight_gradients
    try:
        yield
    finally:
        phase.inner, phase.weight_gradients = False, True
