"""AdamW's update, which `AdamHess`, `SOAPHess` and the baseline `Muon` share."""

import math
from functools import cache
from typing import Any

import torch
from torch import Tensor

from hf_sgdhess.arithmetic.tensors import (
    add_scaled_,
    as_real,
    copy_,
    grouped,
    in_chunks,
    local_gradient,
    local_part,
    scaled,
    wide_together,
    zeros_for,
)
from hf_sgdhess.arithmetic.weights import Weights, is_rounded
from hf_sgdhess.optim.base import BaseOptimizer, Group

MOMENTS = ("exp_avg", "exp_avg_sq")
_MAX_REVERSIBLE_SHARE = 0.75  # above it, taking g out of the numerator would magnify rounding
_MAX_COPIED = 2**20  # entries. A larger 16-bit weight is changed by itself, which takes no copy


class AdamBase(BaseOptimizer):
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
            count, gradients = self.state[chunk[0]]["step"], wide_together([local_gradient(param) for param in chunk])
            means, squares = ([local_part(self.state[param][name]) for param in chunk] for name in MOMENTS)
            if self._keeps_steps(chunk):
                steps = list(map(torch.zeros_like, means))
                self._adam_(group, count, steps, gradients, means, squares)
                self._take_steps(group, chunk, steps, 1.0)
            else:
                with Weights(self.state).changing(chunk) as weights:
                    self._adam_(group, count, weights, gradients, means, squares, float(group["weight_decay"]))

    def _adam_(
        self,
        group: Group,
        count: int,
        targets: list[Tensor],
        gradients: list[Tensor],
        means: list[Tensor],
        squares: list[Tensor],
        weight_decay: float = 0,
    ) -> None:
        """Update both moments, and add the step to `targets`, in two passes over memory.

        The step's numerator is a weighted mean of the old m and of g. So torch's fused kernel computes it in m's
        place, if it is given a lower β₁, and the second pass takes out the share of g that m should not keep.
        """
        (beta1, beta2), gamma = map(float, group["betas"]), self._share_of_gradient(group)
        of_mean, root_bias = (1 - gamma) / (1 - beta1**count), math.sqrt(1 - beta2**count)
        if is_reversible := gamma <= _MAX_REVERSIBLE_SHARE:
            numerators, size, kept = means, of_mean + gamma, beta1 * of_mean / (of_mean + gamma)
        else:  # the kernel gets a copy, whose mean with g is the numerator
            torch._foreach_lerp_(means, gradients, 1 - beta1)
            numerators, size, kept = scaled(means, 2 * of_mean), 1.0, 0.5
            add_scaled_(numerators, gradients, 2 * gamma - 1)
        size *= root_bias
        options = {"lr": float(group["lr"]) * size, "weight_decay": weight_decay / size}
        _fused_adamw_(
            [targets, gradients, numerators, squares], (kept, beta2), eps=float(group["eps"]) * root_bias, **options
        )
        if is_reversible and gamma:
            torch._foreach_lerp_(means, gradients, -gamma / of_mean)

    def _keeps_steps(self, params: list[Tensor]) -> bool:
        """Whether the step is needed by itself, and so cannot go straight onto the weights."""
        return "last_step" in self.state[params[0]]

    def _quickest_factor(self, group: Group, params: list[Tensor]) -> float:
        """Return the `factor` with which `_take_steps` needs only one pass over the weights."""
        return 1.0 if self._keeps_steps(params) else _decay(group) or 1.0

    def _take_steps(self, group: Group, params: list[Tensor], steps: list[Tensor], factor: float) -> None:
        """Move each parameter by `factor` times its step, and by the weight decay. A kept step has the factor 1."""
        weights = Weights(self.state)
        decay = _decay(group)
        if self._keeps_steps(params):
            if decay:
                add_scaled_(steps, weights.unrounded(params), -decay)
            copy_([self.state[param]["last_step"] for param in params], steps)
            for param in params:
                self.state[param]["moved"] = float(group["lr"]) > 0
            decay = 0.0
        step_of = dict(zip(params, steps, strict=True))
        goes_alone = is_rounded(params[0]) and params[0].numel() > _MAX_COPIED
        for chunk in [[param] for param in params] if goes_alone else [params]:
            with weights.changing(chunk) as targets:
                _decay_and_add_(targets, [step_of[param] for param in chunk], decay, factor)


def _decay(group: Group) -> float:
    return float(group["lr"] * group["weight_decay"])


def _decay_and_add_(targets: list[Tensor], steps: list[Tensor], decay: float, factor: float) -> None:
    """Set each x to (1 − decay) · x + factor · step."""
    if decay == factor:
        torch._foreach_lerp_(targets, steps, decay)
        return
    if decay:
        add_scaled_(targets, targets, -decay)
    add_scaled_(targets, steps, factor)


def _fused_adamw_(tensors: list[list[Tensor]], betas: tuple[float, float], **options: float) -> None:
    """Call torch's fused kernel on the targets, gradients and both moments, with no correction for bias."""
    # The kernel pairs entries by their place in memory.
    dense = [[tensor.contiguous() for tensor in as_real(each)] for each in tensors]
    counts = [_endless_count(dense[0][0].device)] * len(dense[0])
    torch._fused_adamw_(*dense, [], counts, beta1=betas[0], beta2=betas[1], amsgrad=False, maximize=False, **options)  # type: ignore[call-overload]
    for index in (0, 2, 3):
        for tensor, written in zip(as_real(tensors[index]), dense[index], strict=True):
            if not tensor.is_contiguous():
                tensor.copy_(written)


@cache
def _endless_count(device: torch.device) -> Tensor:
    return torch.full((), 1e30, dtype=torch.float32, device=device)
