"""Muon (Jordan et al., 2024), a baseline: momentum whose singular values are all brought near one."""

import math
from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from hf_sgdhess.arithmetic.precision import cpu_has_bfloat16, without_autocast
from hf_sgdhess.arithmetic.tensors import (
    add_scaled_,
    gradients_of,
    grouped,
    in_chunks,
    local_gradient,
    local_part,
    refuse_sparse,
    shard_of,
    whole,
    widened,
    zeros_for,
)
from hf_sgdhess.arithmetic.weights import Move, Weights
from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.base import parameters_of
from hf_sgdhess.optim.loading import loading_unrounded, unshare_state
from hf_sgdhess.optim.validation import check_groups

Group = dict[str, Any]

_QUINTIC, _ITERATIONS = (3.4445, -4.7750, 2.0315), 5
_ADAMW_STEP_SIZE = 0.2  # the root mean square of AdamW's steps, over the learning rate (Liu et al., arXiv 2502.16982)
_MAX_STACK, _MIN_STACKS = 2**24, 16  # they bound the temporaries, in entries and as a share of the model


class Muon(Optimizer):
    """Muon with Nesterov momentum on the hidden matrices, and AdamW on all other parameters.

    Muon's steps are scaled to the size of AdamW's, so one learning rate and one weight decay serve both.

    Args:
        params: The parameters, or groups of them.
        lr: The learning rate.
        momentum: Muon's momentum.
        betas: AdamW's decay rates.
        eps: Added to AdamW's denominator.
        weight_decay: Decoupled, as in AdamW.
        embeddings_and_heads: Matrices that get AdamW, in groups of their own.
        embedding_adapters: Matrices that get AdamW and stay in Muon's groups, where stored states have them.
        keeps_empty_groups: Whether groups without parameters stay. Stored states have them; FSDP cannot load them.
    """

    # Positions, as (group, index), of the parameters in Muon's groups that get AdamW. FSDP replaces the parameters.
    _exempt: frozenset[tuple[int, int]] = frozenset()
    _outer: frozenset[Tensor] = frozenset()

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        momentum: float = 0.95,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0,
        *,
        embeddings_and_heads: Collection[Tensor] = (),
        embedding_adapters: Collection[Tensor] = (),
        keeps_empty_groups: bool = True,
    ) -> None:
        options = {"lr": lr, "momentum": momentum, "betas": betas, "eps": eps, "weight_decay": weight_decay}
        self._outer = frozenset(embeddings_and_heads)
        groups = [
            {**group, "params": [param for param in group["params"] if self._is_hidden(param) == use], "use_muon": use}
            for group in Optimizer(params, options).param_groups
            for use in (True, False)
        ]
        self._outer |= frozenset(embedding_adapters)
        super().__init__([group for group in groups if group["params"] or keeps_empty_groups], options)

    def add_param_group(self, param_group: Group) -> None:
        check_groups([self.defaults | param_group], self.defaults, ())
        super().add_param_group({"use_muon": True, **param_group, "step": 0})
        number, params = len(self.param_groups) - 1, self.param_groups[-1]["params"]
        if any(param.is_complex() for param in params):
            self.param_groups.pop()
            raise UsageError("muon does not take complex parameters. Use adamw.")
        self._exempt |= {(number, index) for index, param in enumerate(params) if not self._is_hidden(param)}

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        refuse_sparse(gradients := gradients_of(parameters_of(self)))
        unshare_state(self)
        stack_size = min(_MAX_STACK, sum(gradient.numel() for gradient in gradients) // _MIN_STACKS)
        with torch.no_grad(), without_autocast():
            for number, group in enumerate(self.param_groups):
                group["step"] = group.get("step", 0) + 1
                for alike in grouped(self._with_state(number), self._kind):
                    for params in in_chunks(alike, stack_size):
                        self._update(group, params)
        return loss

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        with loading_unrounded(self):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_exempt": self._exempt, "_outer": self._outer}

    def _is_hidden(self, param: Tensor) -> bool:
        return param.ndim > 1 and 1 < len(param) < param.numel() and param not in self._outer

    def _with_state(self, number: int) -> list[Tensor]:
        """The group's parameters that have a gradient. From the first step on, the state says which rule each gets."""
        group = self.param_groups[number]
        moving = {index: param for index, param in enumerate(group["params"]) if param.grad is not None}
        for index, param in moving.items():
            if not self.state[param]:
                gets_muon = group["use_muon"] and (number, index) not in self._exempt
                names = ["momentum_buffer"] if gets_muon else ["exp_avg", "exp_avg_sq"]
                self.state[param] = {name: zeros_for(param) for name in names}
        return list(moving.values())

    def _kind(self, param: Tensor) -> tuple[object, ...]:
        return param.shape if "momentum_buffer" in self.state[param] else None, param.dtype, param.device

    def _update(self, group: Group, params: list[Tensor]) -> None:
        rule = self._muon_steps if "momentum_buffer" in self.state[params[0]] else self._adamw_steps
        (steps, size), weights = rule(group, params), Weights(self.state)
        if group["weight_decay"]:
            add_scaled_(steps, weights.unrounded(params), group["weight_decay"] / size)
        weights.move_together(Move(params, steps, -float(group["lr"]) * size))

    def _muon_steps(self, group: Group, params: list[Tensor]) -> tuple[list[Tensor], float]:
        gradients = widened(param.grad for param in params)  # type: ignore[misc]
        momenta = [self.state[param]["momentum_buffer"] for param in params]
        torch._foreach_lerp_(momenta, gradients, 1 - group["momentum"])
        pairs = zip(gradients, momenta, strict=True)
        stack = torch.stack([whole(gradient.lerp(momentum, group["momentum"])) for gradient, momentum in pairs])
        matrices = _orthogonalized(stack.flatten(2))
        steps = [shard_of(step, like) for step, like in zip(matrices.reshape(stack.shape), params, strict=True)]
        return steps, _ADAMW_STEP_SIZE * math.sqrt(max(matrices.shape[1:]))

    def _adamw_steps(self, group: Group, params: list[Tensor]) -> tuple[list[Tensor], float]:
        (beta1, beta2), gradients = group["betas"], widened(map(local_gradient, params))
        means, squares = ([local_part(self.state[p][key]) for p in params] for key in ("exp_avg", "exp_avg_sq"))
        torch._foreach_lerp_(means, gradients, 1 - beta1)
        torch._foreach_mul_(squares, beta2)
        torch._foreach_addcmul_(squares, gradients, gradients, 1 - beta2)
        steps, root_bias = list(torch._foreach_sqrt(squares)), math.sqrt(1 - beta2 ** group["step"])
        torch._foreach_add_(steps, group["eps"] * root_bias)
        torch._foreach_reciprocal_(steps)
        torch._foreach_mul_(steps, means)
        return steps, root_bias / (1 - beta1 ** group["step"])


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
