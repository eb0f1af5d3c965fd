"""AdamW's update, which `AdamHess`, `SOAPHess` and the baseline `Muon` share."""

import math
from typing import Any

import torch
from torch import Tensor

from hf_sgdhess.arithmetic.tensors import (
    add_scaled_,
    as_real,
    grouped,
    in_cache_sized_parts,
    in_chunks,
    local_gradient,
    local_part,
    wide_copies,
    zeros_for,
)
from hf_sgdhess.arithmetic.weights import Move, Weights
from hf_sgdhess.optim.base import Group, Rule

MOMENTS = ("exp_avg", "exp_avg_sq")


class AdamRule(Rule):
    """AdamW, whose step may give the newest gradient a share γ of its own.

    m = β₁ m + (1 − β₁) g,   v = β₂ v + (1 − β₂) g²
    x = x − lr · (((1 − γ) m̂ + γ g) / (√v̂ + eps) + weight_decay · x),   with m̂ and v̂ corrected for bias
    """

    def _share_of_gradient(self, group: Group) -> float:
        """Return γ."""
        return 0.0

    def _new_state(self, param: Tensor, group: Group) -> dict[str, Any]:
        return {**{name: zeros_for(param) for name in MOMENTS}, "step": 0}

    def _update(self) -> None:
        for group, params in self._count_step():
            self._update_elementwise(group, params)

    def _count_step(self) -> list[tuple[Group, list[Tensor]]]:
        """Count a step for each parameter that has a gradient. Return them in lists that can share kernels."""
        alike = []
        for group in self.param_groups:
            moving = [param for param in group["params"] if param.grad is not None]
            for param in moving:
                self.state[param]["step"] += 1
            lists = grouped(moving, lambda param: (self.state[param]["step"], param.dtype, param.device))
            alike += [(group, params) for params in lists]
        return alike

    def _update_elementwise(self, group: Group, params: list[Tensor]) -> None:
        for chunk in in_chunks(params):
            steps = wide_copies([local_gradient(param) for param in chunk])
            means, squares = ([local_part(self.state[param][name]) for param in chunk] for name in MOMENTS)
            factor = self._adam_(group, self.state[chunk[0]]["step"], as_real(means), as_real(squares), as_real(steps))
            self._take_steps(group, chunk, steps, factor)

    def _adam_(
        self, group: Group, count: int, means: list[Tensor], squares: list[Tensor], values: list[Tensor]
    ) -> float:
        """Update both moments from the gradients in `values`. These become the step, up to the returned factor."""
        (beta1, beta2), gamma = map(float, group["betas"]), self._share_of_gradient(group)
        mean_bias, root_bias = 1 - beta1**count, math.sqrt(1 - beta2**count)
        for m, v, g in in_cache_sized_parts(means, squares, values):
            torch._foreach_lerp_(m, g, 1 - beta1)
            torch._foreach_mul_(v, beta2)
            torch._foreach_addcmul_(v, g, g, 1 - beta2)
            roots = torch._foreach_sqrt(v)
            torch._foreach_add_(roots, float(group["eps"]) * root_bias)
            if gamma:
                torch._foreach_add_(g, m, alpha=(1 - gamma) / (gamma * mean_bias))
            else:
                torch._foreach_copy_(g, m)
            torch._foreach_div_(g, roots)
        # Every scalar goes into the factor, since each pass over the values takes time.
        return -float(group["lr"]) * root_bias * (gamma or 1 / mean_bias)

    def _take_steps(self, group: Group, params: list[Tensor], steps: list[Tensor], factor: float) -> None:
        """Move each parameter by `factor` times its step, and by the weight decay."""
        weights = Weights(self.state)
        if group["weight_decay"] and factor:
            add_scaled_(steps, weights.unrounded(params), -float(group["lr"] * group["weight_decay"]) / factor)
        weights.take_step(Move(params, steps, factor))
