"""AdamW on the corrected gradient: the extension that the paper's conclusion proposes."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from hf_sgdhess.curvature.tensors import Factor, add_scaled_, widened, working_dtype
from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.corrected import CorrectedMomentum, Move
from hf_sgdhess.optim.second_order import PendingStep, require_range


class AdamHess(CorrectedMomentum):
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
    _momentum_key = "exp_avg"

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

    def _shared_options(self) -> Sequence[str]:
        return ("correction",)

    def _validate(self) -> None:
        super()._validate()
        for group in self.param_groups:
            if not isinstance(group["betas"], Sequence) or len(group["betas"]) != 2:
                raise UsageError(f"betas must be two numbers in [0, 1), got {group['betas']!r}.")
            for index, beta in enumerate(group["betas"]):
                require_range(f"betas[{index}]", beta, 0, 1)
            require_range("eps", group["eps"], 0)
            if group["betas"][0] != self.param_groups[0]["betas"][0]:
                raise UsageError("Parameter groups differ in betas[0], which sets the correction. Make it the same.")

    def _coefficient(self) -> Factor:
        group = self.param_groups[0]
        beta = group["betas"][0]
        return beta if group["correction"] is None else group["correction"] * beta / (1 - beta)

    def _state_of(self, param: Tensor) -> dict[str, Any]:
        state = self.state[param]
        if not state:
            for name in ("exp_avg", "exp_avg_sq", "last_step"):
                state[name] = torch.zeros_like(param, dtype=working_dtype(param))
            state.update(step=0, moved=False)
        return state

    def _last_step(self) -> list[Move]:
        moved = [param for param in self._trainable() if self.state.get(param, {}).get("moved")]
        return [Move(moved, [self.state[param]["last_step"] for param in moved], 1.0)] if moved else []

    def _update(self, pending: PendingStep) -> None:
        for state in self.state.values():
            if state:
                state["moved"] = False
        for group in self.param_groups:
            if params := [param for param in group["params"] if param.grad is not None]:
                self._update_group(group, params)

    def _update_group(self, group: dict[str, Any], params: list[Tensor]) -> None:
        lr, (beta1, beta2) = float(group["lr"]), group["betas"]
        states = [self._state_of(param) for param in params]
        for state in states:
            state.update(step=state["step"] + 1, moved=lr > 0)
        means, squares, steps = ([state[name] for state in states] for name in ("exp_avg", "exp_avg_sq", "last_step"))
        corrected = widened(param.grad for param in params if param.grad is not None)

        torch._foreach_lerp_(means, corrected, 1 - beta1)
        torch._foreach_mul_(squares, beta2)
        torch._foreach_addcmul_(squares, corrected, corrected, 1 - beta2)
        roots = list(torch._foreach_sqrt(squares))
        torch._foreach_div_(roots, [math.sqrt(1 - beta2 ** state["step"]) for state in states])
        torch._foreach_add_(roots, group["eps"])

        torch._foreach_zero_(steps)
        torch._foreach_addcdiv_(steps, means, roots, [-lr / (1 - beta1 ** state["step"]) for state in states])
        if group["weight_decay"]:
            add_scaled_(steps, [self._weights_of(param) for param in params], -lr * group["weight_decay"])
        self._move(Move(params, steps, 1.0))
