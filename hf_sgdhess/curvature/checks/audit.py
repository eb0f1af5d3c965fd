"""Finds the operations of a graph that have no second derivative, or would give a wrong one in silence."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from hf_sgdhess.curvature.graph import custom_functions
from hf_sgdhess.errors import UsageError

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
_MISSING_DERIVATIVE = re.compile(r"derivative for .* is not implemented|once_differentiable|double backward", re.I)


def no_second_derivative(culprit: str, fix: str) -> UsageError:
    return UsageError(f'hvp="exact" needs second derivatives, and {culprit} has none. {fix}, or set hvp="extrapolate".')


def audit_graph(loss: Tensor) -> None:
    """Refuse the custom autograd functions known to be once differentiable, and warn of those not known at all."""
    unknown = set()
    for function in custom_functions(loss):
        name = f"{function.__module__}.{function.__qualname__}"
        if name.startswith("hf_sgdhess."):
            continue
        for pattern, (culprit, fix) in _KNOWN_KERNELS.items():
            if re.search(pattern, name):
                raise no_second_derivative(culprit, fix)
        if _is_once_differentiable(function.backward):
            raise no_second_derivative(name, "Write it with ordinary PyTorch operations")
        if not name.startswith("torch.") or name.startswith("torch._library"):  # the latter wraps third-party kernels
            unknown.add(name)
    if unknown:
        warnings.warn(
            f"The model uses the custom autograd functions {sorted(unknown)}. If their backward is not itself "
            "differentiable, the Hessian-vector product is wrong. Test it with hf_sgdhess.check_hvp or check_hvp=True.",
            stacklevel=2,
        )


@contextmanager
def explaining_missing_derivatives() -> Iterator[None]:
    """Add the way out to PyTorch's own complaint, which names the operation."""
    try:
        yield
    except RuntimeError as error:
        if not _MISSING_DERIVATIVE.search(str(error)):
            raise
        culprit = f"an operation of this model ({str(error).splitlines()[0]})"
        raise no_second_derivative(culprit, "Replace that operation") from error


def _is_once_differentiable(backward: Any) -> bool:
    while hasattr(backward, "__wrapped__"):
        if backward.__code__.co_qualname.startswith("once_differentiable"):
            return True
        backward = backward.__wrapped__
    return False
