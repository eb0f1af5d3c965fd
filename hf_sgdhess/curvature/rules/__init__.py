"""Second-order rules for the operations whose double backward is slow in PyTorch."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from hf_sgdhess.curvature.rules import activation, attention, linear, loss, normalization
from hf_sgdhess.curvature.rules.base import Matcher, Phase
from hf_sgdhess.curvature.rules.torch_fixes import TORCH_FIXES

__all__ = ["TORCH_FIXES", "RULES", "Phase", "match"]

RULES: dict[Callable[..., Any], Matcher] = {
    F.linear: linear.linear,
    F.conv1d: partial(linear.convolution, 1),
    F.conv2d: partial(linear.convolution, 2),
    F.conv3d: partial(linear.convolution, 3),
    F.batch_norm: normalization.batch_norm,
    F.layer_norm: normalization.layer_norm,
    F.relu: activation.relu,
    torch.relu: activation.relu,
    Tensor.relu: activation.relu,
    torch.relu_: partial(activation.relu, inplace=True),
    Tensor.relu_: partial(activation.relu, inplace=True),
    F.silu: activation.silu,
    F.gelu: activation.gelu,
    F.cross_entropy: loss.cross_entropy,
    F.scaled_dot_product_attention: attention.attention,
}


def _ordinary(tensor: Tensor) -> bool:
    return (
        type(tensor) in (Tensor, torch.nn.Parameter)
        and (tensor.is_cpu or tensor.is_cuda)
        and tensor.layout == torch.strided
        and not (tensor.is_nested or tensor.is_complex())
        and tensor.numel() > 0
    )


def match(func: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Callable[[Phase], Tensor] | None:
    """Return the replacement for a call of a function in `RULES`, or None if PyTorch should run it."""
    if not torch.is_grad_enabled() or torch._C._are_functorch_transforms_active() or "out" in kwargs:
        return None
    tensors = [value for value in (*args, *kwargs.values()) if isinstance(value, Tensor)]
    if not any(t.requires_grad for t in tensors) or not all(_ordinary(t) for t in tensors):
        return None
    return RULES[func](*args, **kwargs)
