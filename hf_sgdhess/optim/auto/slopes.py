"""Measures the slopes of the loss that the rule needs, from a sample of the gradient and without an extra pass."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from hf_sgdhess.arithmetic.sampling import Sample
from hf_sgdhess.arithmetic.tensors import whole
from hf_sgdhess.optim.corrected import CorrectedOptimizer


class Slopes(NamedTuple):
    """Of one part of the model. g is the gradient before clipping, x₀ the first weights and d the last step."""

    way: float  # ⟨g, x − x₀⟩
    step: float  # ⟨g, d⟩
    clipped_size: float  # the root mean square of the clipped gradient's entries
    size: float  # that of g


class Measurement(NamedTuple):
    """Each part's `Slopes`, still on the device, and samples of the first point and of the present one, stacked."""

    numbers: Tensor
    points: Tensor

    def read(self) -> list[Slopes] | None:
        """Return None if the gradient is not finite."""
        rows = self.numbers.tolist()
        is_finite = all(math.isfinite(number) for row in rows for number in row)
        return [Slopes(*row) for row in rows] if is_finite else None


@torch.no_grad()
def measure(
    optimizer: Optimizer, parts: Sequence[Sequence[Tensor]], points: Tensor | None, clipped_by: Tensor | float
) -> Measurement:
    """Every rank must call it.

    Args:
        optimizer: The optimizer, before its step.
        parts: The parameters of each part.
        points: Those of the last measurement. None for the first measurement.
        clipped_by: The gradient's norm before clipping, divided by the limit.
    """
    params = [param for part in parts for param in part]
    sample = Sample(params)
    point = _point(optimizer, params, sample)
    gradient = sample.of([param.grad for param in params])
    clipping = whole(clipped_by).to(point) if isinstance(clipped_by, Tensor) else point.new_full((), clipped_by)
    clipping = clipping.clamp(min=1)
    if points is None or points.shape[1] != len(point):  # a loop may add a group of parameters
        points = point.expand(2, -1)
    points = points.to(point)
    terms = torch.cat([point - points, gradient[None]]) * (gradient * sample.weights)
    lengths = iter(sample.lengths)
    pieces = terms.split([sum(next(lengths) for _ in part) for part in parts], dim=1)
    rows = []
    for piece, part in zip(pieces, parts, strict=True):
        way, step, square = piece.sum(1)
        size = (square / sum(param.numel() for param in part)).sqrt()
        rows.append(torch.stack([clipping * way, clipping * step, size, clipping * size]))
    return Measurement(torch.stack(rows), torch.stack([points[0], point]))


def no_points(params: Sequence[Tensor]) -> Tensor:
    """Return zeros like a measurement's points. `torch.distributed.checkpoint` loads only into what a state has."""
    return torch.zeros_like(Sample(params).weights).repeat(2, 1)


def _point(optimizer: Optimizer, params: list[Tensor], sample: Sample) -> Tensor:
    """The weights without their rounding to 16 bits. The corrected gradient is the plain one at x + c·d."""
    point = sample.of(params)
    remainders = [optimizer.state.get(param, {}).get("remainder") for param in params]
    if any(remainder is not None for remainder in remainders):
        point += sample.of(remainders)
    for move in optimizer.shift() if isinstance(optimizer, CorrectedOptimizer) else ():
        directions = dict(zip(move.params, move.directions, strict=True))
        point += move.factor * sample.of([directions.get(param) for param in params])
    return point
