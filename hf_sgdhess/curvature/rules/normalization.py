"""Batch and layer normalisation.

With x̂ the normalised input, r = 1/σ and ⟨·⟩ the mean over the normalised axes, the Jacobian of x̂ is r P, where
P z = z − ⟨z⟩ − x̂ ⟨z x̂⟩. For a gradient h of x̂ and a tangent a of x, the second-order term of x is

    −r² (x̂ ⟨a P h⟩ + ⟨h x̂⟩ P a + ⟨a x̂⟩ P h)
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hf_sgdhess.curvature.rules.base import BoundRule, Operands, Rule, widen


def _normalize(x: Tensor, axes: Sequence[int], eps: float) -> Tensor:
    # Spelled out, because the fused kernels treat their saved statistics as constants in a third derivative.
    variance, mean = torch.var_mean(widen(x), tuple(axes), correction=0, keepdim=True)
    return (x - mean) * torch.rsqrt(variance + eps)


def _per_channel(values: Tensor, like: Tensor) -> Tensor:
    return values.view(-1, *[1] * (like.dim() - 2))


@dataclass
class BatchNorm(Rule):
    """Normalisation by the statistics of the batch."""

    running_mean: Tensor | None
    running_var: Tensor | None
    momentum: float
    eps: float

    def plain(self, *inputs: Any) -> Tensor:
        x, weight, bias = inputs
        y = _normalize(x, [0, *range(2, x.dim())], self.eps)
        y = y if weight is None else y * _per_channel(weight, x)
        return (y if bias is None else y + _per_channel(bias, x)).to(x.dtype)

    def forward(self, *inputs: Any) -> Operands:
        x, weight, bias = inputs
        y, mean, r = torch.native_batch_norm(
            x, weight, bias, self.running_mean, self.running_var, True, self.momentum, self.eps
        )
        return y, widen(mean), widen(r)

    def _backward(self, grad: Tensor, x: Tensor, scale: Tensor, mean: Tensor, r: Tensor, with_input: bool) -> Operands:
        """Return scale · r P grad if asked, and the channel sums of grad · (x − mean) r and of grad."""
        mask = [with_input, True, True]
        return torch.ops.aten.native_batch_norm_backward.default(
            grad, x, scale, None, None, mean, r, True, self.eps, mask
        )

    def gradient(self, grad: Tensor, saved: Operands, wanted: Sequence[bool]) -> Operands:
        x, weight, _, mean, r = saved
        scale = torch.ones_like(r) if weight is None else widen(weight)
        gx, gweight, gbias = self._backward(grad, x, scale, mean, r, wanted[0])
        return gx, gweight, gbias, gweight, gbias

    def curvature(self, grad: Tensor, saved: Operands, tangents: Operands, wanted: Sequence[bool]) -> Operands:
        """Each line of per-channel arithmetic is a launch on a GPU, so they are fused and stacked."""
        x, weight, _, mean, r, sum_gx, sum_g = saved
        a = tangents[0]
        ones, zeros = torch.ones_like(r), torch.zeros_like(r)
        dweight, dbias = (zeros if t is None else widen(t) for t in tangents[1:])
        count = x.numel() // x.shape[1]
        sum_ax = sum_a = sum_ag = zeros
        if a is not None:
            _, sum_ax, sum_a = self._backward(a, x, ones, mean, r, False)
            _, sum_ag, _ = self._backward(a, grad, ones, sum_g / count, ones, False)  # of a (g − ⟨g⟩)
        means = torch.stack([sum_gx, sum_g, sum_ax, sum_a, sum_ag]).div_(count)
        mean_gx, _, mean_ax, mean_a, mean_ag = means
        mean_apg = mean_ag.addcmul(mean_ax, mean_gx, value=-1)
        gain = r if weight is None else r * weight
        of_g = dweight.addcmul(gain, mean_ax, value=-1).mul_(r)

        def combine(slope: Tensor, offset: Tensor, *terms: tuple[Tensor | None, Tensor]) -> Tensor:
            """slope · (x − mean) + offset + Σ tensor · factor. In inference mode the kernel is an affine map."""
            result = torch.native_batch_norm(x, slope, offset, mean, ones, False, 0.0, 0.0)[0]
            for tensor, factor in terms:
                if tensor is not None:
                    result.addcmul_(tensor, _per_channel(factor.to(x.dtype), x))
            return result

        dy = term = None
        if wanted[0]:
            dy = combine(of_g, dbias.addcmul(gain, mean_a, value=-1), (a, gain))
        if wanted[1]:
            bend = zeros.addcmul(r, gain, value=-1)
            of_a = bend * mean_gx
            slope, offset = zeros.addcmul(means[:2], of_g, value=-1).addcmul_(means[2:4], of_a, value=-1)
            term = combine(slope.addcmul(bend, mean_apg).mul_(r), offset, (grad, of_g), (a, of_a))
        return dy, term, zeros.addcmul(r, mean_apg, value=count), None


@dataclass
class LayerNorm(Rule):
    shape: list[int]
    eps: float

    def plain(self, *inputs: Any) -> Tensor:
        x, weight, bias = inputs
        y = _normalize(x, range(-len(self.shape), 0), self.eps)
        y = y if weight is None else y * weight
        return (y if bias is None else y + bias).to(x.dtype)

    def forward(self, *inputs: Any) -> Operands:
        x, weight, bias = inputs
        return torch.native_layer_norm(x, self.shape, weight, bias, self.eps)

    def gradient(self, grad: Tensor, saved: Operands, wanted: Sequence[bool]) -> Operands:
        x, weight, bias, mean, r = saved
        # The same mask in every pass keeps the input's gradient independent of which others are wanted.
        mask = [True, weight is not None, bias is not None]
        return torch.ops.aten.native_layer_norm_backward.default(grad, x, self.shape, mean, r, weight, bias, mask)

    def curvature(self, grad: Tensor, saved: Operands, tangents: Operands, wanted: Sequence[bool]) -> Operands:
        width = torch.Size(self.shape).numel()
        x, g = widen(saved[0]).reshape(-1, width), widen(grad).reshape(-1, width)
        weight = x.new_ones(width) if saved[1] is None else widen(saved[1]).reshape(width)
        dweight, dbias = (x.new_zeros(width) if t is None else widen(t).reshape(width) for t in tangents[1:])
        normalized, mean, r = torch.native_layer_norm(x, [width], None, None, self.eps)

        def project(z: Tensor) -> Tensor:
            """r P z"""
            mask = [True, False, False]
            return torch.ops.aten.native_layer_norm_backward.default(z, x, [width], mean, r, None, None, mask)[0]

        dy = torch.addcmul(dbias, normalized, dweight)
        if tangents[0] is None:
            return dy.view(grad.shape), project(g * dweight).view(grad.shape), None, None
        a = widen(tangents[0]).reshape(-1, width)
        moved = project(a)
        dy.addcmul_(moved, weight)
        factor = r / -width
        scratch = g * moved
        weight_term = scratch.sum(0)
        of_normalized = (scratch @ weight)[:, None] * factor
        of_moved = (torch.mul(g, normalized, out=scratch) @ weight)[:, None] * factor
        of_h = torch.mul(a, normalized, out=scratch).sum(1, keepdim=True) * factor
        term = project(torch.mul(of_h, weight, out=scratch).add_(dweight).mul_(g))
        term.addcmul_(normalized, of_normalized).addcmul_(moved, of_moved)
        return dy.view(grad.shape), term.view(grad.shape), weight_term.view(self.shape), None


def batch_norm(
    input: Tensor,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> BoundRule | None:
    if not training or input.dim() < 2 or input.numel() == input.shape[1] or eps <= 0:
        return None
    # The native kernel leaves these checks to its caller.
    if (running_mean is None) != (running_var is None):
        return None
    if any(t is not None and t.shape != input.shape[1:2] for t in (running_mean, running_var, weight, bias)):
        return None
    return BoundRule(BatchNorm(running_mean, running_var, momentum, eps), (input, weight, bias))


def layer_norm(
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
) -> BoundRule | None:
    if not isinstance(normalized_shape, Sequence):
        return None
    inputs = [input, weight, bias]
    if input.is_cuda and torch.is_autocast_enabled("cuda"):  # Autocast runs it in float32 there, but not on the CPU.
        inputs = [widen(t) for t in inputs]
    return BoundRule(LayerNorm(list(normalized_shape), eps), inputs)
