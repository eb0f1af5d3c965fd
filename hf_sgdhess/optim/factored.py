"""Adam's update with one second moment for each row and one for each column, in place of one for each entry.

Adafactor (Shazeer and Stern, arXiv 1804.04235) takes both means from the same squares. Where a quiet row meets a quiet
column, their product can then be far below the entry's own square, and the step has no bound. Here the columns' means
are taken after each row has been divided by its size, so a step is bounded as Adam's is.
"""

import torch
from torch import Tensor

from hf_sgdhess.arithmetic.tensors import copy_
from hf_sgdhess.optim.base import Group
from hf_sgdhess.optim.collectives import Coroutine, summed
from hf_sgdhess.optim.matrix_layout import COLUMNS, ROWS
from hf_sgdhess.optim.stack import Stack, unstacked

_CACHED_ENTRIES = 2**17


def factored_step_(gradients: Tensor, stack: Stack, group: Group, share_of_gradient: float) -> Coroutine[None]:
    """Update the moments, and overwrite the gradients with the step.

    Args:
        gradients: The large block of the rotated gradients, as [matrix, row, column].
        stack: The state of these matrices.
        group: Their options.
        share_of_gradient: γ, the share of the newest gradient in the step's numerator.
    """
    beta1, beta2 = map(float, group["betas"])
    eps = float(group["eps"])
    height, width = stack.layout.shape[-2:]
    row_ranks = stack.layout.ranks_along(ROWS)
    column_ranks = stack.layout.ranks_along(COLUMNS)

    means = stack.entries("exp_avg")
    parts = unstacked(gradients, like=means)
    torch._foreach_lerp_(means, parts, 1 - beta1)

    sums = yield from summed(_sums_of_squares(gradients, COLUMNS), column_ranks)
    rows = _updated(stack, "row_squares", sums.div_(width), beta2) / (1 - beta2**stack.step)
    row_scales = rows.sqrt().add_(eps).reciprocal_()
    gradients.mul_(row_scales)

    sums = torch.cat([_sums_of_squares(gradients, ROWS), rows.sum(ROWS, keepdim=True)], COLUMNS)
    sums = (yield from summed(sums, row_ranks)).div_(height)
    columns = _updated(stack, "column_squares", sums[..., :-1], beta2)
    total = yield from summed(columns.sum(COLUMNS, keepdim=True), column_ranks)
    profile = (columns / total.clamp_(min=torch.finfo(total.dtype).tiny)).mul_(width).sqrt_()
    # A column whose gradients are far below eps takes short steps, as in Adam.
    size = sums[..., -1:].sqrt()
    column_scales = (size + eps) / profile.mul_(size).add_(eps)

    of_mean = (1 - share_of_gradient) / (1 - beta1**stack.step)
    if share_of_gradient:
        axes = len(stack.layout.shape) - 1  # a convolution's columns have several more
        shape = means[0].shape[:axes] + (1,) * (means[0].ndim - axes)
        scales = row_scales.reshape(len(means), *shape).unbind()
        torch._foreach_addcmul_(parts, means, scales, of_mean / share_of_gradient)
    else:
        copy_(parts, means)
        gradients.mul_(row_scales)
    gradients.mul_(column_scales.mul_(-float(group["lr"]) * (share_of_gradient or of_mean)))


def _updated(stack: Stack, name: str, sample: Tensor, decay: float) -> Tensor:
    """Add the sample to a running mean of the state, and return the new mean."""
    mean = stack.load(name).lerp(sample, 1 - decay)
    stack.store(name, mean)
    return mean


def _sums_of_squares(matrices: Tensor, axis: int) -> Tensor:
    if axis == COLUMNS or not matrices.is_cpu:
        return torch.linalg.vector_norm(matrices, dim=axis, keepdim=True).square_()
    # On a CPU that kernel is ten times slower across the rows than squaring slices that stay in the cache.
    rows = max(1, _CACHED_ENTRIES // max(1, len(matrices) * matrices.shape[COLUMNS]))
    sums = [part.square().sum(ROWS, keepdim=True) for part in matrices.split(rows, ROWS)]
    return torch.stack(sums).sum(0)
