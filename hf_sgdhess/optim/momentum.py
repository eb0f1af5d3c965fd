"""The momentum of the three SGD forms. Each steps along it, so d needs no tensor of its own."""

from itertools import compress
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from hf_sgdhess.arithmetic.tensors import (
    Factor,
    add_scaled_,
    global_norm,
    in_chunks,
    local_gradient,
    local_part,
    scale_,
    widened,
    zeros_for,
)
from hf_sgdhess.arithmetic.weights import Move, Weights


class Momentum:
    """A view of an optimizer's state. A parameter without a gradient is skipped in that step."""

    @staticmethod
    def new_state(param: Tensor, group: dict[str, Any]) -> dict[str, Any]:
        return {"momentum_buffer": zeros_for(param), "step": 0, "last_lr": 0.0}

    def __init__(self, optimizer: Optimizer) -> None:
        self._groups, self._state, self._weights = optimizer.param_groups, optimizer.state, Weights(optimizer.state)
        self._moving = [[param for param in group["params"] if param.grad is not None] for group in self._groups]

    def accumulate(self, decay: Factor, gain: Factor, shift: list[Move]) -> None:
        """b = decay·b + gain·u. A parameter's first step sets b = u."""
        pairs = zip(self._groups, self._moving, strict=True)
        for group, params in ((group, chunk) for group, moving in pairs for chunk in in_chunks(moving)):
            corrected = self._with_weight_decay(params, float(group["weight_decay"]), shift)
            started = [self._state[param]["step"] > 0 for param in params]
            for keep, weight, chosen in ((decay, gain, started), (0.0, 1.0, [not flag for flag in started])):
                buffers = self._local_buffers(list(compress(params, chosen)))
                scale_(buffers, keep)
                add_scaled_(buffers, list(compress(corrected, chosen)), weight)

    def norm(self) -> Tensor:
        return global_norm(self._moving_buffers())

    def clip(self, limit: float | None) -> None:
        if limit is not None:
            scale_(self._moving_buffers(), (limit / self.norm()).clamp(max=1))

    def descend(self, scale: Factor = 1.0) -> None:
        """x = x − lr·scale·b."""
        for state in filter(None, self._state.values()):
            state["last_lr"] = 0.0
        for group, params in zip(self._groups, self._moving, strict=True):
            rate = float(group["lr"])
            self._weights.move(Move(params, self._buffers(params), -rate * scale))
            for param in params:
                self._state[param].update(step=self._state[param]["step"] + 1, last_lr=rate)
        record_progress(self._groups[0], last_scale=scale)

    def last_step(self) -> list[Move]:
        by_rate: dict[float, list[Tensor]] = {}
        for param in (param for group in self._groups for param in group["params"] if param.requires_grad):
            if rate := self._state.get(param, {}).get("last_lr"):
                by_rate.setdefault(rate, []).append(param)
        scale = self._groups[0]["progress"]["last_scale"]
        return [Move(params, self._buffers(params), -rate * scale) for rate, params in by_rate.items()]

    def _with_weight_decay(self, params: list[Tensor], weight_decay: float, shift: list[Move]) -> list[Tensor]:
        """Weight decay is part of the loss, so it has a Hessian too: u gains weight_decay·(x + c·d)."""
        corrected = widened(map(local_gradient, params))
        if not weight_decay or not params:
            return corrected
        weights = [self._weights.unrounded([param])[0] for param in params]
        by_param = dict(zip(params, torch._foreach_add(corrected, weights, alpha=weight_decay), strict=True))
        for move in shift:
            ours = [param for param in move.params if param in by_param]
            add_scaled_([by_param[param] for param in ours], self._local_buffers(ours), weight_decay * move.factor)
        return list(by_param.values())

    def _buffers(self, params: list[Tensor]) -> list[Tensor]:
        return [self._state[param]["momentum_buffer"] for param in params]

    def _local_buffers(self, params: list[Tensor]) -> list[Tensor]:
        return [local_part(buffer) for buffer in self._buffers(params)]

    def _moving_buffers(self) -> list[Tensor]:
        return self._buffers([param for params in self._moving for param in params])


def record_progress(group: dict[str, Any], **progress: Any) -> None:
    # A new dict, so that a state_dict taken earlier stays as it was.
    group["progress"] = {**group["progress"], **progress}
