"""Moving weights, without losing small steps to 16-bit rounding."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hf_sgdhess.arithmetic.tensors import (
    Factor,
    add_scaled_,
    copy_,
    grouped,
    in_chunks,
    local_part,
    scaled,
    wide_copies,
    working_dtype,
    zeros_for,
)

State = dict[Tensor, dict[str, Any]]


class Move(NamedTuple):
    """`params` move by `factor` times `directions`."""

    params: list[Tensor]
    directions: list[Tensor]
    factor: Factor


def vectors_of(moves: Sequence[Move], params: Sequence[Tensor]) -> list[Tensor | None]:
    """How far each parameter moves, or None."""
    vectors: dict[Tensor, Tensor] = {}
    for move in moves:
        vectors.update(zip(move.params, scaled(move.directions, move.factor), strict=True))
    return [vectors.get(param) for param in params]


class Weights:
    """A 16-bit weight is its parameter plus the `remainder` in its state: what rounding cut off earlier steps."""

    def __init__(self, state: State) -> None:
        self._state = state

    def unrounded(self, params: Sequence[Tensor]) -> list[Tensor]:
        """This rank's shards in the working type, as copies if that is wider. They must share their type and device."""
        shards = [local_part(param) for param in params]
        if not is_rounded(params[0]):
            return shards
        exact = wide_copies(shards)
        torch._foreach_add_(exact, self._remainders(params))
        return exact

    def move(self, move: Move, *, keep_remainder: bool = True) -> None:
        directions = dict(zip(move.params, move.directions, strict=True))
        for alike in grouped(move.params, lambda param: (param.dtype, param.device)):
            for params in in_chunks(alike) if is_rounded(alike[0]) else [alike]:
                exact = self.unrounded(params)
                add_scaled_(exact, [local_part(directions[param]) for param in params], move.factor)
                self.assign(params, exact, keep_remainder)

    @contextmanager
    def changing(self, params: Sequence[Tensor]) -> Iterator[list[Tensor]]:
        """Yield the unrounded weights, to be changed in place. The parameters must share their type and device."""
        if len(params) > 1 or not is_rounded(params[0]):
            yield (exact := self.unrounded(params))
            self.assign(params, exact)
            return
        # A single weight is large, so its remainder holds the sum. Many small ones are faster as one copy.
        shard, (remainder,) = local_part(params[0]), self._remainders(params)
        try:
            yield [remainder.add_(shard)]
        finally:
            remainder.sub_(shard.copy_(remainder))

    def assign(self, params: Sequence[Tensor], exact: list[Tensor], keep_remainder: bool = True) -> None:
        """Write back what `unrounded` returned, after it was changed."""
        if is_rounded(params[0]):
            copy_(params, exact)
            if keep_remainder:
                copy_(remainders := self._remainders(params), params)
                torch._foreach_neg_(remainders)
                torch._foreach_add_(remainders, exact)

    def allocate(self, param: Tensor) -> None:
        if is_rounded(param) and "remainder" not in self._state[param]:
            self._state[param]["remainder"] = zeros_for(param)

    def _remainders(self, params: Sequence[Tensor]) -> list[Tensor]:
        for param in params:
            self.allocate(param)
        return [local_part(self._state[param]["remainder"]) for param in params]


def is_rounded(param: Tensor) -> bool:
    return param.dtype != working_dtype(param)
