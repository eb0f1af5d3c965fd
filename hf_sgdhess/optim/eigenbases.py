"""The eigenbases in which `SOAPHess` steps: one for the rows of a weight matrix and one for its columns."""

from typing import Any

import torch
from torch import Tensor

from hf_sgdhess.curvature.tensors import copy_, sharded_like, whole, working_dtype

_MAX_ASPECT = 16  # so an embedding is rotated on its width alone, and a LoRA factor on its rank
_MAX_UNSPLIT_SIDE = 512
_DAMPING = 1e-4
_SIDES = ("left", "right")


def new_bases(param: Tensor, max_side: int) -> dict[str, Tensor]:
    """The state of the sides that are rotated. A side that is split has its two blocks one above the other."""
    if param.ndim < 2 or not param.numel():
        return {}
    rows, columns = len(param), param.numel() // len(param)
    state = {}
    for name, side, other in zip(_SIDES, (rows, columns), (columns, rows), strict=True):
        if 1 < side <= min(max_side, _MAX_ASPECT * other):
            # The long side of a lopsided matrix would take most of the time. Halved, a refresh costs a quarter.
            blocks = 2 if side > max(_MAX_UNSPLIT_SIDE, 2 * other) and side % 2 == 0 else 1
            identity = torch.eye(side // blocks, dtype=working_dtype(param), device=param.device).repeat(blocks, 1)
            state[f"{name}_basis"] = sharded_like(param, identity, by_rows=True)
            state[f"{name}_covariance"] = torch.zeros_like(state[f"{name}_basis"])
    return state


def stacks_of(states: list[dict[str, Any]]) -> list[list[int]]:
    """The positions of the rotated parameters, in sets that can share each kernel."""
    stacks: dict[object, list[int]] = {}
    for index, state in enumerate(states):
        if any(sides := tuple(f"{name}_basis" in state for name in _SIDES)):
            mean = state["exp_avg"]
            stacks.setdefault((sides, state["step"], mean.shape, mean.dtype, mean.device), []).append(index)
    return list(stacks.values())


class Bases:
    """The bases of one stack, for the length of one step. Products are taken in `dtype`, by default the state's."""

    def __init__(self, states: list[dict[str, Any]], dtype: torch.dtype | None = None) -> None:
        self._states, self._dtype = states, dtype or states[0]["exp_avg"].dtype
        self._bases = {name: self._blocks(f"{name}_basis") for name in _SIDES if f"{name}_basis" in states[0]}

    def rotate(self, tensors: list[Tensor], *, back: bool = False) -> list[Tensor]:
        """Qₗᵀ X Qᵣ, or with `back` Qₗ X Qᵣᵀ."""
        matrices = self._stacked(tensors)
        if (left := self._bases.get("left")) is not None:
            matrices = ((left if back else left.mT) @ _row_blocks(matrices, left)).flatten(1, 2)
        if (right := self._bases.get("right")) is not None:
            blocks = _row_blocks(matrices.mT, right).mT @ (right.mT if back else right)
            matrices = blocks.transpose(1, 2).flatten(2)
        return _unstacked(matrices, like=tensors)

    def observe(self, gradients: list[Tensor], decay: float) -> None:
        """L = decay·L + (1 − decay)·U Uᵀ, and R likewise."""
        matrices = self._stacked(gradients)
        for name, basis in self._bases.items():
            blocks = _row_blocks(matrices if name == "left" else matrices.mT, basis)
            covariances = self._entries(f"{name}_covariance")
            torch._foreach_lerp_(covariances, _unstacked(blocks @ blocks.mT, like=covariances), 1 - decay)

    def refresh(self) -> None:
        """One round of orthogonal iteration on each side. The momentum follows into the new bases."""
        precise, means = Bases(self._states), self._entries("exp_avg")
        momenta = precise.rotate(means, back=True)
        for name, old in precise._bases.items():
            precise._bases[name] = new = _iterated(precise._blocks(f"{name}_covariance"), old)
            stored = self._entries(f"{name}_basis")
            copy_(stored, _unstacked(new, like=stored))
        copy_(means, precise.rotate(momenta))

    def _entries(self, key: str) -> list[Tensor]:
        return [state[key] for state in self._states]

    def _stacked(self, tensors: list[Tensor]) -> Tensor:
        """[parameter, row, column]"""
        stack = whole(tensors[0])[None] if len(tensors) == 1 else torch.stack([whole(tensor) for tensor in tensors])
        return stack.to(self._dtype).flatten(2)

    def _blocks(self, key: str) -> Tensor:
        """[parameter, block, row, column]"""
        stack = self._stacked(self._entries(key))
        return _row_blocks(stack, stack)


def _iterated(covariances: Tensor, bases: Tensor) -> Tensor:
    """The orthogonal factor of (C + damping · mean(diag C) · I) Q.

    Damping keeps the product of full rank, so rounding never chooses a direction. The columns are not sorted, since
    a swap would not be continuous in C.
    """
    means = covariances.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
    normalized = covariances / means.clamp(min=torch.finfo(means.dtype).tiny)  # C = 0 leaves Q as it is
    return torch.linalg.qr((normalized @ bases).add_(bases, alpha=_DAMPING)).Q


def _row_blocks(matrices: Tensor, basis: Tensor) -> Tensor:
    return matrices.unflatten(1, (-1, basis.shape[-1]))


def _unstacked(stack: Tensor, like: list[Tensor]) -> list[Tensor]:
    parts = stack.to(like[0].dtype).reshape(len(like), *like[0].shape).unbind()
    return [sharded_like(model, part) for model, part in zip(like, parts, strict=True)]
