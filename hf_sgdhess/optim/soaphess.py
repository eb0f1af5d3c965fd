"""This project's extension of the paper: SOAP (Vyas et al., arXiv 2409.11321) on the corrected gradient."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from hf_sgdhess.curvature.tensors import copy_
from hf_sgdhess.optim.adamhess import AdamHess
from hf_sgdhess.optim.base import CorrectedOptimizer
from hf_sgdhess.optim.eigenbases import Bases, new_bases, stacks_of

_COVARIANCE_DECAY = 0.97
EARLY_STEPS = 20
_SAMPLES_PER_REFRESH = 2


class SOAPHess(AdamHess):
    """`AdamHess` in the eigenbases of each weight matrix's gradient covariances.

        U = g + c H d as a matrix of shape[0] rows,   c = correction · β₁ / (1 − β₁),   d the last step
        M = β₁ M + (1 − β₁) U,   V = β₂ V + (1 − β₂) (Qₗᵀ U Qᵣ)²
        x = x − lr · (Qₗ [Qₗᵀ M̂ Qᵣ / (√V̂ + eps)] Qᵣᵀ + weight_decay · x)

    Qₗ and Qᵣ start as the identity, and follow the eigenvectors of running means of U Uᵀ and Uᵀ U: after each of the
    first 20 steps, then after every `refresh_interval`. A side longer than `max_side`, or than 16 times the other,
    is not rotated, and vectors get plain `AdamHess`.

    >>> x = torch.ones(2, 2, requires_grad=True)
    >>> optimizer = SOAPHess([x], lr=0.1)
    >>> loss = optimizer.backward(lambda: x.square().sum())
    >>> optimizer.step()
    >>> x.detach()
    tensor([[0.9000, 0.9000],
            [0.9000, 0.9000]])
    """

    algorithm = "soaphess"
    _takes_complex = False

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        betas: tuple[float, float] = (0.95, 0.99),
        eps: float = 1e-8,
        weight_decay: float = 0,
        *,
        correction: float | None = 0.3,
        refresh_interval: int = 10,
        max_side: int = 1024,
        hvp: str = "extrapolate",
        fast_rules: bool = True,
    ) -> None:
        adam = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay}
        own = {"correction": 0.3 if correction is None else correction}
        rotation = {"refresh_interval": refresh_interval, "max_side": max_side}
        CorrectedOptimizer.__init__(self, params, {**adam, **own, **rotation}, hvp, fast_rules)

    def _write_steps(self, group: dict[str, Any], states: list[dict[str, Any]], corrected: list[Tensor]) -> None:
        """`exp_avg` holds Qₗᵀ M Qᵣ, which saves one rotation in three."""
        rotated, stacks = list(corrected), []
        for stack in stacks_of(states):
            members, gradients = [states[index] for index in stack], [corrected[index] for index in stack]
            bases = Bases(members, self._product_dtype(members[0]))
            stacks.append((bases, members, gradients))
            for index, gradient in zip(stack, bases.rotate(gradients), strict=True):
                rotated[index] = gradient
        super()._write_steps(group, states, rotated)
        for bases, members, gradients in stacks:
            steps = [state["last_step"] for state in members]
            copy_(steps, bases.rotate(steps, back=True))
            _learn(bases, gradients, members[0]["step"], group["refresh_interval"])

    def _product_dtype(self, state: dict[str, Any]) -> torch.dtype | None:
        is_narrow = state["exp_avg"].dtype == torch.float32 and self._method.runs_in_bfloat16
        return torch.bfloat16 if is_narrow else None

    @staticmethod
    def _new_state(param: Tensor, group: dict[str, Any]) -> dict[str, Any]:
        return {**AdamHess._new_state(param, group), **new_bases(param, group["max_side"])}


def _learn(bases: Bases, corrected: list[Tensor], step: int, refresh_interval: int) -> None:
    """After the step, so that no gradient chooses the basis in which it is itself measured."""
    interval = 1 if step <= EARLY_STEPS else refresh_interval
    stride = math.ceil(interval / _SAMPLES_PER_REFRESH)
    if step % stride == 0:
        bases.observe(corrected, _COVARIANCE_DECAY**stride)
    if step % interval == 0:
        bases.refresh()
