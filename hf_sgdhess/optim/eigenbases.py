"""The rotations in which `SOAPHess` steps: one for the rows of a weight matrix and one for its columns.

Each class works on a stack of matrices of one shape, [matrix, row, column], and on this rank's shard of them.
"""

import torch
from torch import Tensor

from hf_sgdhess.optim.collectives import Cholesky, Coroutine, Ranks, Reshard, summed, summed_product
from hf_sgdhess.optim.matrix_layout import COLUMNS, ROWS, SIDES, block_prefixes, initial_directions
from hf_sgdhess.optim.stack import Stack, unstacked

# A rotated stack. Each key is the prefix of the moments that go with that block; "" has the matrices' own shape.
Blocks = dict[str, Tensor]

# Keeps the iterated matrix of full rank, so that rounding never chooses a direction. For the same reason the columns
# are never sorted: the bases must be continuous in the gradients, or they would depend on how a batch is split.
_DAMPING = 1e-4
_SHIFT = 1e-12  # keeps a Gram matrix positive definite through rounding


class _Side:
    """The basis Q of one side of each matrix, and the running mean that Q follows."""

    basis_key: str
    mean_key: str

    def __init__(self, name: str, stack: Stack) -> None:
        self._name = name
        self._stack = stack
        self._layout = stack.layout
        self._axis, self._other_axis = (ROWS, COLUMNS) if name == "left" else (COLUMNS, ROWS)
        self._ranks = stack.layout.ranks_along(self._axis)
        self.basis = self._load(self.basis_key)

    def _load(self, key: str) -> Tensor:
        return self._stack.load(f"{self._name}_{key}")

    def store_basis(self, basis: Tensor) -> None:
        self.basis = basis
        self._stack.store(f"{self._name}_{self.basis_key}", basis)

    def _add_to_mean(self, sample: Tensor, decay: float) -> None:
        means = self._stack.entries(f"{self._name}_{self.mean_key}")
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
        if iterated.is_cpu:  # there LAPACK gives the same factor in a third of the time
            factor, triangle = torch.linalg.qr(iterated)
            return factor.mul_(triangle.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2))
        return (yield from cholesky_q(iterated))

    def _with_whole_side(self, matrices: Tensor) -> Coroutine[Tensor]:
        """If this side is divided among the ranks, divide the other one instead."""
        if self._ranks is None:
            return matrices
        return (yield Reshard(self._ranks, matrices, self._axis, self._other_axis, self._layout.shape[self._axis]))


