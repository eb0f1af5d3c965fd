"""Muon (Jordan et al., 2024), a baseline: momentum whose singular values are all brought near one."""

import math
from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from hf_sgdhess import migrations
from hf_sgdhess.arithmetic.precision import cpu_has_bfloat16
from hf_sgdhess.arithmetic.tensors import gradients_of, grouped, in_chunks, shard_of, whole, widened, zeros_for
from hf_sgdhess.optim.adam import AdamBase
from hf_sgdhess.optim.base import Group, parameters_of
from hf_sgdhess.optim.matrix_layout import is_stack
from hf_sgdhess.optim.validation import (
    Betas,
    Fraction,
    LearningRate,
    NotNegative,
)

_QUINTIC, _ITERATIONS = (3.4445, -4.7750, 2.0315), 5
_ADAMW_STEP_SIZE = 0.2  # the root mean square of AdamW's steps, over the learning rate (Liu et al., arXiv 2502.16982)
_MAX_STACK, _MIN_STACKS = 2**24, 16  # they bound the temporaries, in entries and as a share of the model


class Muon(AdamBase):
    """Muon with Nesterov momentum on the hidden matrices, and AdamW on all other parameters.

    Muon's steps are scaled to the size of AdamW's, so one learning rate and one weight decay serve both.

    Args:
        params: The parameters, or groups of them.
        lr: The learning rate.
        momentum: Muon's momentum.
        betas: AdamW's decay rates.
        eps: Added to AdamW's denominator.
        weight_decay: Decoupled, as in AdamW.
        embeddings_and_heads: Matrices that get AdamW.
    """

    algorithm = "muon"
    _takes_complex = False

    def __init__(
        self,
        params: ParamsT,
        lr: LearningRate,
        momentum: Fraction = 0.95,
        betas: Betas = (0.9, 0.999),
        eps: NotNegative = 1e-8,
        weight_decay: NotNegative = 0,
        *,
        embeddings_and_heads: Collection[Tensor] = (),
    ) -> None:
        self._outer = frozenset(embeddings_and_heads)
        options = {"lr": lr, "momentum": momentum, "betas": betas, "eps": eps, "weight_decay": weight_decay}
        super().__init__(params, options)

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        self._sort_parameters(param_group)

    def _sort_parameters(self, group: Group) -> None:
        """Note by position which parameters get Muon, since FSDP replaces them."""
        group["is_hidden"] = [p.ndim > 1 and 1 < len(p) < p.numel() and p not in self._outer for p in group["params"]]

    def _create_missing_state(self) -> None:
        """From a parameter's first step on, its state says which of the two updates it gets."""
        for group in self.param_groups:
            if len(group["is_hidden"]) != len(group["params"]):  # the user has moved some to another group
                self._sort_parameters(group)
            for param, is_hidden in zip(group["params"], group["is_hidden"], strict=True):
                if is_hidden and param.grad is not None and not self.state[param]:
                    self.state[param] = {"momentum_buffer": zeros_for(param), "step": 0}
        super()._create_missing_state()

    def _update(self) -> None:
        entries = sum(gradient.numel() for gradient in gradients_of(parameters_of(self)))
        for group, params in self._count_step():
            self._update_elementwise(group, [param for param in params if "exp_avg" in self.state[param]])
            hidden = [param for param in params if "momentum_buffer" in self.state[param]]
            for alike in grouped(hidden, lambda param: param.shape):
                for stack in in_chunks(alike, min(_MAX_STACK, entries // _MIN_STACKS)):
                    self._update_hidden(group, stack)

    def _update_hidden(self, group: Group, params: list[Tensor]) -> None:
        gradients, beta = widened(gradients_of(params)), float(group["momentum"])
        momenta = [self.state[param]["momentum_buffer"] for param in params]
        torch._foreach_lerp_(momenta, gradients, 1 - beta)
        stack = torch.stack([whole(g.lerp(momentum, beta)) for g, momentum in zip(gradients, momenta, strict=True)])
        matrices = _orthogonalized(stack.flatten(0, 1) if is_stack(params[0]) else stack.flatten(2))
        steps = [shard_of(step, like) for step, like in zip(matrices.reshape(stack.shape), params, strict=True)]
        size = _ADAMW_STEP_SIZE * math.sqrt(max(matrices.shape[1:]))
        self._take_steps(group, params, steps, -float(group["lr"]) * size)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(migrations.muon_state(state_dict, self.param_groups))

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_outer": self._outer}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrations.pickled_muon(state))


def _orthogonalized(matrices: Tensor) -> Tensor:
    """Newton-Schulz iteration on a stack. It runs in bf16 where the hardware has that type."""
    if matrices.shape[1] > matrices.shape[2]:
        return _orthogonalized(matrices.mT).mT
    x = matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp(min=1e-7)
    if x.dtype == torch.float32 and _has_bfloat16(x.device):
        x = x.bfloat16()
    linear, cubic, quintic = _QUINTIC
    for _ in range(_ITERATIONS):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic), x, beta=linear)
    return x.to(matrices.dtype)


def _has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type != "cpu" or cpu_has_bfloat16()
