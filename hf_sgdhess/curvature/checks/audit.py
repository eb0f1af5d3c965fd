"""Decides, for each operation of a graph, whether its second derivative can be trusted."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from hf_sgdhess.curvature.activation_hooks import require_unchanged
from hf_sgdhess.curvature.checks.functions import EVERY_OUTPUT, FunctionArguments, gap_between, second_derivative_faults
from hf_sgdhess.curvature.graph import used_outputs
from hf_sgdhess.curvature.rules import trl_head
from hf_sgdhess.curvature.torch_private import function_of
from hf_sgdhess.errors import UsageError, no_second_derivative

_KNOWN_KERNELS = {
    r"torch\._functorch": ("torch.compile", "Train without torch.compile"),
    r"torch\.utils\.checkpoint\.CheckpointFunction": (
        "re-entrant activation checkpointing",
        "Pass use_reentrant=False to checkpoint()",
    ),
    r"torch\.nn\.modules\._functions\.SyncBatchNorm": ("SyncBatchNorm", "Use plain BatchNorm"),
    r"torch\.distributed\.fsdp": ("FSDP", "Use DDP"),
    r"liger_kernel": ("Liger's kernels", "Train without them"),
    r"flash_attn|xformers": ("flash attention", 'Load the model with attn_implementation="sdpa"'),
    r"bitsandbytes|torchao": ("a quantised layer", "Load the model without quantisation"),
}
_MODULE_HOOK = "torch.nn.modules._functions.BackwardHookFunction"
_TRUSTED = ("hf_sgdhess.", "torch.distributed.", "torch.nn.parallel.", "torch.utils.checkpoint.", _MODULE_HOOK)
# An extension's C++ function, and a weight norm that ran outside the mode, and so without our fix.
_UNTRUSTED_NODES = re.compile(r"CppNode|WeightNormInterface")
_MISSING_DERIVATIVE = re.compile(r"derivative for .* is not implemented|once_differentiable|double backward", re.I)


class DerivativeAudit:
    """Tests each custom function when it is first called, and refuses a loss that depends on one that failed."""

    def __init__(self, tests: bool = True) -> None:
        self.tests = tests  # without them, only what is known to have no second derivative is refused
        self._tested: set[object] = set()
        self._faults: dict[str, dict[int, str]] = {}

    def watches(self, function: Any) -> bool:
        return self.tests and not _name_of(function).startswith(_TRUSTED)

    def observe(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        name, call = _name_of(function), FunctionArguments(args, kwargs)
        if self.tests and _refusal_of(function) is None and name != trl_head.KERNEL and self._is_new(name, call):
            with torch.inference_mode(False), torch.enable_grad():
                self._faults.setdefault(name, {}).update(second_derivative_faults(function.apply, call))

    def run(self, function: Any, apply: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if _name_of(function) != trl_head.KERNEL or not torch.is_grad_enabled():
            return apply(*args, **kwargs)
        stand_in, call = trl_head.stand_in(function), FunctionArguments(args, kwargs)
        try:
            if self._is_new(trl_head.KERNEL, call) and (gap := gap_between(apply, stand_in, call)) > _tolerance(call):
                raise _outdated_stand_in(f"differs from it by {gap:.0e}")
            return stand_in(*args, **kwargs)
        except trl_head.UnknownOption as option:
            raise _outdated_stand_in(f"does not know its option {option}") from None

    def require_sound(self, loss: Tensor) -> None:
        """Raise if the loss depends on an untrusted operation. Any batch may be the first to reach one."""
        for node, output in used_outputs(loss):
            function = function_of(node)
            name = node.name() if function is None else _name_of(function)
            if function is not None and (refusal := _refusal_of(function)) is not None:
                raise no_second_derivative(*refusal)
            if name == _MODULE_HOOK:
                node.register_hook(require_unchanged)
            if self.tests and (fault := self._fault_of(name, output, is_custom=function is not None)):
                raise UsageError(
                    f'The second derivative of {name} {fault}, so hvp="exact" cannot be trusted. Write it with '
                    'ordinary PyTorch operations, or set hvp="extrapolate". To train anyway, set check_hvp=False '
                    "in the training arguments, or optimizer.check_hvp = False in a loop of your own."
                )

    def _fault_of(self, name: str, output: int, is_custom: bool) -> str | None:
        if name in self._faults:
            return self._faults[name].get(output) or self._faults[name].get(EVERY_OUTPUT)
        is_suspect = not name.startswith(_TRUSTED) if is_custom else _UNTRUSTED_NODES.search(name)
        return "could not be tested (check_hvp tests a whole model)" if is_suspect else None

    def _is_new(self, name: str, call: FunctionArguments) -> bool:
        """Whether this kind of call is untested. Other flags or inputs may take another branch of the backward."""
        if not call.variables:
            return False
        switches = [v if isinstance(v, bool | str | None) else getattr(v, "requires_grad", ...) for v in call.args]
        known = len(self._tested)
        self._tested.add((name, *switches))
        return len(self._tested) > known


@contextmanager
def explaining_missing_derivatives() -> Iterator[None]:
    """Add the fix to PyTorch's own error, which names the operation."""
    try:
        yield
    except RuntimeError as error:
        if not _MISSING_DERIVATIVE.search(str(error)):
            raise
        cause = f"an operation of this model ({str(error).splitlines()[0]})"
        raise no_second_derivative(cause, "Replace that operation") from error


def _name_of(function: Any) -> str:
    return f"{function.__module__}.{function.__qualname__}"


@lru_cache(maxsize=256)
def _refusal_of(function: Any) -> tuple[str, str] | None:
    """The cause and the fix, if the function is known to have no second derivative."""
    name, backward = _name_of(function), function.backward
    for pattern, refusal in _KNOWN_KERNELS.items():
        if re.search(pattern, name):
            return refusal
    while hasattr(backward, "__wrapped__"):
        if backward.__code__.co_qualname.startswith("once_differentiable"):
            return name, "Write it with ordinary PyTorch operations"
        backward = backward.__wrapped__
    return None


def _tolerance(call: FunctionArguments) -> float:
    """It is loose in 16 bits, where the two versions round differently, and on a GPU, where Triton may use TF32."""
    first = call.variables[0]
    return 5e-2 if first.element_size() == 2 or torch.is_autocast_enabled(first.device.type) or first.is_cuda else 1e-3


def _outdated_stand_in(how: str) -> UsageError:
    return UsageError(
        f'hvp="exact" needs a replacement for trl\'s fused head, and ours {how}. Upgrade hf-sgdhess, or set '
        'hvp="extrapolate".'
    )
