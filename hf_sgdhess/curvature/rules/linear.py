"""Linear layers and convolutions. Both are bilinear, so their first-order kernels also give the second derivative."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from hf_sgdhess.curvature.rules.base import BoundRule, Operands, Rule, autocast


def _rows(tensor: Tensor) -> Tensor:
    return tensor.reshape(-1, tensor.shape[-1])


class Linear(Rule):
    weights = (1, 2)

    def plain(self, *inputs: Any) -> Tensor:
        return F.linear(*inputs)

    def gradient(self, grad: Tensor, saved: Operands, wanted: Sequence[bool]) -> Operands:
        x, weight, _ = saved
        rows = _rows(grad)
        return (
            (rows @ weight).view(x.shape) if wanted[0] else None,
            rows.T @ _rows(x) if wanted[1] else None,
            rows.sum(0) if wanted[2] else None,
        )

    def curvature(self, grad: Tensor, saved: Operands, tangents: Operands, wanted: Sequence[bool]) -> Operands:
        x, weight, _ = saved
        dx, dweight, dbias = tangents
        dx = None if dx is None else _rows(dx)
        rows = _rows(grad)
        dy = None
        if wanted[0]:
            if dweight is not None:
                dy = F.linear(_rows(x), dweight, dbias)
                if dx is not None:
                    dy.addmm_(dx, weight.T)
            else:
                dy = dbias.expand_as(rows) if dx is None else F.linear(dx, weight, dbias)
            dy = dy.view(grad.shape)
        return (
            dy,
            (rows @ dweight).view(x.shape) if wanted[1] and dweight is not None else None,
            rows.T @ dx if wanted[2] and dx is not None else None,
            None,
        )


@dataclass
class Convolution(Rule):
    weights = (1, 2)

    stride: list[int]
    padding: list[int]
    dilation: list[int]
    groups: int

    def _geometry(self) -> tuple[list[int], list[int], list[int], bool, list[int], int]:
        return self.stride, self.padding, self.dilation, False, [0] * len(self.stride), self.groups

    def plain(self, *inputs: Any) -> Tensor:
        x, weight, bias = inputs
        return torch.convolution(x, weight, bias, *self._geometry())

    def gradient(self, grad: Tensor, saved: Operands, wanted: Sequence[bool]) -> Operands:
        if not any(wanted):
            return None, None, None
        x, weight, _ = saved
        return torch.ops.aten.convolution_backward.default(grad, x, weight, weight.shape[:1], *self._geometry(), wanted)

    def curvature(self, grad: Tensor, saved: Operands, tangents: Operands, wanted: Sequence[bool]) -> Operands:
        x, weight, _ = saved
        dx, dweight, dbias = tangents
        dy = None
        if wanted[0]:
            if dweight is not None:
                dy = self.plain(x, dweight, dbias)
                if dx is not None:
                    dy += self.plain(dx, weight, None)
            elif dx is not None:
                dy = self.plain(dx, weight, dbias)
            else:
                dy = dbias.view(-1, *[1] * len(self.stride)).expand_as(grad)
        # The input's gradient reads only the weight and the weight's only the input, so one call gives both terms.
        mask = wanted[1] and dweight is not None, wanted[2] and dx is not None, False
        terms = self.gradient(grad, (dx if mask[1] else x, dweight if mask[0] else weight, None), mask)
        return dy, terms[0] if mask[0] else None, terms[1] if mask[1] else None, None


def linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> BoundRule | None:
    if weight.dim() != 2 or (bias is not None and bias.shape != weight.shape[:1]):
        return None
    return BoundRule(Linear(), autocast(input, weight, bias), (input, weight, bias))


def convolution(
    dims: int,
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: int | Sequence[int] = 1,
    padding: int | Sequence[int] | str = 0,
    dilation: int | Sequence[int] = 1,
    groups: int = 1,
) -> BoundRule | None:
    def per_axis(value: int | Sequence[int]) -> list[int]:
        values = list(value) if isinstance(value, Sequence) else [value]
        return values * dims if len(values) == 1 else values

    if input.dim() != dims + 2 or weight.dim() != dims + 2:
        return None
    stride, dilation = per_axis(stride), per_axis(dilation)
    if isinstance(padding, str):
        spans = [step * (size - 1) for step, size in zip(dilation, weight.shape[2:], strict=False)]
        if padding == "valid":
            padding = 0
        elif padding == "same" and set(stride) == {1} and not any(span % 2 for span in spans):
            padding = [span // 2 for span in spans]
        else:
            return None
    rule = Convolution(stride, per_axis(padding), dilation, groups)
    return BoundRule(rule, autocast(input, weight, bias), (input, weight, bias))
