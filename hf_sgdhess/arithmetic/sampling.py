"""A fixed sample of a tensor's entries, from which a sum over a whole model can be estimated at almost no cost."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor

from hf_sgdhess.arithmetic.tensors import is_sharded, local_part, whole, working_dtype

_ENTRIES = 2**18  # for all tensors together, however large they are
_LEAST, _LARGEST_SHARE = 64, 1 / 16  # of each tensor


class Sample:
    """Every kth entry of each of some tensors. It is the same on every rank, however the tensors are sharded.

    Args:
        like: Tensors of the shapes that are to be sampled. Results are on the device of the first.

    Attributes:
        lengths: The number of entries that are taken from each tensor.
        weights: How many entries each sampled one stands for in a sum.
    """

    def __init__(self, like: Sequence[Tensor]) -> None:
        self._device, self._dtype = like[0].device, working_dtype(like[0]).to_real()
        self._sizes = tuple(tensor.numel() for tensor in like)
        self._strides, self.lengths, self.weights = _plan(self._sizes, self._device, self._dtype)

    def of(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """Return the sampled entries as one vector, with zeros for None. Every rank must call it."""
        pieces, sharded = [], dict[Any, list[int]]()
        for index, (tensor, stride, length) in enumerate(zip(tensors, self._strides, self.lengths, strict=True)):
            if tensor is None:
                piece = torch.zeros(length, device=self._device)
            elif is_sharded(tensor) and (rows := _row_shards(tensor)) is not None:
                piece = _of_shard(tensor, rows, stride, length).to(tensor.device_mesh.device_type)  # type: ignore[attr-defined]
                sharded.setdefault(rows, []).append(index)
            else:
                piece = whole(tensor).reshape(-1)[stride // 2 :: stride]
            pieces.append(piece.real if piece.is_complex() else piece)
        for group, indices in sharded.items():
            dist.all_reduce(joined := torch.cat([pieces[index] for index in indices]).to(self._dtype), group=group)
            for index, piece in zip(indices, joined.split([self.lengths[index] for index in indices]), strict=True):
                pieces[index] = piece
        return torch.cat([p if p.device == self._device else p.to(self._device) for p in pieces]).to(self._dtype)


@lru_cache(maxsize=16)
def _plan(sizes: tuple[int, ...], device: torch.device, dtype: torch.dtype) -> tuple[list[int], list[int], Tensor]:
    """Return each tensor's stride and number of samples, and how many entries each sample stands for."""
    strides = []
    for size in sizes:
        stride = max(1, size // max(_LEAST, min(int(size * _LARGEST_SHARE), _ENTRIES // len(sizes))))
        while math.gcd(stride, size or 1) > 1:  # so that it visits all rows and columns alike
            stride += 1
        strides.append(stride)
    lengths = [len(range(stride // 2, size, stride)) for size, stride in zip(sizes, strides, strict=True)]
    weights = [
        torch.full((length,), size / max(length, 1), dtype=dtype) for size, length in zip(sizes, lengths, strict=True)
    ]
    return strides, lengths, torch.cat(weights).to(device)


def _row_shards(tensor: Any) -> Any:
    """Return the process group among which the tensor's rows are divided, or None if it is placed otherwise."""
    divided = [index for index, place in enumerate(tensor.placements) if not place.is_replicate()]
    is_by_rows = len(divided) == 1 and tensor.placements[divided[0]].is_shard(0)
    return tensor.device_mesh.get_group(divided[0]) if is_by_rows else None


def _of_shard(tensor: Tensor, group: Any, stride: int, length: int) -> Tensor:
    """Return the whole tensor's sample, with zeros for the entries of other ranks."""
    start = min(len(tensor), group.rank() * math.ceil(len(tensor) / group.size())) * math.prod(tensor.shape[1:])
    before = len(range(stride // 2, start, stride))
    own = local_part(tensor).reshape(-1)[stride // 2 + before * stride - start :: stride]
    return F.pad(own, (before, length - before - len(own)))
