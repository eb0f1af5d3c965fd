"""Algorithm 3."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from hf_sgdhess.curvature.tensors import Factor, global_norm
from hf_sgdhess.optim.heavy_ball import HeavyBall
from hf_sgdhess.optim.second_order import PendingStep, require_range


class AdaptiveSGDHess(HeavyBall):
    """SGDHess with a rate that falls as gradients add up.

        η_t = lr / (offset + Σ_{i ≤ t−2} ‖g_i‖²)^(1/3)
        α = min(1, 2 · alpha_scale · η_{t−1} · η_t), or 1 − momentum without `alpha_scale`
        u = g + c H d,   c = correction · (1 − α) / α,   d the last step
        m = (1 − α) · m + α · u
        x = x − η_t · m

    ‖g_i‖ is taken over the whole batch, before clipping and weight decay. With `hvp="exact"` that costs a second
    all-reduce over the default process group, so every rank must step.

    >>> x = torch.ones(2, requires_grad=True)
    >>> optimizer = AdaptiveSGDHess([x], lr=0.5, offset=8.0)
    >>> loss = optimizer.backward(lambda: x.square().sum())
    >>> optimizer.step()
    >>> x.detach()
    tensor([0.5000, 0.5000])
    """

    algorithm = "sgdhess_adaptive"
    _needs_gradient_norm = True

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        momentum: float = 0.9,
        weight_decay: float = 0,
        *,
        offset: float = 1.0,
        alpha_scale: float | None = None,
        correction: float | None = 1.0,
        max_momentum_norm: float | None = None,
        hvp: str = "exact",
        fast_rules: bool = True,
    ) -> None:
        defaults = {
            "lr": lr,
            "momentum": momentum,
            "weight_decay": weight_decay,
            "offset": offset,
            "alpha_scale": alpha_scale,
            "correction": 1.0 if correction is None else correction,
            "max_momentum_norm": max_momentum_norm,
        }
        super().__init__(params, defaults, hvp, fast_rules)

    def _shared_options(self) -> Sequence[str]:
        rate_sets_alpha = self.param_groups[0]["alpha_scale"] is not None
        return ["momentum", "offset", "alpha_scale", "correction", "max_momentum_norm"] + ["lr"] * rate_sets_alpha

    def _validate(self) -> None:
        super()._validate()
        for name in ("offset", "alpha_scale"):
            require_range(name, self.param_groups[0][name], 0, above=True)

    def _initial_progress(self) -> dict[str, Any]:
        return {**super()._initial_progress(), "older_squares": 0.0, "newest_square": 0.0, "last_lr": 0.0}

    def _rate_scale(self, momenta: list[Tensor]) -> Factor:
        group = self.param_groups[0]
        return (group["offset"] + group["progress"]["older_squares"]) ** (-1 / 3)

    def _last_rate(self) -> Factor:
        progress = self.param_groups[0]["progress"]
        return progress["last_lr"] * progress["last_scale"]

    def _decay_and_gain(self) -> tuple[Factor, Factor]:
        group = self.param_groups[0]
        if group["alpha_scale"] is None:
            return super()._decay_and_gain()
        alpha = 2 * group["alpha_scale"] * self._last_rate() * float(group["lr"]) * self._rate_scale([])
        alpha = alpha.clamp(max=1) if isinstance(alpha, Tensor) else min(alpha, 1.0)
        return 1 - alpha, alpha

    def _coefficient(self) -> Factor:
        group = self.param_groups[0]
        if group["alpha_scale"] is None or group["correction"] == 0:
            return super()._coefficient()
        if not group["lr"] or not group["progress"]["last_lr"]:
            return group["correction"]  # α = 0 gives u no weight, so any finite c will do
        decay, alpha = self._decay_and_gain()
        return group["correction"] * decay / alpha

    def _update(self, pending: PendingStep) -> None:
        norm = pending.gradient_norm
        if norm is None:
            norm = global_norm(pending.sums.total(self._trainable()))
        super()._update(pending)
        group = self.param_groups[0]
        # In float32 a long run's small terms would stop counting. Apple's GPUs have nothing wider.
        square = norm.to(torch.float32 if norm.is_mps else torch.float64) ** 2
        older = group["progress"]["older_squares"] + group["progress"]["newest_square"]
        self._record(older_squares=older, newest_square=square, last_lr=float(group["lr"]))

    def _step_diagnostics(self) -> dict[str, float]:
        return {**super()._step_diagnostics(), "effective_learning_rate": float(self._last_rate())}
