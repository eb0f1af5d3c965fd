"""Cross-entropy with class indices. The logits are often the largest tensor, so each pass over them counts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hf_sgdhess.curvature.rules.base import BoundRule, Operands, Phase, Rule, widen


@dataclass
class CrossEntropy(Rule):
    """The loss of each row of logits. The labels are a column of valid indices."""

    smoothing: float

    def _expected(self, values: Tensor, labels: Tensor) -> Tensor:
        """The mean of each row under the smoothed label distribution."""
        picked = values.gather(1, labels).squeeze(1)
        return picked.lerp(values.mean(1), self.smoothing) if self.smoothing else picked

    def plain(self, *inputs: Any) -> Tensor:
        logits, labels = inputs
        return -self._expected(logits.log_softmax(1), labels)

    def forward(self, *inputs: Any) -> Operands:
        logits, labels = inputs
        log_probabilities = logits.log_softmax(1)
        return -self._expected(log_probabilities, labels), log_probabilities.exp_()

    def gradient(self, grad: Tensor, saved: Operands, wanted: Sequence[bool]) -> Operands:
        _, labels, probabilities = saved
        column = grad[:, None]
        result = probabilities * column
        if self.smoothing:
            result.sub_(column, alpha=self.smoothing / result.shape[1])
        return result.scatter_add_(1, labels, column * (self.smoothing - 1)), None

    def curvature(self, grad: Tensor, saved: Operands, tangents: Operands, wanted: Sequence[bool]) -> Operands:
        _, labels, probabilities = saved
        a = tangents[0]
        dy = (probabilities * a).sum(1) - self._expected(a, labels) if wanted[0] else None
        return dy, torch._softmax_backward_data(a, probabilities, 1, a.dtype).mul_(grad[:, None]), None


def cross_entropy(
    input: Tensor,
    target: Tensor,
    weight: Tensor | None = None,
    size_average: bool | None = None,
    ignore_index: int = -100,
    reduce: bool | None = None,
    reduction: str = "mean",
    label_smoothing: float = 0.0,
) -> Callable[[Phase], Tensor] | None:
    if weight is not None or size_average is not None or reduce is not None:
        return None
    if input.dim() != 2 or target.shape != input.shape[:1] or target.dtype != torch.int64:
        return None
    if reduction not in ("none", "sum", "mean") or not 0 <= label_smoothing <= 1:
        return None
    logits = widen(input) if torch.is_autocast_enabled(input.device.type) else input
    if logits.dtype not in (torch.float32, torch.float64):
        return None

    def run(phase: Phase) -> Tensor:
        ignored = target == ignore_index
        labels = target.masked_fill(ignored, 0)[:, None]
        losses = BoundRule(CrossEntropy(label_smoothing), (logits, labels))(phase).masked_fill(ignored, 0)
        if reduction == "none":
            return losses
        total = losses.sum()
        node: Any = total.grad_fn
        node.metadata["ignore_index"] = ignore_index  # loss weighting reads it, as from PyTorch's own node
        return total if reduction == "sum" else total / (~ignored).sum()

    return run
