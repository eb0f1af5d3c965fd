"""The paper's second-order baseline: the update of `pytorch_optimizer`, fed one estimate for the whole batch.

Left to itself, that class differentiates the accumulated `.grad`, which keeps every micro-batch's graph and
ignores the other ranks.
"""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from hf_sgdhess.arithmetic.tensors import Factor, zeros_for
from hf_sgdhess.arithmetic.weights import Move
from hf_sgdhess.optim.baselines import library_class
from hf_sgdhess.optim.corrected import CorrectedOptimizer
from hf_sgdhess.optim.float32_steps import step_in_float32
from hf_sgdhess.optim.validation import (
    Betas,
    Count,
    LearningRate,
    NotNegative,
)


class WholeBatchAdaHessian(CorrectedOptimizer):
    """Estimates the Hessian's diagonal as z ⊙ H z, with the same random signs z on every micro-batch and rank."""

    algorithm = "adahessian"
    _takes_complex = False
    _methods = {"exact": "exact.SeparateHvp"}

    def __init__(
        self,
        params: ParamsT,
        lr: LearningRate,
        betas: Betas = (0.9, 0.999),
        eps: NotNegative = 1e-4,
        weight_decay: NotNegative = 0,
        *,
        seed: Count = 0,
        fast_rules: bool = True,
    ) -> None:
        options = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay, "seed": seed}
        super().__init__(params, options, "exact", fast_rules)
        for entries in (self.defaults, *self.param_groups):
            entries.update(self._inner.defaults | entries)

    @cached_property
    def _inner(self) -> Any:
        return library_class("AdaHessian")(
            [torch.zeros(1)], **{key: self.defaults[key] for key in ("lr", "betas", "eps")}
        )

    def reset(self) -> None:
        super().reset()
        for group in self.param_groups:
            group["step"] = 0

    def _coefficient(self) -> Factor:
        return 1.0

    def shift(self) -> list[Move]:
        return [Move(self._trainable(), self._signs(), 1.0)]

    def _signs(self) -> list[Tensor]:
        params, group = self._trainable(), self.param_groups[0]
        generator = torch.Generator(params[0].device).manual_seed(group["seed"] * 1_000_003 + group.get("step", 0))
        draws = (torch.randint(2, param.shape, generator=generator, device=generator.device) for param in params)
        return [(2 * draw - 1).to(param) for draw, param in zip(draws, params, strict=True)]

    def _update(self) -> None:
        ((params, signs, _),) = self._pending.context.shift
        estimates = torch._foreach_mul(signs, self._pending.sums.total(params))
        self._library_step(dict(zip(params, estimates, strict=True)))

    def _library_step(self, estimates: dict[Tensor, Tensor]) -> None:
        def step(params: list[Tensor]) -> None:
            self._inner.step(hessian=[estimates[param] if param in estimates else zeros_for(param) for param in params])
            for state in self._inner.state.values():
                state.pop("hessian", None)

        step_in_float32(self, self._inner, step)

    def step_diagnostics(self) -> dict[str, float]:
        return {}

    @staticmethod
    def _new_state(param: Tensor, group: dict[str, Any]) -> dict[str, Any]:
        return {}  # the library creates it

    def _allocate(self) -> None:
        self._library_step({})
        for group in self.param_groups:
            group["step"] = 0
