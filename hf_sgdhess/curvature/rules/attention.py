"""Scaled dot-product attention, a block of queries at a time, so that no length² tensor outlives its block.

With P = softmax(Q Kᵀ), O = P V and G the gradient of O, the gradient of the scores is R = P ∘ (G Vᵀ − rowsum(G ∘ O)),
and those of Q, K and V are R K, Rᵀ Q and Pᵀ G. Their derivatives along a tangent, G fixed, are the second-order terms.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from hf_sgdhess.curvature.rules.base import Call, Operands, Rule, autocast, widen
from hf_sgdhess.curvature.tensors import working_dtype

# Queries and scores in a block. A CPU wants it in cache; a GPU wants few launches.
BLOCK = {"cpu": (64, 2**18), "cuda": (1024, 2**25)}

Index = tuple[slice, slice]


def _additive(mask: Tensor | None, dtype: torch.dtype) -> Tensor | None:
    if mask is None or mask.dtype != torch.bool:
        return mask
    return torch.zeros_like(mask, dtype=dtype).masked_fill_(~mask, -torch.inf)


def _stack_heads(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return tensor.to(dtype, memory_format=torch.contiguous_format).flatten(0, 1).contiguous()


@dataclass
class Attention(Rule):
    """Inputs are query, key and value of shape (batch, heads, length, width), and a 4-D mask or None."""

    causal: bool
    scale: float

    def plain(self, *inputs: Any) -> Tensor:
        query, key, value, mask = inputs
        return F.scaled_dot_product_attention(query, key, value, mask, is_causal=self.causal, scale=self.scale)

    def _blocks(self, q: Tensor, k: Tensor, mask: Tensor | None, heads: int) -> Iterator[tuple[Index, Index, Tensor]]:
        """Yield the index of some queries, that of the keys they can see, and P. `q` is already scaled."""
        batch, length, keys = len(q) // heads, q.shape[1], k.shape[1]
        height, budget = BLOCK[q.device.type]
        height = -(-length // max(1, round(length / height)))  # Even blocks, with no sliver at the end.
        samples = max(1, budget // (heads * height * keys))
        for top in range(0, length, height):
            rows = slice(top, min(top + height, length))
            seen = min(rows.stop, keys) if self.causal else keys
            bias = None
            if self.causal:
                bias = q.new_full((1, 1, rows.stop - top, seen), -torch.inf).triu_(top + 1)
            elif mask is not None:
                bias = _additive(mask[:, :, rows] if mask.shape[2] > 1 else mask, q.dtype)
            for first in range(0, batch, samples):
                group = slice(first * heads, (first + samples) * heads)
                scores = q[group, rows] @ k[group, :seen].mT
                if bias is not None:
                    scores.unflatten(0, (-1, heads)).add_(bias[first : first + samples] if len(bias) > 1 else bias)
                # A mask can hide every key from a query, whose output is then zero.
                p = scores.softmax(-1) if mask is None else torch._safe_softmax(scores, -1)
                yield (group, rows), (group, slice(seen)), p

    def forward(self, *inputs: Any) -> Operands:
        query, key, value, mask = inputs
        dtype = working_dtype(query)
        q, k, v = (_stack_heads(t, dtype) for t in (query, key, value))
        out = q.new_empty(*q.shape[:2], v.shape[2])
        for i, j, p in self._blocks(q * self.scale, k, mask, query.shape[1]):
            out[i] = p @ v[j]
        out = out.unflatten(0, query.shape[:2]).to(query.dtype)
        return out, out

    def gradient(self, grad: Tensor, saved: Operands, wanted: Sequence[bool]) -> Operands:
        query, key, value, mask, _ = saved
        dtype = working_dtype(query)
        q, k, v, g = (_stack_heads(t, dtype) for t in (query, key, value, grad))
        q = q * self.scale
        gq, gk, gv = torch.empty_like(q), torch.zeros_like(k), torch.zeros_like(v)
        for i, j, p in self._blocks(q, k, mask, query.shape[1]):
            r = torch._softmax_backward_data(g[i] @ v[j].mT, p, -1, dtype)
            gq[i] = r @ k[j]
            gk[j].add_(r.mT @ q[i])
            gv[j].add_(p.mT @ g[i])
        return gq.mul_(self.scale).view(query.shape), gk.view(key.shape), gv.view(value.shape), None

    def curvature(self, grad: Tensor, saved: Operands, tangents: Operands, wanted: Sequence[bool]) -> Operands:
        query, key, value, mask, out = saved[:5]
        dtype = torch.float32 if query.dtype == torch.float16 else query.dtype  # Scores overflow float16.
        q, k, v, g = (_stack_heads(t, dtype) for t in (query, key, value, grad))
        dq, dk, dv = (
            torch.zeros_like(like) if t is None else _stack_heads(t, dtype)
            for t, like in zip(tangents, (q, k, v), strict=False)
        )
        q, dq = q * self.scale, dq * self.scale
        centre = _stack_heads((widen(grad) * out).sum(-1, keepdim=True), dtype)
        dout, hq, hk, hv = torch.empty_like(g), torch.empty_like(q), torch.zeros_like(k), torch.zeros_like(v)
        for i, j, p in self._blocks(q, k, mask, query.shape[1]):
            gi, qi, dqi, kj, dkj, vj, dvj = g[i], q[i], dq[i], k[j], dk[j], v[j], dv[j]
            dp = torch._softmax_backward_data((dqi @ kj.mT).baddbmm_(qi, dkj.mT), p, -1, dtype)
            dout[i] = moved = (dp @ vj).baddbmm_(p, dvj)
            centred = (gi @ vj.mT).sub_(centre[i])
            dr = (gi @ dvj.mT).sub_((gi * moved).sum(-1, keepdim=True)).mul_(p).addcmul_(dp, centred)
            r = centred.mul_(p)
            hq[i] = (dr @ kj).baddbmm_(r, dkj)
            hk[j].add_((dr.mT @ qi).baddbmm_(r.mT, dqi))
            hv[j].add_(dp.mT @ gi)
        hq.mul_(self.scale)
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
) -> Call | None:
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
    # The fused backward is slow in 16 bits, and wrong for a row that a mask hides with a large finite number.
    fused = q.is_cpu and q.element_size() > 2 and (mask is None or mask.dtype == torch.bool)
    fused = fused and q.shape[3] == v.shape[3] and all(t.stride(3) == 1 for t in (q, k, v))
    rule = FusedAttention if fused else Attention
    return Call(rule(is_causal, q.shape[3] ** -0.5 if scale is None else scale), (q, k, v, mask))
