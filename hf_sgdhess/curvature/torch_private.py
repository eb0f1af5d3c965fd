"""Helpers that rest on private parts of PyTorch, and the temporary patches of its classes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache, wraps
from types import FunctionType, SimpleNamespace
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction, Function
from torch.overrides import TorchFunctionMode

from hf_sgdhess.utils.shared_setting import SharedSetting


class Interceptor(Protocol):
    """Gets the calls of every `autograd.Function`, which no mode sees."""

    def watches(self, function: Any) -> bool:
        """Whether `observe` is to be called for this function."""

    def observe(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        """Is called just before the function's `forward`."""

    def run(self, function: Any, apply: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Return the call's result. This is bypassed by an `apply` that was looked up before the pass began."""


def call_with_mode_on(mode: TorchFunctionMode, func: Any, types: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """From a mode's `__torch_function__`: run `func`, and let the mode see the calls inside it."""
    with mode:
        if hasattr(torch.overrides, "redispatch_function"):
            return torch.overrides.redispatch_function(func, types, args, kwargs)
        return _undispatched(func)(*args, **kwargs)


@cache
def _undispatched(func: Any) -> Any:
    """For an older torch: a copy of one of its Python functions that does not ask the modes first."""
    names = {**func.__globals__, **dict.fromkeys(("has_torch_function", "has_torch_function_unary"), lambda *_: False)}
    if func is Tensor.backward:  # it goes on to the other, which would ask
        names["torch"] = SimpleNamespace(autograd=SimpleNamespace(backward=_undispatched(torch.autograd.backward)))
    copy = FunctionType(func.__code__, names, func.__name__, func.__defaults__, func.__closure__)
    copy.__kwdefaults__ = func.__kwdefaults__
    return copy


def saves_through_hooks() -> bool:
    """Whether an activation checkpoint may be recording. An older torch cannot tell."""
    ask = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", None)
    return ask is None or ask(True) is not None


def running_backward_pass() -> int:
    """Return the id of the current backward pass. A pass that is started inside another has its own."""
    return torch._C._current_graph_task_id()


def function_of(node: Any) -> Any:
    """The `autograd.Function` that made this node, or None for one of PyTorch's own."""
    is_custom = isinstance(node, BackwardCFunction)
    return node._forward_cls if is_custom else None


def has_storage_to_itself(tensor: Tensor) -> bool:
    storage = tensor.untyped_storage()
    return torch._C._storage_Use_Count(storage._cdata) == 2  # it, and `storage`


def gradient_hooks(param: Tensor) -> list[Callable[[Tensor], Tensor | None]]:
    return list((param._backward_hooks or {}).values())


@contextmanager
def without_gradient_hooks(params: Sequence[Tensor]) -> Iterator[None]:
    with torch._C.DisableTorchFunction():
        suspended = [(hooks, dict(hooks)) for param in params if (hooks := param._backward_hooks)]
    for hooks, _ in suspended:
        hooks.clear()
    try:
        yield
    finally:
        for hooks, entries in suspended:
            hooks.update(entries)


def active_modes() -> list[TorchFunctionMode]:
    """Return the active modes, innermost first. A mode is not among them while it handles a call."""
    return torch.overrides._get_current_function_mode_stack()[::-1]


@contextmanager
def intercepting_functions(current: Callable[[], Interceptor | None]) -> Iterator[None]:
    """Send each call of an `autograd.Function` to the interceptor that `current` returns.

    From torch 2.14 on, `apply` is a C method, and no patch reaches one that was bound at import. But every call still
    creates its node before it looks up `forward`, so that is where a function is first noticed.
    """
    plain_apply, watched = vars(Function)["apply"], set()

    def apply(function: Any, *args: Any, **kwargs: Any) -> Any:
        run, interceptor = plain_apply.__get__(None, function), current()
        return run(*args, **kwargs) if interceptor is None else interceptor.run(function, run, args, kwargs)

    def create_node(node: Any) -> None:
        function, interceptor = node._forward_cls, current()
        if function not in watched and interceptor is not None and interceptor.watches(function):
            watched.add(function)
            patches.enter_context(_defining(function, "forward", staticmethod(_observed(function, current))))

    with ExitStack() as patches:
        patches.enter_context(_defining(Function, "apply", classmethod(apply)))
        patches.enter_context(_defining(BackwardCFunction, "__init__", create_node))
        yield


def _observed(function: Any, current: Callable[[], Interceptor | None]) -> Callable[..., Any]:
    @wraps(plain := function.forward)
    def forward(*args: Any, **kwargs: Any) -> Any:
        if (interceptor := current()) is not None:
            has_node = bool(args) and isinstance(args[0], BackwardCFunction)  # not so with `setup_context`
            interceptor.observe(function, args[1:] if has_node else args, kwargs)
        return plain(*args, **kwargs)

    return forward


@contextmanager
def noting_data_access(note: Callable[[Tensor], None]) -> Iterator[None]:
    """Report each parameter whose `.data` is taken or set. A write through that leaves no other trace."""
    _data_observers.append(note)
    try:
        with _OBSERVED_DATA:
            yield
    finally:
        _data_observers.remove(note)


def _observed_data() -> AbstractContextManager[None]:
    plain = vars(torch._C.TensorBase)["data"]

    def noted(param: Tensor) -> Tensor:
        for note in tuple(_data_observers):
            note(param)
        return param

    data = property(lambda param: plain.__get__(noted(param)), lambda param, value: plain.__set__(noted(param), value))
    return _defining(nn.Parameter, "data", data)


_data_observers: list[Callable[[Tensor], None]] = []
_OBSERVED_DATA = SharedSetting(_observed_data)


@contextmanager
def _defining(owner: type, name: str, value: Any) -> Iterator[None]:
    """Replace or shadow a class's attribute for the length of a block."""
    previous = vars(owner).get(name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        if previous is not None:
            setattr(owner, name, previous)
        elif name in vars(owner):
            delattr(owner, name)
