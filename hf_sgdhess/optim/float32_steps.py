"""Gives another library's optimizer what ours have on 16-bit weights: float32 state, and no step lost to rounding."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from hf_sgdhess.arithmetic.tensors import copy_, grouped, in_chunks, is_sharded, local_part, working_dtype, zeros_for
from hf_sgdhess.arithmetic.weights import Weights, is_rounded
from hf_sgdhess.optim.base import parameters_of
from hf_sgdhess.optim.loading import Float32State


class Float32Steps(Float32State):
    """Holds the groups and the state of an optimizer that treats each parameter by itself, and runs it in float32.

    Args:
        params: The parameters, or groups of them.
        kind: The optimizer's class.
        options: Its other arguments.
    """

    def __init__(self, params: ParamsT, kind: Callable[..., Optimizer], **options: Any) -> None:
        self._inner = kind(params, **options)
        super().__init__(self._inner.param_groups, self._inner.defaults)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        self._settle_loaded_state()
        if isinstance(self._inner, torch.optim.Adagrad):  # in torch 2.9 only its constructor creates state
            for param in [param for param in parameters_of(self) if not self.state[param]]:
                (self.state[param],) = torch.optim.Adagrad([zeros_for(param)], **self._inner.defaults).state.values()
        step_in_float32(self, self._inner, lambda params: self._inner.step())
        return loss

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_inner": self._inner}


@torch.no_grad()
def step_in_float32(owner: Optimizer, inner: Optimizer, step: Callable[[list[Tensor]], object]) -> None:
    """Point `inner` at the owner's groups and state, and call `step` with the parameters that it is to update.

    For 16-bit parameters it gets float32 copies, a few at a time, so that these take little memory.
    """
    if not any(map(is_rounded, parameters_of(owner))):
        inner.param_groups, inner.state = owner.param_groups, owner.state
        step(parameters_of(owner))
        return
    weights = Weights(owner.state)
    for group in owner.param_groups:
        moving = [param for param in group["params"] if param.grad is not None]
        lists = grouped(moving, lambda param: (param.dtype, param.device))
        for params in [chunk for alike in lists for chunk in in_chunks(alike)] or [[]]:
            copies = dict(zip(params, _float32_copies(params, weights), strict=True))
            inner.param_groups, inner.state = [group | {"params": list(copies.values())}], defaultdict(dict)
            for param, copy in copies.items():  # an empty state tells an optimizer to create its own
                state = {key: value for key, value in owner.state[param].items() if key != "remainder"}
                inner.state[copy] = {key: _laid_out_like(copy, value) for key, value in state.items()}
            step(params)
            for param, copy in copies.items():
                owner.state[param].update(inner.state[copy])
            if params:
                weights.assign(params, [local_part(copy) for copy in copies.values()])
        group.update(inner.param_groups[0], params=group["params"])  # its count of steps
    inner.param_groups, inner.state = owner.param_groups, owner.state


def _float32_copies(params: list[Tensor], weights: Weights) -> list[Tensor]:
    """Return float32 copies with gradients. A parameter that needs no copy shares its memory."""
    copies = []
    for param, values in zip(params, weights.unrounded(params) if params else (), strict=True):
        copy = values.detach()
        if is_sharded(param):
            copy = zeros_for(param) if is_rounded(param) else param.detach()
            copy_([copy], [values])
        copy.requires_grad_().grad = _laid_out_like(copy, param.grad.to(working_dtype(param)))  # type: ignore[union-attr]
        copies.append(copy)
    return copies


def _laid_out_like(copy: Tensor, value: Any) -> Any:
    """A fused kernel pairs entries by their place in memory, and the copy of a `channels_last` weight is contiguous."""
    return value.contiguous() if isinstance(value, Tensor) and copy.is_contiguous() else value
