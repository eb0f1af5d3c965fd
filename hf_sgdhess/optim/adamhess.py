"""AdamW on the corrected gradient: the extension that the paper's conclusion proposes."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from hf_sgdhess.curvature.method import PendingStep, gradients_of
from hf_sgdhess.curvature.tensors import Factor, add_scaled_, as_real, in_chunks, widened, zeros_for
from hf_sgdhess.curvature.weights import Move, Weights
from hf_sgdhess.optim.base import CorrectedOptimizer

_TENSORS = ("exp_avg", "exp_avg_sq", "last_step")


class AdamHess(CorrectedOptimizer):
    """AdamW with u in both moments.

        u = g + c H d,   c = correction · β₁ / (1 − β₁),   d the last step
        m = β₁ m + (1 − β₁) u,   v = β₂ v + (1 − β₂) u²
        x = x − lr · (m̂ / (√v̂ + eps) + weight_decay · x),   with m̂ and v̂ corrected for bias

    `correction` defaults to 1 − β₁, and 0 gives `torch.optim.AdamW`. The state is AdamW's and a copy of d.

    >>> x = torch.ones(2, requires_grad=True)
    >>> optimizer = AdamHess([x], lr=0.1)
    >>> loss = optimizer.backward(lambda: x.square().sum())
    >>> optimizer.step()
    >>> x.detach()
    tensor([0.9000, 0.9000])
    """

    algorithm = "adamhess"
    _shared_options = ("correction", "betas[0]")

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0,
        *,
        correction: float | None = None,
        hvp: str = "exact",
        fast_rules: bool = True,
    ) -> None:
        defaults = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay, "correction": correction}
        super().__init__(params, defaults, hvp, fast_rules)

    def _coefficient(self) -> Factor:
        group = self.param_groups[0]
        beta = group["betas"][0]
        return beta if group["correction"] is None else group["correction"] * beta / (1 - beta)

    def _last_step(self) -> list[Move]:
        moved = [param for param in self._trainable() if self.state.get(param, {}).get("moved")]
        return [Move(moved, [self.state[param]["last_step"] for param in moved], 1.0)] if moved else []

    def _update(self, pending: PendingStep) -> None:
        for state in filter(None, self.state.values()):
            state["moved"] = False
        for group in self.param_groups:
            for params in in_chunks([param for param in group["params"] if param.grad is not None]):
                self._update_chunk(group, params)

    def _update_chunk(self, group: dict[str, Any], params: list[Tensor]) -> None:
        lr, states, weights = float(group["lr"]), [self.state[param] for param in params], Weights(self.state)
        for state in states:
            state.update(step=state["step"] + 1, moved=lr > 0)
        self._write_steps(group, states, widened(gradients_of(params)))
        steps = [state["last_step"] for state in states]
        if group["weight_decay"]:
            add_scaled_(steps, [weights.unrounded(param) for param in params], -lr * group["weight_decay"])
        weights.move(Move(params, steps, 1.0))

    def _write_steps(self, group: dict[str, Any], states: list[dict[str, Any]], corrected: list[Tensor]) -> None:
        """Update both moments, and leave −lr · m̂ / (√v̂ + eps) in `last_step`."""
        lr, (beta1, beta2) = float(group["lr"]), group["betas"]
        means, squares, steps = (as_real(state[name] for state in states) for name in _TENSORS)
        corrected = as_real(corrected)
        torch._foreach_lerp_(means, corrected, 1 - beta1)
        torch._foreach_mul_(squares, beta2)
        torch._foreach_addcmul_(squares, corrected, corrected, 1 - beta2)
        roots = list(torch._foreach_sqrt(squares))
        torch._foreach_div_(roots, [math.sqrt(1 - beta2 ** state["step"]) for state in states])
        torch._foreach_add_(roots, group["eps"])
        torch._foreach_zero_(steps)
        torch._foreach_addcdiv_(steps, means, roots, [-lr / (1 - beta1 ** state["step"]) for state in states])

    @staticmethod
    def _new_state(param: Tensor, group: dict[str, Any]) -> dict[str, Any]:
        tensors = {name: zeros_for(param) for name in _TENSORS}
        return {**tensors, "step": 0, "moved": False}
