"""The three SGD forms. Each steps along its momentum, so d needs no tensor of its own."""

from typing import Any

import torch
from torch import Tensor

from hf_sgdhess.curvature.tensors import Factor, add_scaled_, global_norm, scale_, widened, working_dtype
from hf_sgdhess.optim.corrected import CorrectedMomentum, Move
from hf_sgdhess.optim.second_order import PendingStep, require_range


class HeavyBall(CorrectedMomentum):
    """b = decay·b + gain·u, then x −= lr·scale·b."""

    _momentum_key = "momentum_buffer"

    def _decay_and_gain(self) -> tuple[Factor, Factor]:
        momentum = self.param_groups[0]["momentum"]
        return momentum, 1 - momentum

    def _rate_scale(self, momenta: list[Tensor]) -> Factor:
        return 1.0

    def _coefficient(self) -> Factor:
        group = self.param_groups[0]
        return group["correction"] * group["momentum"] / (1 - group["momentum"])

    def _validate(self) -> None:
        for group in self.param_groups:
            require_range("momentum", group["momentum"], 0, 1)
            require_range("max_momentum_norm", group.get("max_momentum_norm"), 0, above=True)
        super()._validate()

    def _initial_progress(self) -> dict[str, Any]:
        return {"last_scale": 1.0}

    def _state_of(self, param: Tensor) -> dict[str, Any]:
        state = self.state[param]
        if not state:
            state.update(momentum_buffer=torch.zeros_like(param, dtype=working_dtype(param)), step=0, last_lr=0.0)
        return state

    def _last_step(self) -> list[Move]:
        by_rate: dict[float, list[Tensor]] = {}
        for param in self._trainable():
            if rate := self.state.get(param, {}).get("last_lr"):
                by_rate.setdefault(rate, []).append(param)
        scale = self.param_groups[0]["progress"]["last_scale"]
        return [Move(params, self._momenta(params), -rate * scale) for rate, params in by_rate.items()]

    def _update(self, pending: PendingStep) -> None:
        moving = [[param for param in group["params"] if param.grad is not None] for group in self.param_groups]
        decay, gain = self._decay_and_gain()
        for group, params in zip(self.param_groups, moving, strict=True):
            corrected = self._with_weight_decay(params, group["weight_decay"])
            started = [self._state_of(param)["step"] > 0 for param in params]
            for keep, weight, chosen in ((decay, gain, True), (0.0, 1.0, False)):  # the first step sets b = u
                momenta = self._momenta([p for p, flag in zip(params, started, strict=True) if flag is chosen])
                scale_(momenta, keep)
                add_scaled_(momenta, [u for u, flag in zip(corrected, started, strict=True) if flag is chosen], weight)

        momenta = self._momenta([param for params in moving for param in params])
        if (limit := self.param_groups[0].get("max_momentum_norm")) is not None:
            scale_(momenta, (limit / global_norm(momenta)).clamp(max=1))
        scale = self._rate_scale(momenta)

        for state in self.state.values():
            if state:
                state["last_lr"] = 0.0
        for group, params in zip(self.param_groups, moving, strict=True):
            rate = float(group["lr"])
            self._move(Move(params, self._momenta(params), -rate * scale))
            for param in params:
                self.state[param].update(step=self.state[param]["step"] + 1, last_lr=rate)
        self._record(last_scale=scale)

    def _record(self, **progress: Any) -> None:
        # A new dict, so that a state_dict taken earlier stays as it was.
        self.param_groups[0]["progress"] = {**self.param_groups[0]["progress"], **progress}

    def _with_weight_decay(self, params: list[Tensor], weight_decay: float) -> list[Tensor]:
        """Weight decay is part of the loss, so it has a Hessian too: u gains weight_decay·(x + c·d)."""
        corrected = widened(param.grad for param in params if param.grad is not None)
        if not weight_decay or not params:
            return corrected
        weights = [self._weights_of(param) for param in params]
        by_param = dict(zip(params, torch._foreach_add(corrected, weights, alpha=weight_decay), strict=True))
        for move in self._shift():
            ours = [param for param in move.params if param in by_param]
            add_scaled_([by_param[param] for param in ours], self._momenta(ours), weight_decay * move.factor)
        return list(by_param.values())

    def _momenta(self, params: list[Tensor]) -> list[Tensor]:
        return [self.state[param]["momentum_buffer"] for param in params]
