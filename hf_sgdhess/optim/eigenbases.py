"""The rotations in which `SOAPHess` steps: one for the rows of a weight matrix and one for its columns.

Each class works on a stack of matrices of one shape, [matrix, row, column], and on this rank's shard of them.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from hf_sgdhess.arithmetic.tensors import copy_, local_part, working_dtype
from hf_sgdhess.optim.collectives import Cholesky, Coroutine, Ranks, Reshard, summed, summed_product
from hf_sgdhess.optim.matrix_layout import COLUMNS, ROWS, SIDES, MatrixLayout, block_prefixes, initial_directions

# A rotated stack. Each key is the prefix of the moments that go with that block; "" has the matrices' own shape.
Blocks = dict[str, Tensor]
States = list[dict[str, Any]]

# Keeps the iterated matrix of full rank, so that rounding never chooses a direction. For the same reason the columns
# are never sorted: the bases must be continuous in the gradients, or they would depend on how a batch is split.
_DAMPING = 1e-4
_SHIFT = 1e-12  # keeps a Gram matrix positive definite through rounding


class _Side:
    """The basis Q of one side of each matrix, and the running mean that Q follows."""

    basis_key: str
    mean_key: str

    def __init__(self, name: str, states: States, layout: MatrixLayout) -> None:
        self._name, self._states, self._layout = name, states, layout
        self._axis, self._other_axis = (ROWS, COLUMNS) if name == "left" else (COLUMNS, ROWS)
        self._ranks = layout.ranks_along(self._axis)
        self.basis = self._load(self.basis_key)

    def _entries(self, key: str) -> list[Tensor]:
        return [local_part(state[f"{self._name}_{key}"]) for state in self._states]

    def _load(self, key: str) -> Tensor:
        entries = self._entries(key)
        return (entries[0][None] if len(entries) == 1 else torch.stack(entries)).flatten(0, -3)

    def store_basis(self, basis: Tensor) -> None:
        self.basis, entries = basis, self._entries(self.basis_key)
        copy_(entries, unstacked(basis, like=entries))

    def _add_to_mean(self, sample: Tensor, decay: float) -> None:
        means = self._entries(self.mean_key)
        torch._foreach_lerp_(means, unstacked(sample, like=means), 1 - decay)

    def _side_first(self, matrices: Tensor) -> Tensor:
        return matrices if self._axis == ROWS else matrices.mT


class WholeBasis(_Side):
    """A square Q that follows the eigenvectors of the covariance C, a running mean of G Gᵀ."""

    basis_key, mean_key = "basis", "covariance"

    def rotated(self, matrices: Tensor, back: bool = False) -> Coroutine[Tensor]:
        """Return Qᵀ G, or with `back` Q G."""
        complete, basis = (yield from self._with_whole_side(matrices)), self.basis.mT if back else self.basis
        rotated = basis.mT @ complete if self._axis == ROWS else complete @ basis
        if self._ranks is None:
            return rotated
        return (yield Reshard(self._ranks, rotated, self._other_axis, self._axis, matrices.shape[self._other_axis]))

    def observe(self, gradients: Tensor, decay: float) -> Coroutine[None]:
        matrices = self._side_first((yield from self._with_whole_side(gradients)))
        ranks = self._ranks or self._layout.ranks_along(self._other_axis)
        self._add_to_mean((yield from summed_product(matrices, matrices.mT, ranks)), decay)

    def next_basis(self) -> Coroutine[Tensor]:
        """Return the orthogonal factor of (C / mean(diag C) + damping · I) Q."""
        covariance, basis = self._load(self.mean_key), self.basis
        scale = covariance.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
        iterated = (_divided(covariance, scale) @ basis).add_(basis, alpha=_DAMPING)
        return (yield from cholesky_q(iterated))

    def _with_whole_side(self, matrices: Tensor) -> Coroutine[Tensor]:
        """If this side is divided among the ranks, divide the other one instead."""
        if self._ranks is None:
            return matrices
        return (yield Reshard(self._ranks, matrices, self._axis, self._other_axis, self._layout.shape[self._axis]))


class LeadingDirections(_Side):
    """A thin Q that follows the covariance's leading eigenvectors, through Y, a running mean of G Gᵀ Q."""

    basis_key, mean_key = "leading_basis", "leading_product"

    def start(self, gradients: Tensor) -> Coroutine[None]:
        """Until a matrix has had a gradient, confine its pseudo-random Q to the rows that have one now.

        No refresh mixes in a row whose gradient has always been zero, so such a row never moves. If there are more
        directions than used rows, each spare one is a single unused row.
        """
        length, rank = self._layout.shape[self._axis], self.basis.shape[-1]
        ranks = self._ranks or self._layout.ranks_along(self._other_axis)
        used = gradients.new_zeros(len(gradients), length, 1)
        self._own_rows(used).copy_(self._side_first(gradients).any(-1, keepdim=True))
        has_begun = self._load(self.mean_key).any((-2, -1), keepdim=True)
        used, has_begun = ((yield from summed(torch.cat([used, has_begun], -2), ranks)) > 0).split([length, 1], -2)
        count, columns = used.sum(-2, keepdim=True), torch.arange(rank, device=used.device)
        random = initial_directions(length, rank).to(gradients) * (columns < count)
        spare = columns == count + (~used).cumsum(-2) - 1
        first = yield from cholesky_q(torch.where(used, random, spare))
        self.store_basis(torch.where(has_begun, self.basis, self._own_rows(first)))

    def observe(self, gradients: Tensor, decay: float) -> Coroutine[None]:
        coordinates = yield from self.coordinates(gradients)
        factors = (self._side_first(gradients), self._side_first(coordinates).mT)
        self._add_to_mean((yield from summed_product(*factors, self._layout.ranks_along(self._other_axis))), decay)

    def next_basis(self) -> Coroutine[Tensor]:
        """Return the orthogonal factor of Y / mean(diag QᵀY) + damping · Q."""
        product = self._load(self.mean_key)
        trace = yield from summed((self.basis * product).sum((-2, -1), keepdim=True), self._ranks)
        iterated = _divided(product, trace.abs() / product.shape[-1]).add_(self.basis, alpha=_DAMPING)
        return (yield from cholesky_q(iterated, self._ranks))

    def _own_rows(self, matrices: Tensor) -> Tensor:
        if self._ranks is None:
            return matrices
        return matrices.split(self._ranks.shard_lengths(matrices.shape[-2]), -2)[self._ranks.group.rank()]

    def coordinates(self, matrices: Tensor) -> Coroutine[Tensor]:
        """Return Qᵀ G for the rows, and G Q for the columns."""
        factors = (self.basis.mT, matrices) if self._axis == ROWS else (matrices, self.basis)
        return (yield from summed_product(*factors, self._ranks))


