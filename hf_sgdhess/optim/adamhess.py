"""AdamW on the corrected gradient: the extension that the paper's conclusion proposes."""

import logging
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from hf_sgdhess.arithmetic.tensors import (
    Factor,
    add_scaled_,
    as_real,
    copy_,
    grouped,
    in_cache_sized_parts,
    in_chunks,
    is_sharded,
    local_gradient,
    local_part,
    wide_copies,
    zeros_for,
)
from hf_sgdhess.arithmetic.weights import Move, Weights
from hf_sgdhess.curvature.method import PendingStep
from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.base import CorrectedOptimizer

logger = logging.getLogger(__name__)

Group = dict[str, Any]


class AdamHess(CorrectedOptimizer):
    """AdamW with the corrected gradient u in both moments.

        u = g + c H d,   c = γ β₁ / (1 − β₁),   d the last step
        m = β₁ m + (1 − β₁) u,   v = β₂ v + (1 − β₂) u²
        x = x − lr · (m̂ / (√v̂ + eps) + weight_decay · x),   with m̂ and v̂ corrected for bias

    With `hvp="lookahead"` the parameters hold x + c·d, where the plain gradient is u, and (1 − γ) m̂ + γ u takes the
    place of m̂. That is quasi-hyperbolic momentum (Ma and Yarats, arXiv 1810.06801).

    Args:
        params: The parameters, or groups of them.
        lr: The learning rate.
        betas: The decay rates β₁ and β₂ of the two moments.
        eps: Added to the denominator.
        weight_decay: Decoupled, as in AdamW.
        correction: γ. None means 1 − β₁, and 0 gives `torch.optim.AdamW`.
        hvp: How u is computed. "exact" and "extrapolate" need `optimizer.backward`, and store d.
            "lookahead" works with `loss.backward()`, and has AdamW's state.
        fast_rules: Whether `hvp="exact"` uses this package's second derivatives in place of PyTorch's.

    >>> x = torch.ones(2, requires_grad=True)
    >>> optimizer = AdamHess([x], lr=0.1)
    >>> loss = optimizer.backward(lambda: x.square().sum())
    >>> optimizer.step()
    >>> x.detach()
    tensor([0.9000, 0.9000])
    """

    algorithm = "adamhess"
    _shared_options = ("correction", "betas[0]")
    _has_lookahead = True
    # The entries of a group that format 2 added, with the values that format 1 implies.
    _added_in_format_2: ClassVar[Group] = {"lookahead": False}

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

    def _update(self, pending: PendingStep | None) -> None:
        for group, params in self._count_step():
            self._update_unrotated(group, params)

    def _count_step(self) -> list[tuple[Group, list[Tensor]]]:
        """Count a step for each parameter that has a gradient. Return them in lists that can share kernels."""
        alike = []
        for group in self.param_groups:
            keeps_step = float(group["lr"]) > 0 and not self._looks_ahead
            for param in filter(self.state.get, group["params"]):
                state, has_gradient = self.state[param], param.grad is not None
                state["step"] += has_gradient
                state["moved"] = has_gradient and keeps_step
            moving = [param for param in group["params"] if param.grad is not None]
            lists = grouped(moving, lambda param: (self.state[param]["step"], param.dtype, param.device))
            alike += [(group, params) for params in lists]
        return alike

    def _update_unrotated(self, group: Group, params: list[Tensor]) -> None:
        for chunk in in_chunks(params):
            steps = wide_copies([local_gradient(param) for param in chunk])
            means, squares = ([local_part(self.state[p][key]) for p in chunk] for key in ("exp_avg", "exp_avg_sq"))
            factor = self._adam_(group, self.state[chunk[0]]["step"], as_real(means), as_real(squares), as_real(steps))
            self._take_steps(group, chunk, steps, factor)

    def _adam_(
        self, group: Group, count: int, means: list[Tensor], squares: list[Tensor], values: list[Tensor]
    ) -> float:
        """Update both moments from u in `values`. Then overwrite `values` with the step, up to the returned factor."""
        for parts in in_cache_sized_parts(means, squares, values):
            factor = self._adam_part_(group, count, *parts)
        return factor

    def _adam_part_(
        self, group: Group, count: int, means: list[Tensor], squares: list[Tensor], values: list[Tensor]
    ) -> float:
        lr, (beta1, beta2) = float(group["lr"]), group["betas"]
        mean_bias, root_bias = 1 - beta1**count, math.sqrt(1 - beta2**count)
        torch._foreach_lerp_(means, values, 1 - beta1)
        torch._foreach_mul_(squares, beta2)
        torch._foreach_addcmul_(squares, values, values, 1 - beta2)
        roots = list(torch._foreach_sqrt(squares))
        if not self._looks_ahead:
            torch._foreach_div_(roots, root_bias)
            torch._foreach_add_(roots, group["eps"])
            torch._foreach_zero_(values)
            torch._foreach_addcdiv_(values, means, roots, -lr / mean_bias)
            return 1.0
        # Every scalar goes into the factor, since each pass over the values takes time.
        gamma = 1 - beta1 if group["correction"] is None else group["correction"]
        if gamma:
            torch._foreach_add_(values, means, alpha=(1 - gamma) / (gamma * mean_bias))
        else:
            torch._foreach_copy_(values, means)
        torch._foreach_add_(roots, group["eps"] * root_bias)
        torch._foreach_div_(values, roots)
        return -lr * root_bias * (gamma or 1 / mean_bias)

    def _take_steps(self, group: Group, params: list[Tensor], steps: list[Tensor], factor: float) -> None:
        """Move each parameter by `factor` times its step, and by the weight decay."""
        weights = Weights(self.state)
        if group["weight_decay"] and factor:
            add_scaled_(steps, weights.unrounded(params), -float(group["lr"]) * group["weight_decay"] / factor)
        if not self._looks_ahead:
            copy_([self.state[param]["last_step"] for param in params], steps)
        weights.move_together(Move(params, steps, factor))

    def _new_state(self, param: Tensor, group: Group) -> dict[str, Any]:
        """Return a parameter's initial state. Its entry `moved` says whether `last_step` holds d."""
        names = ("exp_avg", "exp_avg_sq") if self._looks_ahead else ("exp_avg", "exp_avg_sq", "last_step")
        return {**{name: zeros_for(param) for name in names}, "step": 0, "moved": False}

    def _adapt_state_to_method(self) -> None:
        for param, state in self.state.items():
            if state and self._looks_ahead:
                state.pop("last_step", None)
                state["moved"] = False
            elif state and "last_step" not in state:
                state["last_step"] = zeros_for(param)

    def state_dict(self) -> dict[str, Any]:
        """Write format 1 where it can hold the state, since torch.distributed.checkpoint loads only equal keys."""
        stored = super().state_dict()
        groups = [group | {"lookahead": self._looks_ahead} for group in stored["param_groups"]]
        added = self._added_in_format_2
        if all(group.items() >= added.items() for group in groups):
            groups = [{key: value for key, value in group.items() if key not in added} for group in groups]
        version = 2 if "lookahead" in groups[0] else 1
        return stored | {"param_groups": [group | {"format_version": version} for group in groups]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._require_own_state(state_dict["param_groups"])
        groups = [self._migrated(group) for group in state_dict["param_groups"]]
        if not groups[0]["lookahead"] and not all(map(_has_last_step, filter(None, state_dict["state"].values()))):
            raise UsageError(
                f"This state of {self.algorithm} has lost its last step while it was loaded. Build the optimizer with "
                'the options of the run that saved it, such as hvp="extrapolate", and load it again.'
            )
        without_method = [{key: value for key, value in group.items() if key != "lookahead"} for group in groups]
        super().load_state_dict(state_dict | {"param_groups": without_method})
        self.adopt_layout(groups)

    def adopt_layout(self, saved_groups: Sequence[Group]) -> None:
        """Take over the options that decide what the state holds, from the parameter groups of a checkpoint.

        `load_state_dict` does so itself. Call this first if a loader fills a new optimizer's state, as FSDP's do.
        """
        self._require_own_state(saved_groups)
        if self._migrated(saved_groups[0])["lookahead"] != self._looks_ahead:
            hvp = "extrapolate" if self._looks_ahead else "lookahead"
            needs = " It needs optimizer.backward, or a trainer of this package." * self._looks_ahead
            logger.warning('Continuing with hvp="%s", not "%s", to match the loaded state.%s', hvp, self.hvp, needs)
            self.hvp = hvp

    def _migrated(self, saved_group: Group) -> Group:
        return saved_group | self._added_in_format_2 if saved_group["format_version"] == 1 else saved_group


def _has_last_step(state: dict[str, Any]) -> bool:
    """torch.distributed.checkpoint broadcasts and shards only the entries that the loading optimizer already has."""
    return "last_step" in state and is_sharded(state["last_step"]) == is_sharded(state["exp_avg"])
