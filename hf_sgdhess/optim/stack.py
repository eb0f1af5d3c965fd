"""Parameters of one shape that `SOAPHess` treats as one tensor, [matrix, row, column], to share each operation."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from hf_sgdhess.arithmetic.tensors import copy_, local_part, working_dtype
from hf_sgdhess.optim.matrix_layout import MatrixLayout


class Stack:
    """This rank's shard of the state of some parameters, which agree in shape, layout and count of steps.

    Args:
        params: The parameters.
        states: The optimizer's state for each of them.
    """

    def __init__(self, params: list[Tensor], states: list[dict[str, Any]]) -> None:
        self.params = params
        self.states = states
        self.layout = MatrixLayout.of(params[0], states[0])
        self.step: int = states[0]["step"]

    def __contains__(self, name: str) -> bool:
        return name in self.states[0]

    def entries(self, name: str) -> list[Tensor]:
        """Return each parameter's entry of this name."""
        return [local_part(state[name]) for state in self.states]

    def load(self, name: str) -> Tensor:
        """Return the entries of this name as one tensor. A single one is not copied, so do not write to the result."""
        entries = self.entries(name)
        return self._as_matrices(entries[0][None]) if len(entries) == 1 else self.copied(entries)

    def store(self, name: str, matrices: Tensor) -> None:
        entries = self.entries(name)
        copy_(entries, unstacked(matrices, like=entries))

    def copied(self, tensors: Sequence[Tensor]) -> Tensor:
        """Copy one tensor for each parameter into a new one, of at least float32."""
        joined = tensors[0].new_empty((len(tensors), *tensors[0].shape), dtype=working_dtype(tensors[0]))
        copy_(joined.unbind(), tensors)
        return self._as_matrices(joined)

    def _as_matrices(self, joined: Tensor) -> Tensor:
        return joined.flatten(0, 1) if len(self.layout.shape) == 3 else joined.flatten(2)


def unstacked(matrices: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    """Return one tensor for each of `like`, of its shape. They are views of contiguous matrices."""
    return list(matrices.reshape(len(like), *like[0].shape).unbind())
