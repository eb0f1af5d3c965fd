"""The schedule of the paper's Theorem 1."""

from torch import Tensor
from torch.optim.lr_scheduler import LRScheduler

from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.integrations import unwrap_optimizer
from hf_sgdhess.optim.sgdhess import SGDHess
from hf_sgdhess.optim.validation import POSITIVE


class CubeRootSchedule(LRScheduler):
    """The schedule of the paper's Theorem 1, for learning rate, momentum and dampening.

        η_t = lr / t^(1/3)
        momentum = dampening = 1 − min(1, 2 · alpha_scale · η_{t−1} · η_t)

    Step it after each optimizer step.

    Args:
        optimizer: An `SGDHess` whose groups have one learning rate.
        alpha_scale: The K of the paper's Theorem 1.
        last_epoch: The index of the last step, as for any scheduler.

    >>> import torch
    >>> optimizer = SGDHess([torch.ones(2, requires_grad=True)], lr=0.1, max_momentum_norm=1.0)
    >>> schedule = CubeRootSchedule(optimizer, alpha_scale=5.0)
    >>> round(optimizer.param_groups[0]["momentum"], 6)
    0.9
    """

    def __init__(self, optimizer: SGDHess, alpha_scale: float, last_epoch: int = -1) -> None:
        if not isinstance(unwrap_optimizer(optimizer), SGDHess):
            raise UsageError(f"CubeRootSchedule is a schedule for SGDHess, got {type(optimizer).__name__}.")
        POSITIVE.checked("alpha_scale", alpha_scale)
        rates = {float(group.get("initial_lr", group["lr"])) for group in optimizer.param_groups}
        if len(rates) > 1:
            raise UsageError(
                "CubeRootSchedule derives the momentum from the learning rate. Give every group the same lr."
            )
        POSITIVE.checked("lr", rates.pop())
        self.alpha_scale = alpha_scale
        super().__init__(optimizer, last_epoch)

    def get_lr(self) -> list[float | Tensor]:
        return [self._lr_at(self.last_epoch + 1) for _ in self.base_lrs]

    def step(self, epoch: int | None = None) -> None:
        super().step(epoch)
        coming = self.last_epoch + 1
        alpha = min(1.0, 2 * self.alpha_scale * self._lr_at(max(coming - 1, 1)) * self._lr_at(coming))
        for group in self.optimizer.param_groups:
            group["momentum"] = group["dampening"] = 1 - alpha

    def _lr_at(self, step: int) -> float:
        return float(self.base_lrs[0]) / step ** (1 / 3)
