"""The orthogonal factor Q of a QR decomposition, for a stack of matrices on any device."""

import torch
from torch import Tensor

from hf_sgdhess.optim.collectives import Coroutine, Ranks, summed

_SHIFT = 1e-12  # keeps a Gram matrix positive definite through rounding


def cholesky_q(matrices: Tensor, ranks: Ranks | None = None) -> Coroutine[Tensor]:
    """Q for an R with a positive diagonal. The rows may be divided among `ranks`.

    Unlike `torch.linalg.qr`, every operation here is batched on CUDA. The Gram matrix squares the condition number,
    so it is taken in float64, and a second pass removes the error of the first.
    """
    columns = _off_mps(matrices).double()
    for _ in range(2):
        gram = yield from summed(columns.mT @ columns, ranks)
        gram.diagonal(dim1=-2, dim2=-1).mul_(1 + _SHIFT)
        lower = torch.linalg.cholesky_ex(gram).L  # `cholesky` would wait for the device, to check for errors
        columns = torch.linalg.solve_triangular(lower.mT, columns, upper=True, left=False)
    return columns.to(matrices.dtype).to(matrices.device)


def householder_q(matrices: Tensor) -> Tensor:
    """The same Q, up to rounding and the signs of its columns."""
    return torch.linalg.qr(_off_mps(matrices)).Q.to(matrices.device)


def _off_mps(tensor: Tensor) -> Tensor:
    """Apple's GPUs have no float64, and no QR in older versions of PyTorch."""
    return tensor.cpu() if tensor.is_mps else tensor
