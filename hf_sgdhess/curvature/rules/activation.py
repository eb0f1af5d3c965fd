"""ReLU, SiLU and GELU."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from hf_sgdhess.curvature.rules.base import BoundRule, Operands, Phase, Rule


class _Relu(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, inplace: bool) -> Tensor:
        if inplace:
            ctx.mark_dirty(x)
        y = x.relu_() if inplace else x.relu()
        ctx.save_for_backward(y)
        return y

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        # Detached, the mask is a constant. Otherwise the second derivative fills and adds a tensor of zeros.
        return torch.ops.aten.threshold_backward.default(grad, ctx.saved_tensors[0].detach(), 0), None


class Silu(Rule):
    def plain(self, *inputs: Any) -> Tensor:
        return F.silu(*inputs)

    def gradient(self, grad: Tensor, saved: Operands, wanted: Sequence[bool]) -> Operands:
        return (torch.ops.aten.silu_backward.default(grad, saved[0]),)

    def curvature(self, grad: Tensor, saved: Operands, tangents: Operands, wanted: Sequence[bool]) -> Operands:
        (x,), (a,) = saved, tangents
        # f″ = σ (1 − σ) (2 + x (1 − 2σ))
        sigmoid = x.sigmoid()
        term = torch.addcmul(x, x, sigmoid, value=-2).add_(2)
        torch.ops.aten.sigmoid_backward.grad_input(term, sigmoid, grad_input=term)
        return torch.ops.aten.silu_backward.grad_input(a, x, grad_input=sigmoid), term.mul_(grad).mul_(a)


class Gelu(Rule):
    def plain(self, *inputs: Any) -> Tensor:
        return F.gelu(*inputs)

    def gradient(self, grad: Tensor, saved: Operands, wanted: Sequence[bool]) -> Operands:
        return (torch.ops.aten.gelu_backward.default(grad, saved[0]),)

    def curvature(self, grad: Tensor, saved: Operands, tangents: Operands, wanted: Sequence[bool]) -> Operands:
        (x,), (a,) = saved, tangents
        # f″ = (2 − x²) exp(−x²/2) / √(2π), which with e = −x²/2 is (1 + e) exp(e) √(2/π).
        zero = x.new_zeros(())
        exponent = torch.addcmul(zero, x, x, value=-0.5)
        if x.dtype == torch.float16:
            exponent.clamp_(min=-100)  # An overflow would give 0 · ∞.
        term = exponent.exp()
        term.addcmul_(term, exponent).mul_(grad)
        torch.addcmul(zero, term, a, value=math.sqrt(2 / math.pi), out=term)
        del exponent
        return self.gradient(a, saved, wanted)[0], term


def relu(input: Tensor, inplace: bool = False) -> Callable[[Phase], Tensor] | None:
    if inplace and (input.is_leaf or input._is_view()):
        return None
    return lambda phase: _Relu.apply(input, inplace)


def silu(input: Tensor, inplace: bool = False) -> BoundRule | None:
    return None if inplace else BoundRule(Silu(), (input,))


def gelu(input: Tensor, approximate: str = "none") -> BoundRule | None:
    return BoundRule(Gelu(), (input,)) if approximate == "none" else None
