"""The paper's Algorithm 3: an adaptive learning rate."""

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from hf_sgdhess.arithmetic.tensors import Factor
from hf_sgdhess.arithmetic.weights import Move
from hf_sgdhess.optim.corrected import CorrectedOptimizer
from hf_sgdhess.optim.momentum import Momentum, record_progress
from hf_sgdhess.optim.validation import (
    Fraction,
    LearningRate,
    NotNegative,
    OptionalNotNegative,
    OptionalPositive,
    Positive,
)


class AdaptiveSGDHess(CorrectedOptimizer):
    """The paper's Algorithm 3: SGDHess with a learning rate that falls as gradients add up.

        η_t = lr / (offset + Σ_{i ≤ t−2} ‖g_i‖²)^(1/3)
        α = min(1, 2 · alpha_scale · η_{t−1} · η_t), or 1 − momentum without `alpha_scale`
        u = g + c H d,   c = correction · (1 − α) / α,   d the last step
        m = (1 − α) · m + α · u
        x = x − η_t · m

    ‖g_i‖ is taken over the whole batch, before clipping and weight decay. With `hvp="exact"` that costs a second
    all-reduce over the default process group, so every rank must step.

    Args:
        params: The parameters, or groups of them.
        lr: The numerator of the learning rate η.
        momentum: The momentum β, unless `alpha_scale` is set.
        weight_decay: An L2 penalty, which counts as part of the loss.
        offset: The paper's w, which is added to the sum of squared gradient norms.
        alpha_scale: The paper's K, which ties the momentum to the learning rate. None keeps the momentum constant.
        correction: γ, the weight of the Hessian-vector product. None means the paper's 1; 0.1 trained better for us.
        max_momentum_norm: The paper's G: m is clipped to this norm over all parameters. None turns that off.
        hvp: How u is computed: "exact" by a second backward pass, or "extrapolate" as the gradient at x + c·d.
        fast_rules: Whether `hvp="exact"` uses this package's second derivatives in place of PyTorch's.

    >>> x = torch.ones(2, requires_grad=True)
    >>> optimizer = AdaptiveSGDHess([x], lr=0.5, offset=8.0)
    >>> loss = optimizer.backward(lambda: x.square().sum())
    >>> optimizer.step()
    >>> x.detach()
    tensor([0.5000, 0.5000])
    """

    algorithm = "sgdhess_adaptive"
    _needs_gradient_norm = True
    _initial_progress = {"last_scale": 1.0, "older_squares": 0.0, "newest_square": 0.0, "last_lr": 0.0}
    _tensor_from_step = {"newest_square": 1, "older_squares": 2, "last_scale": 3}
    _new_state = staticmethod(Momentum.new_state)

    def __init__(
        self,
        params: ParamsT,
        lr: LearningRate,
        momentum: Fraction = 0.9,
        weight_decay: NotNegative = 0,
        *,
        offset: Positive = 1.0,
        alpha_scale: OptionalPositive = None,
        correction: OptionalNotNegative = 1.0,
        max_momentum_norm: OptionalPositive = None,
        hvp: str = "exact",
        fast_rules: bool = True,
    ) -> None:
        correction = 1.0 if correction is None else correction
        options = {
            "lr": lr,
            "momentum": momentum,
            "weight_decay": weight_decay,
            "offset": offset,
            "alpha_scale": alpha_scale,
            "correction": correction,
            "max_momentum_norm": max_momentum_norm,
        }
        super().__init__(params, options, hvp, fast_rules)

    def _coefficient(self) -> Factor:
        options = self.param_groups[0]
        if options["alpha_scale"] is None or options["correction"] == 0:
            return options["correction"] * options["momentum"] / (1 - options["momentum"])
        if not options["lr"] or not options["progress"]["last_lr"]:
            return options["correction"]  # α = 0 gives u no weight, so any finite c will do
        decay, alpha = self._decay_and_alpha()
        return options["correction"] * decay / alpha

    def _last_step(self) -> list[Move]:
        return Momentum(self).last_step()

    def _update(self) -> None:
        options, momentum, norm = self.param_groups[0], Momentum(self), self._pending.gradient_norm()
        momentum.accumulate(*self._decay_and_alpha(), self.shift())
        momentum.clip(options["max_momentum_norm"])
        momentum.descend(self._lr_scale())
        square = norm.to(_sum_dtype(norm)) ** 2
        older = options["progress"]["older_squares"] + options["progress"]["newest_square"]
        record_progress(options, older_squares=older, newest_square=square, last_lr=float(options["lr"]))

    def step_diagnostics(self) -> dict[str, float]:
        return {**super().step_diagnostics(), "effective_learning_rate": float(self._last_lr())}

    def _progress_tensor(self, value: float) -> Tensor:
        first = next(iter(self.state))
        return torch.tensor(value, dtype=_sum_dtype(first), device=first.device)

    def _lr_scale(self) -> Factor:
        options = self.param_groups[0]
        return (options["offset"] + options["progress"]["older_squares"]) ** (-1 / 3)

    def _last_lr(self) -> Factor:
        progress = self.param_groups[0]["progress"]
        return progress["last_lr"] * progress["last_scale"]

    def _decay_and_alpha(self) -> tuple[Factor, Factor]:
        options = self.param_groups[0]
        if options["alpha_scale"] is None:
            return options["momentum"], 1 - options["momentum"]
        alpha = 2 * options["alpha_scale"] * self._last_lr() * float(options["lr"]) * self._lr_scale()
        alpha = alpha.clamp(max=1) if isinstance(alpha, Tensor) else min(alpha, 1.0)
        return 1 - alpha, alpha

    @property
    def _shared_options(self) -> list[str]:  # type: ignore[override]
        always = ["momentum", "offset", "alpha_scale", "correction", "max_momentum_norm"]
        return always if self.param_groups[0]["alpha_scale"] is None else [*always, "lr"]


def _sum_dtype(tensor: Tensor) -> torch.dtype:
    """In float32 a long run's small terms would stop counting. Apple's GPUs have nothing wider."""
    return torch.float32 if tensor.is_mps else torch.float64
