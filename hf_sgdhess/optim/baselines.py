"""The SOAP baseline, from pytorch_optimizer, under the argument names of our optimizers."""

from collections.abc import Callable
from typing import Any

import torch
from torch.optim.optimizer import ParamsT

from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.float32_steps import Float32Steps
from hf_sgdhess.optim.validation import (
    Betas,
    Count,
    LearningRate,
    NotNegative,
    PositiveCount,
    checked_options,
)


def library_class(name: str) -> Any:
    try:
        import pytorch_optimizer
    except ImportError as error:
        raise UsageError(
            f'{name} comes from pytorch_optimizer. Install it: pip install "pytorch_optimizer>=4.1".'
        ) from error
    return getattr(pytorch_optimizer, name)


class SOAP(Float32Steps):
    """pytorch_optimizer's, with the betas and the refresh interval of `SOAPHess`.

    A side longer than `max_side` is not rotated.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: LearningRate,
        betas: Betas = (0.95, 0.99),
        eps: NotNegative = 1e-8,
        weight_decay: NotNegative = 0,
        *,
        refresh_interval: PositiveCount = 10,
        max_side: Count = 1024,
    ) -> None:
        options = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay}
        options = checked_options(type(self), options | {"refresh_interval": refresh_interval, "max_side": max_side})
        rotation = {
            "precondition_frequency": options.pop("refresh_interval"),
            "max_precondition_dim": options.pop("max_side"),
        }
        super().__init__(params, library_class("SOAP"), **options, **rotation)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        for group in self.param_groups:
            group["lr"] = float(group["lr"])  # the library would scale a tensor in place
        return super().step(closure)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._inner = library_class("SOAP")([torch.zeros(1)], **self.defaults)  # its own pickles lose attributes