class LeadingDirections(_Side):
    """A thin Q that follows the covariance's leading eigenvectors, through Y, a running mean of G Gᵀ Q."""

    basis_key, mean_key = "leading_basis", "leading_product"

    def used_rows(self, gradients: Tensor) -> Tensor:
        """Return 1 for each row of Q that has a gradient on this rank, and 0 for the others."""
        used = gradients.new_zeros(len(gradients), self._layout.shape[self._axis], 1)
        self._own_rows(used).copy_(self._side_first(gradients).any(-1, keepdim=True))
        return used

    def start(self, used: Tensor) -> Coroutine[None]:
        """Until a matrix has had a gradient, confine its pseudo-random Q to the rows that have one now.

        No refresh mixes in a row whose gradient has always been zero, so such a row never moves. If there are more
        directions than used rows, each spare one is a single unused row.
        """
        length, rank = self._layout.shape[self._axis], self.basis.shape[-1]
        ranks = self._ranks or self._layout.ranks_along(self._other_axis)
        has_begun = self._load(self.mean_key).any((-2, -1), keepdim=True)
        used, has_begun = ((yield from summed(torch.cat([used, has_begun], -2), ranks)) > 0).split([length, 1], -2)
        count, columns = used.sum(-2, keepdim=True), torch.arange(rank, device=used.device)
        random = initial_directions(length, rank).to(self.basis) * (columns < count)
        spare = columns == count + (~used).cumsum(-2) - 1
        first = yield from cholesky_q(torch.where(used, random, spare))
        self.store_basis(torch.where(has_begun, self.basis, self._own_rows(first)))

    def observe(self, gradients: Tensor, coordinates: Tensor, decay: float) -> Coroutine[None]:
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
    """Both sides of one stack, for the length of one step."""

    def __init__(self, stack: Stack) -> None:
        self._stack = stack
        self._whole = [WholeBasis(name, stack) for name in SIDES if f"{name}_basis" in stack]
        leading = [name for name in SIDES if f"{name}_leading_basis" in stack]
        self._leading = {f"{name}_": LeadingDirections(name, stack) for name in leading}
        self._sides: list[WholeBasis | LeadingDirections] = [*self._whole, *self._leading.values()]

    def coordinates(self, matrices: Tensor) -> Coroutine[Blocks]:
        """Return the coordinates along each side's leading directions."""
        found = {}
        for key, side in self._leading.items():
            found[key] = yield from side.coordinates(matrices)
        return found

    def rotate(self, matrices: Tensor, decay: float | None = None) -> Coroutine[Blocks]:
        """Return the blocks of the rotated matrices, which it may overwrite.

        With L and R the leading directions of the rows and columns, and L⊥ = I − L Lᵀ, they are Lᵀ G R, Lᵀ G R⊥,
        L⊥ G R and L⊥ G R⊥. Only the last is large, and it is G minus one product of low rank.

        Args:
            matrices: The stack.
            decay: If given, the matrices are also added to the running means that the bases follow.
        """
        if decay is not None:
            for whole in self._whole:
                yield from whole.observe(matrices, decay)
        for whole in self._whole:
            matrices = yield from whole.rotated(matrices)
        blocks = yield from self.coordinates(matrices)
        if decay is not None:
            for key, side in self._leading.items():  # rotating the other side has not changed this one's covariance
                yield from side.observe(matrices, blocks[key], decay)
        removed = dict(blocks)
        if len(self._leading) == 2:
            left, right = self._leading.values()
            both = yield from right.coordinates(blocks["left_"])
            blocks["left_right_"] = both
            blocks["left_"] = blocks["left_"].baddbmm(both, right.basis.mT, alpha=-1)
            blocks["right_"].baddbmm_(left.basis, both, alpha=-1)
        return blocks | {"": self._add_(matrices, removed, -1)}

    def rotate_back(self, blocks: Blocks) -> Coroutine[Tensor]:
        """The transpose of `rotate`, and so its inverse. It overwrites the blocks."""
        thin = {}
        for key, excess in (yield from self.coordinates(blocks[""])).items():
            thin[key] = blocks[key] - excess
        if len(self._leading) == 2:
            left, right = self._leading.values()
            both = blocks["left_right_"]
            both -= yield from right.coordinates(thin["left_"])
            both -= yield from left.coordinates(blocks["right_"])
            thin["right_"].baddbmm_(left.basis, both)
        matrices = self._add_(blocks[""], thin, 1)
        for whole in self._whole:
            matrices = yield from whole.rotated(matrices, back=True)
        return matrices

    def _add_(self, matrices: Tensor, coordinates: Blocks, sign: int) -> Tensor:
        """Add or subtract what the coordinates stand for, in one pass."""
        pairs = [
            (side.basis, coordinates[key]) if key == "left_" else (coordinates[key], side.basis.mT)
            for key, side in self._leading.items()
        ]
        if not pairs:
            return matrices
        tall, wide = pairs[0] if len(pairs) == 1 else map(torch.cat, zip(*pairs, strict=True), (-1, -2))
        return matrices.baddbmm_(tall, wide, alpha=sign)

    def start(self, gradients: list[Tensor]) -> Coroutine[None]:
        """Choose the first leading directions. A whole basis starts as the identity, whatever the gradient."""
        matrices = self._stack.copied(gradients)
        sides = [(side, side.used_rows(matrices)) for side in self._leading.values()]
        del matrices  # all stacks wait together for a factorization, and would hold a copy of the whole gradient
        for side, used in sides:
            yield from side.start(used)

    def refresh(self, betas: tuple[float, float]) -> Coroutine[None]:
        """One round of orthogonal iteration on each side. The momentum is carried into the new bases.

        That of a matrix with leading directions on both sides stays as it is. Carrying it would cost most of a step,
        and few directions, which are never sorted, change too little for that to lower the loss.

        Args:
            betas: The decay rates of the two moments.
        """
        bases = []
        for side in self._sides:  # first, so that no copy of the momentum waits for a factorization
            bases.append((yield from side.next_basis()))
        carries = len(self._leading) < 2
        if carries:
            names = {key: key + "exp_avg" for key in block_prefixes(self._stack.states[0])}
            blocks = {key: self._stack.copied(self._stack.entries(name)) for key, name in names.items()}
            momenta = yield from self.rotate_back(blocks)
            del blocks
        for side, basis in zip(self._sides, bases, strict=True):
            side.store_basis(basis)
        if carries:
            for key, block in (yield from self.rotate(momenta)).items():
                self._stack.store(names[key], block)
                self._cover_momentum(key + "exp_avg_sq", block, betas)

    def _cover_momentum(self, name: str, momenta: Tensor, betas: tuple[float, float]) -> None:
        """Raise the second moments to at least the momentum's squares, which it overwrites.

        They were measured in the old bases. Gradients of low rank leave most of them at almost zero, and momentum that
        is carried there would take a step without a bound.
        """
        step = self._stack.step
        least = momenta.square_().mul_((1 - betas[1] ** step) / (1 - betas[0] ** step) ** 2)
        squares = self._stack.entries(name)
        torch._foreach_maximum_(squares, unstacked(least, like=squares))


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


def _divided(mean: Tensor, scale: Tensor) -> Tensor:
    """A mean of zero stays zero, so its basis stays as it is."""
    return mean / scale.clamp(min=torch.finfo(scale.dtype).tiny)
