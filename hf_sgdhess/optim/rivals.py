"""Muon and SOAP from `pytorch_optimizer`, as baselines with one rate and the argument names of our optimizers."""

from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.ranges import check_groups


def library_class(name: str) -> Any:
    try:
        import pytorch_optimizer
    except ImportError as error:
        raise UsageError(
            f'{name} comes from pytorch_optimizer. Install it: pip install "pytorch_optimizer>=4.1".'
        ) from error
    return getattr(pytorch_optimizer, name)


class _Borrowed(Optimizer):
    """Holds the groups and the state, on which the library's optimizer works."""

    def __init__(self, inner: Optimizer) -> None:
        self._inner = inner
        super().__init__(inner.param_groups, inner.defaults)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        # The library would count a skipped step, whose gradients have been cleared.
        if any(param.grad is not None for group in self.param_groups for param in group["params"]):
            self._inner.param_groups, self._inner.state = self.param_groups, self.state
            self._inner.step()
        return loss

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_inner": self._inner}


class Muon(_Borrowed):
    """Muon on the hidden matrices, and AdamW on `embeddings_and_heads` and on vectors.

    Muon's steps are scaled to the size of AdamW's, so one rate and one weight decay serve both.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        momentum: float = 0.95,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0,
        *,
        embeddings_and_heads: Collection[Tensor] = (),
    ) -> None:
        options = {"lr": lr, "momentum": momentum, "betas": betas, "eps": eps, "weight_decay": weight_decay}
        check_groups([options], options, ())
        outer = set(embeddings_and_heads)

        def is_hidden(param: Tensor) -> bool:
            return param.ndim > 1 and 1 < len(param) < param.numel() and param not in outer

        groups = [
            {**group, "params": [param for param in group["params"] if is_hidden(param) == hidden], "use_muon": hidden}
            for group in Optimizer(params, options).param_groups
            for hidden in (True, False)
        ]
        super().__init__(library_class("Muon")(groups, use_adjusted_lr=True, foreach=True))
        self.defaults.update(options)


class SOAP(_Borrowed):
    """With the betas and the refresh interval of `SOAPHess`. A side longer than `max_side` is not rotated."""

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
        super().__init__(library_class("SOAP")(params, **adam, **rotation))
