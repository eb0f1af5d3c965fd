"""How `SOAPHess` reads a parameter as matrices, which basis each side gets, and the state that this takes."""

import logging
import math
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from hf_sgdhess.arithmetic.tensors import sharded_like, working_dtype
from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.collectives import Ranks
from hf_sgdhess.utils.overriding import overridden

logger = logging.getLogger(__name__)

BATCH, ROWS, COLUMNS = -3, -2, -1
SIDES = {"left": ROWS, "right": COLUMNS}
# Adam's moments have a block for the leading directions of each side, and one for those of both.
_LEADING_BLOCKS = {"left_": {"left"}, "right_": {"right"}, "left_right_": {"left", "right"}}
# For each kind of entry, the parameter's axis that it runs along, and which of its own axes does so.
_AXES = {
    "left_leading": {ROWS: ROWS},
    "right_leading": {COLUMNS: ROWS},
    "left_exp": {COLUMNS: COLUMNS},
    "right_exp": {ROWS: ROWS},
    "row_squares": {ROWS: ROWS},
    "column_squares": {COLUMNS: COLUMNS},
}

_MAX_ASPECT = 16  # a side that is longer than this, relative to the other, gets no whole basis
_MAX_UNFACTORED_SIDE = 64  # a narrower matrix would save little beside the state of its leading directions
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


def is_factored(state: dict[str, Any]) -> bool:
    """Whether the large block has a second moment for each row and column, and none for each entry."""
    return "row_squares" in state


def is_added_entry(name: str) -> bool:
    """Whether an entry of this name comes from `new_rotation_state`."""
    return name.startswith((*SIDES, *_AXES))


def block_prefixes(state: dict[str, Any]) -> list[str]:
    """The prefixes of the blocks of Adam's moments. The block with the parameter's own shape has none."""
    return [prefix for prefix in ("", *_LEADING_BLOCKS) if f"{prefix}exp_avg" in state]


def is_stack(param: Tensor) -> bool:
    """Whether this is a stack of matrices, such as experts. A convolution's first axis is rarely its shortest."""
    return param.ndim == 3 and len(param) <= min(param.shape[1:])


def new_rotation_state(param: Tensor, max_side: int, rank: int, is_compact: bool) -> dict[str, Tensor]:
    """Return the bases, their running means, and the entries for Adam's moments that leading directions add."""
    if param.ndim < 2 or not param.numel():
        return {}
    *batch, rows, columns = MatrixLayout.new(param, is_stack(param)).shape
    is_plain_embedding = is_compact and _is_embedding(param)
    state, leading = {}, set()
    for name, side, other in (("left", rows, columns), ("right", columns, rows)):
        if 1 < side <= max(min(max_side, _MAX_ASPECT * other), rank):
            state[f"{name}_basis"], state[f"{name}_covariance"] = torch.eye(side), torch.zeros(side, side)
        elif 0 < rank < side and not _is_vocabulary(side, other) and not is_plain_embedding:
            state[f"{name}_leading_basis"] = initial_directions(side, rank)
            state[f"{name}_leading_product"] = torch.zeros(side, rank)
            leading.add(name)
    for prefix, sides in _LEADING_BLOCKS.items():
        if sides <= leading:
            shape = (rank if "left" in sides else rows, rank if "right" in sides else columns)
            state |= {prefix + moment: torch.zeros(shape) for moment in ("exp_avg", "exp_avg_sq")}
    if is_compact and len(leading) == 2 and min(rows, columns) > _MAX_UNFACTORED_SIDE:
        state |= {"row_squares": torch.zeros(rows, 1), "column_squares": torch.zeros(1, columns)}
    on_device = {name: matrix.to(param.device, working_dtype(param)) for name, matrix in state.items()}
    return {name: placed(param, name, matrix.repeat(*batch, 1, 1)) for name, matrix in on_device.items()}


def placed(param: Tensor, name: str, entry: Tensor) -> Tensor:
    """Shard an entry of `new_rotation_state`, if it runs along the parameter's sharded axis."""
    axis = MatrixLayout.new(param, is_batch=entry.ndim == 3).sharded_axis
    along = next((axes for prefix, axes in _AXES.items() if name.startswith(prefix)), {}) | {BATCH: BATCH}
    return sharded_like(param, entry, entry.ndim + along[axis]) if axis is not None and axis in along else entry


@lru_cache(maxsize=8)
def initial_directions(side: int, rank: int) -> Tensor:
    """Pseudo-random orthonormal columns, the same in every process. The global generators are not touched."""
    generator = torch.Generator().manual_seed(side)
    return torch.linalg.qr(torch.randn(side, rank, generator=generator, dtype=torch.float64, device="cpu")).Q


def _is_vocabulary(side: int, other: int) -> bool:
    """Whether the side looks like a vocabulary. Rotating that would move rare tokens' embeddings in every step."""
    return side > max(_MIN_VOCABULARY, _MIN_VOCABULARY_ASPECT * other) and other > 1


def _is_embedding(param: Tensor) -> bool:
    """Whether a side is a vocabulary. Leading directions for the other side take much time, and lower no loss."""
    shorter, longer = sorted(MatrixLayout.new(param, is_stack(param)).shape[-2:])
    return _is_vocabulary(longer, shorter)


def log_summary(states: dict[Tensor, dict[str, Any]]) -> None:
    """Log how much of the model is preconditioned, and what that takes."""
    if dist.is_available() and dist.is_initialized() and dist.get_rank() > 0:
        return
    states = {param: state for param, state in states.items() if state}
    weights = max(1, sum(param.numel() for param in states))
    rotated = sum(param.numel() for param, state in states.items() if is_rotated(state))
    tensors = [value for state in states.values() for value in state.values() if isinstance(value, Tensor)]
    advice = ""
    matrices = [param for param in states if param.ndim > 1 and param.numel() > 1]
    if any(not is_rotated(states[param]) and not _is_embedding(param) for param in matrices):
        advice = " Matrices with no side within max_side are left out: set rank above 0 to include them."
    elif not matrices:
        advice = " No parameter is a matrix, so this is adamhess. If FSDP1 or ZeRO flattened them, use FSDP2."
    logger.log(
        logging.WARNING if advice else logging.INFO,
        "soaphess preconditions %.1f%% of %s trained weights. Its state is %.1f MiB: %.2f values a weight, where "
        "AdamW has 2.%s",
        100 * rotated / weights,
        f"{weights:,}",
        sum(tensor.numel() * tensor.element_size() for tensor in tensors) / 2**20,
        sum(tensor.numel() for tensor in tensors) / weights,
        advice,
    )


def without_soaphess_summary() -> AbstractContextManager[None]:
    """Hide that line, where it would break up a table."""
    return overridden(logger, "disabled", True)
