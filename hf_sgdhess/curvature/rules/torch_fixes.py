"""Rewrites of operations whose second derivative PyTorch gets wrong. They apply with `fast_rules=False` too."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor


def _weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    """The fused kernel's double backward takes the norm for a constant."""
    return v * (g / torch.norm_except_dim(v, 2, dim))


def _with_a_weight(norm: Callable[..., Tensor], signature: inspect.Signature, *args: Any, **kwargs: Any) -> Tensor:
    """Without a weight, the double backward of a normalisation drops the bias."""
    call = signature.bind(*args, **kwargs).arguments
    if call.get("weight") is None and call.get("bias") is not None:
        call["weight"] = torch.ones_like(call["bias"])
    return norm(**call)


_NORMS: tuple[Callable[..., Tensor], ...] = (F.layer_norm, F.batch_norm, F.instance_norm)
TORCH_FIXES: dict[Callable[..., Any], Callable[..., Tensor]] = {
    norm: partial(_with_a_weight, norm, inspect.signature(norm)) for norm in _NORMS
}
if hasattr(torch, "_weight_norm"):  # under another name it is not fixed, and the audit refuses its node
    TORCH_FIXES[torch._weight_norm] = _weight_norm
