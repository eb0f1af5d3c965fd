"""Moving weights, without losing small steps to 16-bit rounding."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from hf_sgdhess.curvature.tensors import Factor, add_scaled_, scaled, working_dtype, zeros_for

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

    def unrounded(self, param: Tensor) -> Tensor:
        if param.dtype == working_dtype(param):
            return param
        return param.to(working_dtype(param)) + self._state[param].get("remainder", 0)

    def move(self, move: Move, *, keep_remainder: bool = True) -> None:
        wide = []
        for param, direction in zip(move.params, move.directions, strict=True):
            if param.dtype == working_dtype(param):
                wide.append((param, direction))
                continue
            exact = self.unrounded(param)
            add_scaled_([exact], [direction], move.factor)
            param.copy_(exact)
            if keep_remainder:
                self._state[param]["remainder"] = exact - param
        add_scaled_([param for param, _ in wide], [direction for _, direction in wide], move.factor)

    def allocate(self, param: Tensor) -> None:
        if param.dtype != working_dtype(param):
            self._state[param]["remainder"] = zeros_for(param)