class Eigenbases:
    """Both sides of one stack, for the length of one step.

    Args:
        states: The optimizer's state for each parameter of the stack.
        layout: How each of those parameters is read as matrices.
    """

    def __init__(self, states: States, layout: MatrixLayout) -> None:
        self._states, self._layout = states, layout
        self._whole = [WholeBasis(name, states, layout) for name in SIDES if f"{name}_basis" in states[0]]
        leading = [name for name in SIDES if f"{name}_leading_basis" in states[0]]
        self._leading = {f"{name}_": LeadingDirections(name, states, layout) for name in leading}
        self._sides: list[WholeBasis | LeadingDirections] = [*self._whole, *self._leading.values()]

    @property
    def has_whole_basis(self) -> bool:
        return bool(self._whole)

    def stacked(self, tensors: Sequence[Tensor]) -> Tensor:
        """One tensor for each parameter, as [matrix, row, column] in at least float32. A single one is not copied."""
        stack = (tensors[0][None] if len(tensors) == 1 else torch.stack(list(tensors))).to(working_dtype(tensors[0]))
        return stack.flatten(0, 1) if len(self._layout.shape) == 3 else stack.flatten(2)

    def coordinates(self, matrices: Tensor) -> Coroutine[Blocks]:
        """Return the coordinates along each side's leading directions."""
        found = {}
        for key, side in self._leading.items():
            found[key] = yield from side.coordinates(matrices)
        return found

    def rotate(self, matrices: Tensor, may_overwrite: bool) -> Coroutine[Blocks]:
        """Return the blocks of the rotated matrices.

        With L and R the leading directions of the rows and columns, and L⊥ = I − L Lᵀ, they are Lᵀ G R, Lᵀ G R⊥,
        L⊥ G R and L⊥ G R⊥. Only the last is large, and it is G minus one product of low rank.
        """
        for side in self._whole:
            matrices, may_overwrite = (yield from side.rotated(matrices)), True
        blocks = yield from self.coordinates(matrices)
        removed = dict(blocks)
        if len(self._leading) == 2:
            left, right = self._leading.values()
            blocks["left_right_"] = both = yield from right.coordinates(blocks["left_"])
            blocks["left_"] = blocks["left_"].baddbmm(both, right.basis.mT, alpha=-1)
            blocks["right_"].baddbmm_(left.basis, both, alpha=-1)
        return blocks | {"": self._minus(matrices, removed, may_overwrite)}

    def rotate_back(self, blocks: Blocks, before: Blocks | None = None) -> Coroutine[Tensor]:
        """The inverse of `rotate`. It overwrites the large block.

        That block may have been added to other matrices, whose `coordinates` were `before`. The result then has them
        added too, so a step can go straight onto the weights.
        """
        excess = yield from self.coordinates(blocks[""])
        for key, coordinates in excess.items():
            (coordinates if before is None else coordinates.sub_(before[key])).sub_(blocks[key])
        if len(self._leading) == 2:
            left, right = self._leading.values()
            both = (yield from right.coordinates(excess["left_"])) - (yield from left.coordinates(blocks["right_"]))
            excess["right_"].baddbmm_(left.basis, both.add_(blocks["left_right_"]), alpha=-1)
        matrices = self._minus(blocks[""], excess, may_overwrite=True)
        for side in self._whole:
            matrices = yield from side.rotated(matrices, back=True)
        return matrices

    def _minus(self, matrices: Tensor, coordinates: Blocks, may_overwrite: bool) -> Tensor:
        """Subtract what the coordinates stand for, in one pass."""
        pairs = [
            (side.basis, coordinates[key]) if key == "left_" else (coordinates[key], side.basis.mT)
            for key, side in self._leading.items()
        ]
        if not pairs:
            return matrices
        tall, wide = pairs[0] if len(pairs) == 1 else map(torch.cat, zip(*pairs, strict=True), (-1, -2))
        return matrices.baddbmm_(tall, wide, alpha=-1) if may_overwrite else matrices.baddbmm(tall, wide, alpha=-1)

    def start(self, gradients: Tensor) -> Coroutine[None]:
        """Choose the first leading directions. A whole basis starts as the identity, whatever the gradient."""
        for side in self._leading.values():
            yield from side.start(gradients)

    def observe(self, gradients: Tensor, decay: float) -> Coroutine[None]:
        """Add the gradients to the running means that the bases follow."""
        for side in self._sides:
            yield from side.observe(gradients, decay)

    def refresh(self) -> Coroutine[None]:
        """One round of orthogonal iteration on each side. The momentum is carried into the new bases."""
        bases = []
        for side in self._sides:  # first, so that no copy of the momentum waits for a factorization
            bases.append((yield from side.next_basis()))
        prefixes = block_prefixes(self._states[0])
        momenta = yield from self.rotate_back({key: self.stacked(self.moments(key + "exp_avg")) for key in prefixes})
        for side, basis in zip(self._sides, bases, strict=True):
            side.store_basis(basis)
        for key, block in (yield from self.rotate(momenta, may_overwrite=True)).items():
            means = self.moments(key + "exp_avg")
            if len(means) > 1 or block.data_ptr() != means[0].data_ptr():  # or else it was rotated in place
                copy_(means, unstacked(block, like=means))

    def moments(self, key: str) -> list[Tensor]:
        return [local_part(state[key]) for state in self._states]


def cholesky_q(matrices: Tensor, ranks: Ranks | None = None) -> Coroutine[Tensor]:
    """Return Q of a QR decomposition whose R has a positive diagonal. The rows may be divided among `ranks`.

    Unlike `torch.linalg.qr`, every operation here is batched on CUDA. The Gram matrix squares the condition number,
    so it is taken in float64, and a second pass removes the error of the first.
    """
    columns = (matrices.cpu() if matrices.is_mps else matrices).double()  # Apple's GPUs have no float64
    for _ in range(2):
        gram = yield from summed(columns.mT @ columns, ranks)
        gram.diagonal(dim1=-2, dim2=-1).mul_(1 + _SHIFT)
        lower = yield Cholesky(gram)
        columns = torch.linalg.solve_triangular(lower.mT, columns, upper=True, left=False)
    return columns.to(matrices.dtype).to(matrices.device)


def unstacked(stack: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    """One tensor for each of `like`, of its shape. They are views of a contiguous stack."""
    return list(stack.reshape(len(like), *like[0].shape).unbind())


def _divided(mean: Tensor, scale: Tensor) -> Tensor:
    """A mean of zero stays zero, so its basis stays as it is."""
    return mean / scale.clamp(min=torch.finfo(scale.dtype).tiny)
