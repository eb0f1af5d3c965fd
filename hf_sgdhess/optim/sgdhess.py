"""Algorithm 1, in the units of torch.optim.SGD."""

from collections.abc import Sequence

from torch.optim.optimizer import ParamsT

from hf_sgdhess.curvature.tensors import Factor
from hf_sgdhess.optim.heavy_ball import HeavyBall
from hf_sgdhess.optim.second_order import require_range


class SGDHess(HeavyBall):
    """SGD whose momentum is corrected by a Hessian-vector product.

        u = g + c H d,   c = correction · momentum / (1 − momentum),   d the last step
        b = momentum · b + (1 − dampening) · u
        x = x − lr · b

    `correction` defaults to (1 − momentum) / (1 − dampening), and 0 gives `torch.optim.SGD`. `max_momentum_norm`
    clips b over all parameters. With `dampening=momentum` this is the paper's Algorithm 1.

    >>> import torch
    >>> x = torch.ones(2, requires_grad=True)
    >>> optimizer = SGDHess([x], lr=0.1)
    >>> for _ in range(100):
    ...     optimizer.zero_grad()
    ...     loss = optimizer.backward(lambda: x.square().sum())
    ...     optimizer.step()
    >>> bool(loss < 1e-6)
    True
    """

    algorithm = "sgdhess"

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.01,
        momentum: float = 0.9,
        dampening: float = 0,
        weight_decay: float = 0,
        *,
        correction: float | None = None,
        max_momentum_norm: float | None = None,
        hvp: str = "exact",
        fast_rules: bool = True,
    ) -> None:
        defaults = {"lr": lr, "momentum": momentum, "dampening": dampening, "weight_decay": weight_decay}
        super().__init__(
            params, {**defaults, "correction": correction, "max_momentum_norm": max_momentum_norm}, hvp, fast_rules
        )

    def _shared_options(self) -> Sequence[str]:
        return "momentum", "dampening", "correction", "max_momentum_norm"

    def _validate(self) -> None:
        super()._validate()
        require_range("dampening", self.param_groups[0]["dampening"], 0, 1)

    def _decay_and_gain(self) -> tuple[Factor, Factor]:
        group = self.param_groups[0]
        return group["momentum"], 1 - group["dampening"]

    def _coefficient(self) -> Factor:
        group = self.param_groups[0]
        return group["momentum"] / (1 - group["dampening"]) if group["correction"] is None else super()._coefficient()
