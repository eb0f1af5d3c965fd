"""SOAPHess written out slowly in numpy: the momentum unrotated, each rotation one dense matrix, and Gram-Schmidt."""

import numpy as np
import torch

WHOLE_BASES = {"max_side": 1024, "rank": 0}


def orthonormal(matrix):
    columns = np.zeros_like(matrix)
    for index, column in enumerate(matrix.T):
        for _ in range(2):
            column = column - columns @ (columns.T @ column)
        columns[:, index] = column / np.linalg.norm(column)
    return columns


class Unrotated:
    def __init__(self, length):
        self.rotation = np.eye(length)

    def start(self, used):
        pass

    def observe(self, covariance, decay):
        pass

    def refresh(self):
        pass


class Whole(Unrotated):
    def __init__(self, length):
        self.covariance, self.basis = np.zeros((length, length)), np.eye(length)

    @property
    def rotation(self):
        return self.basis.T

    def observe(self, covariance, decay):
        self.covariance = decay * self.covariance + (1 - decay) * covariance

    def refresh(self):
        if self.covariance.any():
            damped = self.covariance + 1e-4 * self.covariance.diagonal().mean() * np.eye(len(self.basis))
            self.basis = orthonormal(damped @ self.basis)


class Leading:
    def __init__(self, length, rank):
        draws = torch.randn(length, rank, generator=torch.Generator().manual_seed(length), dtype=torch.float64)
        self.basis, self.product = orthonormal(draws.numpy()), np.zeros((length, rank))
        self.random = self.basis

    def start(self, used):
        """Random directions among the used rows, as many as fit. Unused rows fill the other places, one each."""
        random = (self.random * used[:, None])[:, : used.sum()]
        self.basis = orthonormal(np.hstack([random, np.eye(len(used))[:, ~used]])[:, : self.basis.shape[1]])

    @property
    def rotation(self):
        return np.vstack([self.basis.T, np.eye(len(self.basis)) - self.basis @ self.basis.T])

    def observe(self, covariance, decay):
        self.product = decay * self.product + (1 - decay) * covariance @ self.basis

    def refresh(self):
        if self.product.any():
            scale = (self.basis.T @ self.product).diagonal().mean()
            self.basis = orthonormal(self.product / scale + 1e-4 * self.basis)


def side(length, other, max_side, rank):
    if length <= min(max_side, 16 * other) or length <= rank:
        return Whole(length)
    return Leading(length, rank) if rank else Unrotated(length)


class Twin:
    """The rule for one parameter. With `lookahead`, that is the correction γ."""

    def __init__(
        self,
        shape,
        betas=(0.95, 0.99),
        eps=1e-8,
        weight_decay=0,
        refresh_interval=10,
        max_side=256,
        rank=16,
        lookahead=0,
        compact=True,
    ):
        rows, columns = shape[0], int(np.prod(shape[1:]))
        limits = (max_side, rank) if len(shape) > 1 else (0, 0)
        self.left, self.right = side(rows, columns, *limits), side(columns, rows, *limits)
        self.mean, self.square, self.count = np.zeros((rows, columns)), 0, 0
        self.betas, self.eps, self.weight_decay, self.refresh_interval = betas, eps, weight_decay, refresh_interval
        self.gamma = lookahead
        self.is_wide = isinstance(self.left, Leading) and isinstance(self.right, Leading)
        self.is_factored = self.is_wide and compact and min(rows, columns) > 64
        self.row_squares = self.column_squares = 0
        # The part of the rotated momentum that no unrotated one holds. A wide matrix gains some at each refresh, and
        # a release's bf16 rotations left some.
        self.stray = 0

    @classmethod
    def from_state(cls, state, **options):
        """Continues from an optimizer's state for one parameter. Only the next step counts, not its refresh."""
        twin = cls(state["exp_avg"].shape, max_side=0, rank=0, **options)
        for name in ("left", "right"):
            if (basis := state.get(f"{name}_basis")) is not None:
                getattr(twin, name).rotation = torch.block_diag(*basis.split(basis.shape[1])).numpy().T
            elif (basis := state.get(f"{name}_leading_basis")) is not None:
                setattr(twin, name, leading := Leading(*basis.shape))
                leading.basis = basis.numpy()

        def joined(moment):
            names = [[f"left_right_{moment}", f"left_{moment}"], [f"right_{moment}", moment]]
            rows = [
                [state[name].reshape(len(state[name]), -1).numpy() for name in row if name in state] for row in names
            ]
            return np.block([row for row in rows if row])

        twin.mean = twin.left.rotation.T @ joined("exp_avg") @ twin.right.rotation
        twin.stray = joined("exp_avg") - twin.left.rotation @ twin.mean @ twin.right.rotation.T
        twin.square, twin.count = joined("exp_avg_sq"), state["step"]
        return twin

    def step(self, x, u, lr):
        """The weights after a step on the corrected gradient u."""
        self.count += 1
        u = u.reshape(self.mean.shape)
        if self.count <= 3 and not self.mean.any():
            self.left.start(u.any(1))
            self.right.start(u.any(0))
        (beta1, beta2), left, right = self.betas, self.left.rotation, self.right.rotation
        self.mean = beta1 * self.mean + (1 - beta1) * u
        self.square = beta2 * self.square + (1 - beta2) * (left @ u @ right.T) ** 2
        self.stray = beta1 * self.stray
        mean = (left @ self.mean @ right.T + self.stray) / (1 - beta1**self.count)
        along = (1 - self.gamma) * mean + self.gamma * left @ u @ right.T
        denominator = np.sqrt(self.square / (1 - beta2**self.count)) + self.eps
        if self.is_factored:
            large = np.s_[-len(u) :, -len(u.T) :]
            denominator[large] = self.factored_denominator((left @ u @ right.T)[large])
        direction = left.T @ (along / denominator) @ right

        interval = self.refresh_interval if self.count > 20 else 1
        stride = -(-interval // 2)  # the covariances take two samples between refreshes
        for basis, covariance in ((self.left, u @ u.T), (self.right, u.T @ u)):
            if self.count % stride == 0:
                basis.observe(covariance, 0.97**stride)
            if self.count % interval == 0:
                basis.refresh()
        if self.is_wide:  # its rotated momentum stays as it was
            self.stray += left @ self.mean @ right.T - self.left.rotation @ self.mean @ self.right.rotation.T
        elif self.count % interval == 0 and {type(self.left), type(self.right)} != {Unrotated}:
            carried = self.left.rotation @ self.mean @ self.right.rotation.T / (1 - beta1**self.count)
            self.square = np.maximum(self.square, carried**2 * (1 - beta2**self.count))
        return x - lr * (direction.reshape(x.shape) + self.weight_decay * x)

    def factored_denominator(self, block):
        beta2 = self.betas[1]
        self.row_squares = beta2 * self.row_squares + (1 - beta2) * (block**2).mean(1)
        rows = self.row_squares / (1 - beta2**self.count)
        of_rows = np.sqrt(rows) + self.eps
        self.column_squares = beta2 * self.column_squares + (1 - beta2) * ((block.T / of_rows) ** 2).mean(1)
        columns = rows.mean() * self.column_squares / (self.column_squares.mean() or 1)
        return np.outer(of_rows, (np.sqrt(columns) + self.eps) / (np.sqrt(rows.mean()) + self.eps))
