"""Helpers that rest on private parts of PyTorch, and the two temporary patches of its classes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from types import FunctionType, SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import _SingleLevelFunction
from torch.overrides import TorchFunctionMode

from hf_sgdhess.curvature.shared_setting import SharedSetting

# Is given an `autograd.Function`, the way to run it, and the call's arguments.
Interceptor = Callable[[Any, Callable[..., Any], tuple[Any, ...], dict[str, Any]], Any]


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
    is_custom = isinstance(node, torch.autograd.function.BackwardCFunction)
    return node._forward_cls if is_custom else None


def output_dtypes(node: Any) -> list[torch.dtype]:
    return [output.dtype for output in node._input_metadata]


def saved_dtypes(node: Any) -> list[torch.dtype]:
    """Return the types that an `autograd.Function` saved. `saved_tensors` would make a checkpoint recompute them."""
    packed = [getattr(saved, "data", None) for saved in getattr(node, "_raw_saved_tensors", ())]
    return [tensor.dtype for tensor in packed if isinstance(tensor, Tensor)]


def has_storage_to_itself(tensor: Tensor) -> bool:
    storage = tensor.untyped_storage()
    return torch._C._storage_Use_Count(storage._cdata) == 2  # it, and `storage`


def cpu_has_bfloat16() -> bool:
    """Whether the CPU has bf16 matrix instructions. Emulated products are many times slower than float32's."""
    return torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()


def without_autocast() -> AbstractContextManager[None]:
    """Turn autocast off on every kind of device."""
    return torch._C._DisableAutocast()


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


def intercepting_functions(current: Callable[[], Interceptor | None]) -> AbstractContextManager[None]:
    """Send each call of an `autograd.Function` to the interceptor that `current` returns. No mode sees these calls."""

    def apply(function: Any, *args: Any, **kwargs: Any) -> Any:
        run, interceptor = super(_SingleLevelFunction, function).apply, current()
        return run(*args, **kwargs) if interceptor is None else interceptor(function, run, args, kwargs)

    return _defining(_SingleLevelFunction, "apply", classmethod(apply))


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
    """Shadow an inherited attribute for the length of a block."""
    previous = vars(owner).get(name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        if previous is not None:
            setattr(owner, name, previous)
        elif name in vars(owner):
            delattr(owner, name)
