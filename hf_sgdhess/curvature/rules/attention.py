"""Scaled dot-product attention, a block of queries at a time, so that no length² tensor outlives its block.

With P = softmax(Q Kᵀ), O = P V and G the gradient of O, the gradient of the scores is R = P ∘ (W − rowsum(P ∘ W))
for W = G Vᵀ, and those of Q, K and V are R K, Rᵀ Q and Pᵀ G. Their derivatives along a tangent, G fixed, are the
second-order terms.

A trained model's keys can be huge, and multiply whatever rounding leaves in a row of R, which should sum to zero. So
all is computed in at least float32, and each row sum is taken from the very P and W that it is subtracted from.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from hf_sgdhess.arithmetic.tensors import working_dtype
from hf_sgdhess.curvature.rules.base import BoundRule, Operands, Rule, autocast

# Queries and scores in a block. A CPU wants it in cache; a GPU wants few launches.
BLOCK = {"cpu": (64, 2**18), "cuda": (1024, 2**25)}

_MAX_FUSED_SCORE = 8

Index = tuple[slice, slice]


def _additive(mask: Tensor | None, dtype: torch.dtype) -> Tensor | None:
    if mask is None or mask.dtype != torch.bool:
        return mask
    return torch.zeros_like(mask, dtype=dtype).masked_fill_(~mask, -torch.inf)


class _Stack(NamedTuple):
    """[sample and head, position, width] in at least float32, and in 16 bits too if tensor cores can use that."""

    wide: Tensor
    narrow: Tensor | None

    @classmethod
    def of(cls, tensor: Tensor) -> "_Stack":
        wide = tensor.to(working_dtype(tensor), memory_format=torch.contiguous_format).flatten(0, 1).contiguous()
        return cls(wide, tensor.flatten(0, 1) if tensor.dtype != wide.dtype and _has_tensor_cores(tensor) else None)


def _has_tensor_cores(tensor: Tensor) -> bool:
    return tensor.is_cuda and torch.version.hip is None and torch.cuda.get_device_capability(tensor.device) >= (8, 0)


def _outer(first: _Stack, i: Index, second: _Stack, j: Index) -> Tensor:
    """Each row of one times each row of the other. 16-bit inputs lose nothing if the sum and result are float32."""
    if first.narrow is None or second.narrow is None:
        return first.wide[i] @ second.wide[j].mT
    return torch.bmm(first.narrow[i], second.narrow[j].mT, out_dtype=torch.float32)


def _softmax_derivative(tangent: Tensor, p: Tensor) -> Tensor:
    return torch._softmax_backward_data(tangent, p, -1, p.dtype)


@dataclass
class Attention(Rule):
    """Inputs are query, key and value of shape (batch, heads, length, width), and a 4-D mask or None."""

    causal: bool
    scale: float

    def plain(self, *inputs: Any) -> Tensor:
        query, key, value, mask = inputs
        return F.scaled_dot_product_attention(query, key, value, mask, is_causal=self.causal, scale=self.scale)

    def _blocks(self, q: _Stack, k: _Stack, mask: Tensor | None, heads: int) -> Iterator[tuple[Index, Index, Tensor]]:
        """Yield the index of some queries, that of the keys they can see, and P."""
        (stacked, length, _), keys = q.wide.shape, k.wide.shape[1]
        height, budget = BLOCK[q.wide.device.type]
        height = -(-length // max(1, round(length / height)))  # Blocks of equal height, so that the last is not tiny.
        height = max(1, min(height, budget // keys))
        fitting = max(1, budget // (height * keys))
        samples, width = max(1, fitting // heads), min(heads, fitting)  # whole samples, or else some heads of one
        for top in range(0, length, height):
            rows = slice(top, min(top + height, length))
            seen = min(rows.stop, keys) if self.causal else keys
            if self.causal:
                future = q.wide.new_full((rows.stop - top, seen), -torch.inf).triu_(top + 1)
            for first, head in product(range(0, stacked // heads, samples), range(0, heads, width)):
                own_heads = slice(head, min(head + width, heads))
                group = slice(first * heads + head, (first + samples - 1) * heads + own_heads.stop)
                i, j = (group, rows), (group, slice(seen))
                scores = _outer(q, i, k, j).mul_(self.scale)
                if self.causal:
                    scores.add_(future)
                elif mask is not None:
                    cuts = zip((slice(first, first + samples), own_heads, rows), mask.shape, strict=False)
                    part = mask[tuple(cut if size > 1 else slice(None) for cut, size in cuts)]
                    scores.unflatten(0, (-1, own_heads.stop - head)).add_(_additive(part, scores.dtype))
                # A mask can hide every key from a query, whose output is then zero.
                yield i, j, scores.softmax(-1) if mask is None else torch._safe_softmax(scores, -1)

    def forward(self, *inputs: Any) -> Operands:
        query, key, value, mask = inputs
        q, k, v = map(_Stack.of, (query, key, value))
        out = q.wide.new_empty(*q.wide.shape[:2], value.shape[3])
        for i, j, p in self._blocks(q, k, mask, query.shape[1]):
            out[i] = p @ v.wide[j]
        return (out.unflatten(0, query.shape[:2]).to(query.dtype),)

    def gradient(self, grad: Tensor, saved: Operands, wanted: Sequence[bool]) -> Operands:
        query, key, value, mask = saved
        q, k, v, g = map(_Stack.of, (query, key, value, grad))
        gq, gk, gv = torch.empty_like(q.wide), torch.zeros_like(k.wide), torch.zeros_like(v.wide)
        for i, j, p in self._blocks(q, k, mask, query.shape[1]):
            r = _softmax_derivative(_outer(g, i, v, j), p)
            gq[i] = r @ k.wide[j]
            gk[j].add_(r.mT @ q.wide[i])
            gv[j].add_(p.mT @ g.wide[i])
        return gq.mul_(self.scale).view(query.shape), gk.mul_(self.scale).view(key.shape), gv.view(value.shape), None

    def curvature(self, grad: Tensor, saved: Operands, tangents: Operands, wanted: Sequence[bool]) -> Operands:
        query, key, value, mask = saved[:4]
        q, k, v, g = map(_Stack.of, (query, key, value, grad))
        dq, dk, dv = (
            _Stack.of(torch.zeros_like(like) if t is None else t) for t, like in zip(tangents, saved[:3], strict=False)
        )
        dout, hq, hk, hv = (torch.zeros_like(like.wide) for like in (g, q, k, v))
        for i, j, p in self._blocks(q, k, mask, query.shape[1]):
            dp = _softmax_derivative(_outer(dq, i, k, j).add_(_outer(q, i, dk, j)).mul_(self.scale), p)
            dout[i] = (dp @ v.wide[j]).baddbmm_(p, dv.wide[j])
            w = _outer(g, i, v, j)
            centred = w.sub_((p * w).sum(-1, keepdim=True))
            dr = _softmax_derivative(_outer(g, i, dv, j), p)
            moved = dp * centred
            dr.add_(moved.addcmul_(p, moved.sum(-1, keepdim=True), value=-1))
            r = centred.mul_(p)
            hq[i] = (dr @ k.wide[j]).baddbmm_(r, dk.wide[j])
            hk[j].add_((dr.mT @ q.wide[i]).baddbmm_(r.mT, dq.wide[i]))
            hv[j].add_(dp.mT @ g.wide[i])
        torch._foreach_mul_([hq, hk], self.scale)
        return dout.view(grad.shape), hq.view(query.shape), hk.view(key.shape), hv.view(value.shape), None


class FusedAttention(Attention):
    """The same, with the CPU's fused kernel for the output and the first derivative."""

    def forward(self, *inputs: Any) -> Operands:
        query, key, value, mask = inputs
        out, logsumexp = torch.ops.aten._scaled_dot_product_flash_attention_for_cpu.default(
            query, key, value, 0.0, self.causal, attn_mask=_additive(mask, query.dtype), scale=self.scale
        )
        return out, out, logsumexp

    def gradient(self, grad: Tensor, saved: Operands, wanted: Sequence[bool]) -> Operands:
        query, key, value, mask, out, logsumexp = saved
        mask = _additive(mask, query.dtype)
        grads = torch.ops.aten._scaled_dot_product_flash_attention_for_cpu_backward.default(
            grad, query, key, value, out, logsumexp, 0.0, self.causal, attn_mask=mask, scale=self.scale
        )
        return *grads, None


def attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    *,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> BoundRule | None:
    if dropout_p or not query.dim() == key.dim() == value.dim() == 4:
        return None
    if key.shape[2] < key.shape[3]:  # The scores are smaller than the queries, and cheaper to keep than to recompute.
        return None
    q, k, v, mask = autocast(query, key, value, attn_mask)
    repeats = q.shape[1] // k.shape[1] if enable_gqa else 1
    if k.shape[:3] != v.shape[:3] or (len(k), k.shape[1] * repeats, k.shape[3]) != (len(q), q.shape[1], q.shape[3]):
        return None
    if not q.dtype == k.dtype == v.dtype:
        return None
    if mask is not None:
        if is_causal or mask.requires_grad or mask.dtype not in (torch.bool, q.dtype) or not 2 <= mask.dim() <= 4:
            return None
        mask = mask[(None,) * (4 - mask.dim())]
        if any(size not in (1, full) for size, full in zip(mask.shape, (*q.shape[:3], k.shape[2]), strict=True)):
            return None
    if repeats > 1:
        k, v = k.repeat_interleave(repeats, 1), v.repeat_interleave(repeats, 1)
    scale = q.shape[3] ** -0.5 if scale is None else scale
    rule = FusedAttention if _suits_the_fused_kernel(q, k, v, mask, scale) else Attention
    return BoundRule(rule(is_causal, scale), (q, k, v, mask))


def _suits_the_fused_kernel(q: Tensor, k: Tensor, v: Tensor, mask: Tensor | None, scale: float) -> bool:
    """The kernel's backward is slow in 16 bits, and its error grows with the scores, a finite mask's included."""
    if not q.is_cpu or q.element_size() == 2 or (mask is not None and mask.dtype != torch.bool):
        return False
    if q.shape[3] != v.shape[3] or any(t.stride(3) != 1 for t in (q, k, v)):
        return False
    longest_query, longest_key = (float(t.detach().norm(dim=-1).max()) for t in (q, k))
    return longest_query * longest_key * abs(scale) <= _MAX_FUSED_SCORE
