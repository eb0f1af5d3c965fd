"""SOAPHess written out slowly in numpy: the momentum unrotated, full bases, and Gram-Schmidt in place of QR."""

import numpy as np


def orthonormal(matrix):
    columns = np.zeros_like(matrix)
    for index, column in enumerate(matrix.T):
        for _ in range(2):
            column = column - columns @ (columns.T @ column)
        columns[:, index] = column / np.linalg.norm(column)
    return columns


class Side:
    def __init__(self, length, other, max_side):
        self.is_rotated = length <= max_side and length <= 16 * other
        halves = length > 512 and length > 2 * other and length % 2 == 0
        self.blocks = [slice(0, length // 2), slice(length // 2, length)] if halves else [slice(0, length)]
        self.covariance, self.basis = np.zeros((length, length)), np.eye(length)

    def refresh(self):
        for block in self.blocks if self.is_rotated else []:
            covariance = self.covariance[block, block]
            if covariance.any():
                damped = covariance + 1e-4 * covariance.diagonal().mean() * np.eye(len(covariance))
                self.basis[block, block] = orthonormal(damped @ self.basis[block, block])


class Twin:
    """The rule for one parameter."""

    def __init__(self, shape, betas=(0.95, 0.99), eps=1e-8, weight_decay=0, refresh_interval=10, max_side=1024):
        rows, columns = shape[0], int(np.prod(shape[1:]))
        limit = max_side if len(shape) > 1 else 0
        self.left, self.right = Side(rows, columns, limit), Side(columns, rows, limit)
        self.mean, self.square, self.count = np.zeros((rows, columns)), np.zeros((rows, columns)), 0
        self.betas, self.eps, self.weight_decay, self.refresh_interval = betas, eps, weight_decay, refresh_interval

    def step(self, x, u, lr):
        """The weights after a step on the corrected gradient u."""
        self.count += 1
        (beta1, beta2), left, right = self.betas, self.left.basis, self.right.basis
        u = u.reshape(self.mean.shape)
        self.mean = beta1 * self.mean + (1 - beta1) * u
        self.square = beta2 * self.square + (1 - beta2) * (left.T @ u @ right) ** 2
        mean, square = self.mean / (1 - beta1**self.count), self.square / (1 - beta2**self.count)
        direction = left @ (left.T @ mean @ right / (np.sqrt(square) + self.eps)) @ right.T

        interval = self.refresh_interval if self.count > 20 else 1
        stride = -(-interval // 2)  # the covariances take two samples between refreshes
        for side, product in ((self.left, u @ u.T), (self.right, u.T @ u)):
            if self.count % stride == 0:
                side.covariance = 0.97**stride * side.covariance + (1 - 0.97**stride) * product
            if self.count % interval == 0:
                side.refresh()
        return x - lr * (direction.reshape(x.shape) + self.weight_decay * x)
