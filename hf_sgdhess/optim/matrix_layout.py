"""How `SOAPHess` reads a parameter as matrices, which basis each side gets, and the state that this takes."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hf_sgdhess.arithmetic.tensors import sharded_along, working_dtype
from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.collectives import Ranks

BATCH, ROWS, COLUMNS = -3, -2, -1
SIDES = {"left": ROWS, "right": COLUMNS}
# Adam's moments have a block for the leading directions of each side, and one for those of both.
_LEADING_BLOCKS = {"left_": {"left"}, "right_": {"right"}, "left_right_": {"left", "right"}}

_MAX_ASPECT = 16  # a side that is longer than this, relative to the other, gets no whole basis
_MAX_UNSPLIT_SIDE = 512
_MIN_VOCABULARY, _MIN_VOCABULARY_ASPECT = 20_000, 4


class MatrixLayout(NamedTuple):
    """A parameter as one matrix, or as a batch of them. `sharded_axis` is `BATCH`, `ROWS`, `COLUMNS` or None."""

    shape: tuple[int, ...]
    sharded_axis: int | None = None
    ranks: Ranks | None = None

    @classmethod
    def of(cls, param: Tensor, state: dict[str, Any]) -> "MatrixLayout":
        """The layout for which this state was made."""
        return cls.new(param, is_batch=any(value.ndim == 3 for name, value in state.items() if "basis" in name))

    @classmethod
    def new(cls, param: Any, is_batch: bool) -> "MatrixLayout":
        shape = tuple(param.shape) if is_batch else (len(param), math.prod(param.shape[1:]))
        divided = [index for index, place in enumerate(getattr(param, "placements", ())) if not place.is_replicate()]
        if not divided:
            return cls(shape)
        place, mesh = param.placements[divided[0]], param.device_mesh
        unflattened_axes = range(param.ndim if param.ndim == len(shape) else 1)
        if len(divided) > 1 or not any(map(place.is_shard, unflattened_axes)):
            raise UsageError(
                f"soaphess cannot precondition a weight of shape {tuple(param.shape)} that has the placements "
                f"{param.placements}. Shard it along its first axis only, as fully_shard does by default."
            )
        return cls(shape, place.dim - len(shape), Ranks(mesh.get_group(divided[0]), mesh.device_type))

    def ranks_along(self, axis: int) -> Ranks | None:
        return self.ranks if self.sharded_axis == axis else None


def is_rotated(state: dict[str, Any]) -> bool:
    return any("basis" in name for name in state)


def block_prefixes(state: dict[str, Any]) -> list[str]:
    """The prefixes of the blocks of Adam's moments. The block with the parameter's own shape has none."""
    return [prefix for prefix in ("", *_LEADING_BLOCKS) if f"{prefix}exp_avg" in state]


def new_rotation_state(param: Tensor, max_side: int, rank: int) -> dict[str, Tensor]:
    """The bases, their running means, and the blocks of Adam's moments that leading directions add."""
    if param.ndim < 2 or not param.numel():
        return {}
    # A mixture's experts are stored as one 3-D batch. A convolution's first axis is rarely its shortest.
    is_batch = rank > 0 and param.ndim == 3 and len(param) <= min(param.shape[1:])
    layout, dtype = MatrixLayout.new(param, is_batch), working_dtype(param)
    *batch, rows, columns = layout.shape

    def placed(matrix: Tensor, axes: tuple[int | None, int | None] = (None, None)) -> Tensor:
        """One copy for each matrix of the batch. `axes` names the parameter's axes that its own two run along."""
        tensor = matrix.to(param.device, dtype).repeat(*batch, 1, 1)
        shared = dict(zip((BATCH, *axes), (BATCH, ROWS, COLUMNS), strict=True))
        if layout.sharded_axis is None or layout.sharded_axis not in shared:
            return tensor
        return sharded_along(param, tensor, tensor.ndim + shared[layout.sharded_axis])

    state, leading = {}, set()
    for name, side, other in (("left", rows, columns), ("right", columns, rows)):
        if 1 < side <= max(min(max_side, _MAX_ASPECT * other), rank):
            state[f"{name}_basis"] = placed(_identity(side, other))
            state[f"{name}_covariance"] = torch.zeros_like(state[f"{name}_basis"])
        elif 0 < rank < side and not _is_vocabulary(side, other):
            state[f"{name}_leading_basis"] = placed(initial_directions(side, rank), (SIDES[name], None))
            state[f"{name}_leading_product"] = torch.zeros_like(state[f"{name}_leading_basis"])
            leading.add(name)
    for prefix, sides in _LEADING_BLOCKS.items():
        if sides <= leading:
            shape = (rank if "left" in sides else rows, rank if "right" in sides else columns)
            axes = (None if "left" in sides else ROWS, None if "right" in sides else COLUMNS)
            state |= {prefix + moment: placed(torch.zeros(shape), axes) for moment in ("exp_avg", "exp_avg_sq")}
    return state


@lru_cache(maxsize=8)
def initial_directions(side: int, rank: int) -> Tensor:
    """Pseudo-random orthonormal columns, the same in every process. The global generators are not touched."""
    generator = torch.Generator().manual_seed(side)
    return torch.linalg.qr(torch.randn(side, rank, generator=generator, dtype=torch.float64, device="cpu")).Q


def _identity(side: int, other: int) -> Tensor:
    """Return the initial basis. A side much longer than the other gets two blocks, stored one above the other.

    Refreshing such a side would take most of the time, and two halves cost a quarter as much.
    """
    blocks = 2 if side > max(_MAX_UNSPLIT_SIDE, 2 * other) and side % 2 == 0 else 1
    return torch.eye(side // blocks).repeat(blocks, 1)


def _is_vocabulary(side: int, other: int) -> bool:
    """Whether the side looks like a vocabulary. Rotating that would move rare tokens' embeddings in every step."""
    return side > max(_MIN_VOCABULARY, _MIN_VOCABULARY_ASPECT * other) and other > 1
