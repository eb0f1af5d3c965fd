"""The SOAP baseline, from pytorch_optimizer, under the argument names of our optimizers."""

from typing import Any

from torch.optim.optimizer import ParamsT

from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.float32_steps import Float32Steps
from hf_sgdhess.optim.validation import check_groups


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
        lr: float,
        betas: tuple[float, float] = (0.95, 0.99),
        eps: float = 1e-8,
        weight_decay: float = 0,
        *,
        refresh_interval: int = 10,
        max_side: int = 1024,
    ) -> None:
        adam = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay}
        options = {**adam, "refresh_interval": refresh_interval, "max_side": max_side}
        check_groups([options], options, ())
        rotation = {"precondition_frequency": refresh_interval, "max_precondition_dim": max_side}
        super().__init__(params, library_class("SOAP"), **adam, **rotation)
