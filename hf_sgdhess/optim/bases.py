"""The eigenbases in which `SOAPHess` steps: one for the rows of a weight matrix and one for its columns."""

from typing import Any

import torch
from torch import Tensor

from hf_sgdhess.curvature.tensors import sharded_like, whole, working_dtype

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


def has_bases(state: dict[str, Any]) -> bool:
    return "left_basis" in state or "right_basis" in state


class Bases:
    """One parameter's bases, for the length of one step. Products are taken in `dtype`, by default the state's."""

    def __init__(self, state: dict[str, Any], dtype: torch.dtype | None = None) -> None:
        self._state = state
        self._dtype = dtype or state["exp_avg"].dtype
        self._bases = {name: whole(state[key].to(self._dtype)) for name in _SIDES if (key := f"{name}_basis") in state}

    def rotate(self, tensor: Tensor, *, back: bool = False) -> Tensor:
        """Qₗᵀ X Qᵣ, or with `back` Qₗ X Qᵣᵀ."""
        matrix = self._as_matrix(tensor)
        for name, basis in self._bases.items():
            blocks = [block.T if back else block for block in _blocks(basis)]
            matrix = _times(matrix.T, blocks).T if name == "left" else _times(matrix, blocks)
        return sharded_like(tensor, matrix.to(tensor.dtype).reshape(tensor.shape))

    def observe(self, gradient: Tensor, decay: float) -> None:
        """L = decay·L + (1 − decay)·U Uᵀ, and R likewise."""
        matrix = self._as_matrix(gradient)
        for name in self._bases:
            covariance = self._state[f"{name}_covariance"]
            parts = (matrix if name == "left" else matrix.T).split(covariance.shape[1])
            products = _joined([part @ part.T for part in parts]).to(covariance.dtype)
            covariance.lerp_(sharded_like(covariance, products), 1 - decay)

    def refresh(self) -> None:
        """One round of orthogonal iteration on each side. The momentum follows into the new bases."""
        momentum = Bases(self._state).rotate(self._state["exp_avg"], back=True)
        for name in self._bases:
            covariance, basis = self._state[f"{name}_covariance"], self._state[f"{name}_basis"]
            pairs = zip(_blocks(whole(covariance)), _blocks(whole(basis)), strict=True)
            basis.copy_(sharded_like(basis, _joined([_iterated(*pair) for pair in pairs])))
        self._state["exp_avg"].copy_(Bases(self._state).rotate(momentum))

    def _as_matrix(self, tensor: Tensor) -> Tensor:
        return whole(tensor.to(self._dtype)).flatten(1)


def _iterated(covariance: Tensor, basis: Tensor) -> Tensor:
    """The orthogonal factor of (C + damping · mean(diag C) · I) Q.

    Damping keeps the product of full rank, so rounding never chooses a direction. The columns are not sorted, since
    a swap would not be continuous in C.
    """
    mean = covariance.diagonal().mean().clamp(min=torch.finfo(covariance.dtype).tiny)  # C = 0 leaves Q as it is
    return torch.linalg.qr(torch.addmm(basis, covariance / mean, basis, beta=_DAMPING)).Q


def _blocks(stacked: Tensor) -> list[Tensor]:
    return [stacked] if len(stacked) == stacked.shape[1] else list(stacked.split(stacked.shape[1]))


def _times(matrix: Tensor, blocks: list[Tensor]) -> Tensor:
    """The product with the matrix that has these blocks on its diagonal."""
    if len(blocks) == 1:
        return matrix @ blocks[0]
    return torch.cat([part @ block for part, block in zip(matrix.chunk(len(blocks), 1), blocks, strict=True)], 1)


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)
