"""Algorithm 2."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from hf_sgdhess.curvature.tensors import Factor, global_norm
from hf_sgdhess.optim.heavy_ball import HeavyBall


class NormalizedSGDHess(HeavyBall):
    """Steps of length `lr` along the corrected momentum.

        u = g + c H d,   c = correction · momentum / (1 − momentum),   d the last step
        m = momentum · m + (1 − momentum) · u
        x = x − lr · m / ‖m‖,   with the norm over all parameters; m = 0 takes no step

    >>> x = torch.tensor([3.0, 4.0], requires_grad=True)
    >>> optimizer = NormalizedSGDHess([x], lr=1.0)
    >>> loss = optimizer.backward(lambda: x.square().sum())
    >>> optimizer.step()
    >>> x.detach()
    tensor([2.4000, 3.2000])
    """

    algorithm = "sgdhess_normalized"

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        momentum: float = 0.9,
        weight_decay: float = 0,
        *,
        correction: float | None = 1.0,
        hvp: str = "exact",
        fast_rules: bool = True,
    ) -> None:
        defaults = {"lr": lr, "momentum": momentum, "weight_decay": weight_decay}
        super().__init__(params, {**defaults, "correction": 1.0 if correction is None else correction}, hvp, fast_rules)

    def _shared_options(self) -> Sequence[str]:
        return "momentum", "correction"

    def _rate_scale(self, momenta: list[Tensor]) -> Factor:
        norm = global_norm(momenta)
        return torch.where(norm == 0, 0.0, 1 / norm)
