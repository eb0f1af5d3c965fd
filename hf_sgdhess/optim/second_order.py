"""What every optimizer that takes part in the backward pass shares: the calling protocol and the stored format."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.amp import GradScaler
from torch.optim import Optimizer

from hf_sgdhess.curvature.tensors import Factor, StepSum, local_part, working_dtype
from hf_sgdhess.errors import UsageError, refuse_newer_format

FORMAT_VERSION = 1

Objective = Callable[[Tensor], Tensor]


@dataclass
class PendingStep:
    """What the micro-batches of one step leave beside `.grad`."""

    sums: StepSum = field(default_factory=StepSum)
    gradient_norm: Tensor | None = None
    grads_seen: list[tuple[int, int]] = field(default_factory=list)


class SecondOrderOptimizer(Optimizer):
    """An optimizer whose step needs more of the backward pass than `loss.backward()` leaves."""

    algorithm: ClassVar[str]
    hvp: str = "exact"
    fast_rules: bool = True
    _pending: PendingStep | None = None
    _audited: bool = False

    def backward(self, compute_loss: Callable[[], Tensor], *, scaler: GradScaler | None = None) -> Tensor:
        """Run `compute_loss`, add the corrected gradient to `.grad`, and return the detached loss.

        Call it once for each micro-batch. For fp16, pass the `scaler`, and return the loss unscaled.
        """
        if not callable(compute_loss):
            raise UsageError(
                "backward() runs the forward pass itself: write optimizer.backward(lambda: loss_of(batch))."
            )
        with torch.enable_grad(), self._micro_batch(scaler) as objective_of:
            loss = compute_loss()
            if not isinstance(loss, Tensor) or loss.numel() != 1 or not loss.requires_grad:
                raise UsageError("The function given to backward() must return a scalar loss that requires grad.")
            objective = objective_of(loss.reshape(()))
            (objective if scaler is None else scaler.scale(objective)).backward()
        return loss.detach()

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update the weights from the gradients that `backward` left."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        pending, self._pending = self._pending, None
        with torch.no_grad():
            if pending is not None:
                if self._grads():
                    self._update(pending)
            elif self._is_asked_to_allocate():
                self._allocate()
            else:
                raise UsageError(
                    f"{type(self).__name__}.step() found no corrected gradient, and will not run as a first-order "
                    "optimizer. Replace loss.backward() with optimizer.backward(lambda: loss_of(batch)); with "
                    "transformers, replace Trainer with SGDHessTrainer, or add SGDHessMixin to your Trainer subclass."
                )
        return loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._pending = None
        super().zero_grad(set_to_none)

    def reset(self) -> None:
        """Start afresh. Call it after replacing the weights: the stored step no longer leads to them."""
        self._pending = None
        self.state.clear()
        for group in self.param_groups:
            group["progress"] = self._initial_progress()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if misplaced := {"hvp", "fast_rules"} & set(param_group):
            raise UsageError(f"{misplaced.pop()} holds for all parameters: pass it to the optimizer, not to a group.")
        # Groups are the only place for extra entries that torch.distributed.checkpoint keeps.
        marks = {"algorithm": self.algorithm, "format_version": FORMAT_VERSION, "progress": self._initial_progress()}
        super().add_param_group({**param_group, **marks})

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        require_algorithm(state_dict["param_groups"][0], self.algorithm)
        super().load_state_dict(state_dict)
        self._pending = None
        # The base class has rounded all state to the dtype of its parameter.
        for saved_group, group in zip(state_dict["param_groups"], self.param_groups, strict=True):
            for key, param in zip(saved_group["params"], group["params"], strict=True):
                for name, value in state_dict["state"].get(key, {}).items():
                    if isinstance(value, Tensor):
                        self.state[param][name] = value.to(param.device, self._state_dtype(param), copy=True)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "hvp": self.hvp, "fast_rules": self.fast_rules}

    @contextmanager
    def _micro_batch(self, scaler: GradScaler | None, observe: bool = False) -> Iterator[Objective]:
        """Wraps one forward and backward pass. Yields the function that turns the loss into what is differentiated."""
        # A step that the scaler skips never reaches step(). The next one shows in `.grad` having been cleared.
        continues = self._pending is not None and self._pending.grads_seen == self._grad_versions()
        pending = self._pending if continues and self._pending is not None else PendingStep()
        self._pending = None
        with self._pass(pending, scaler if scaler is not None and scaler.is_enabled() else None, observe) as objective:
            yield objective
        if any(grad.is_sparse for grad in self._grads()):
            raise UsageError(
                f"{type(self).__name__} does not take sparse gradients. Build embeddings with sparse=False."
            )
        pending.grads_seen = self._grad_versions()
        self._pending = pending

    def _pass(
        self, pending: PendingStep, scaler: GradScaler | None, observe: bool
    ) -> AbstractContextManager[Objective]:
        raise NotImplementedError

    def _update(self, pending: PendingStep) -> None:
        raise NotImplementedError

    def _allocate(self) -> None:
        raise NotImplementedError

    def _initial_progress(self) -> dict[str, Any]:
        """The state that belongs to no single parameter. The first group's entry is the one in use."""
        return {}

    def _state_dtype(self, param: Tensor) -> torch.dtype:
        return working_dtype(param)

    def _is_asked_to_allocate(self) -> bool:
        """torch.distributed.checkpoint makes an optimizer create its state by a step on zeros at rate zero."""
        grads = self._grads()
        at_rest = not self.state and not any(group["lr"] for group in self.param_groups)
        return at_rest and bool(grads) and not any(local_part(grad).any() for grad in grads)

    def _trainable(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"] if param.requires_grad]

    def _grads(self) -> list[Tensor]:
        return [param.grad for group in self.param_groups for param in group["params"] if param.grad is not None]

    def _grad_versions(self) -> list[tuple[int, int]]:
        return [(id(grad), grad._version) for grad in self._grads()]


def loss_scale(scaler: GradScaler | None, device: torch.device) -> Factor:
    """The scaler's factor, read without the host synchronisation of `get_scale`."""
    return 1.0 if scaler is None else scaler.scale(torch.ones((), device=device))


def require_range(name: str, value: float | None, low: float, high: float = math.inf, *, above: bool = False) -> None:
    """Check low ≤ value < high, or low < value with `above`. None stands for an option that is off."""
    if value is None:
        return
    is_number = isinstance(value, int | float | Tensor)
    if not (is_number and (low < value if above else low <= value) and value < high):
        raise UsageError(f"{name} must be in {'(' if above else '['}{low}, {high}), got {value!r}.")


def require_algorithm(saved_group: dict[str, Any], algorithm: str) -> None:
    guess = "an Adam-like optimizer" if "betas" in saved_group else "SGD or another first-order optimizer"
    saved = saved_group.get("algorithm", guess)
    if saved != algorithm:
        raise UsageError(
            f"This optimizer state was saved by {saved}, and {algorithm} cannot continue from it. "
            "Resume with the optimizer that saved it, or load only the weights and start a new run."
        )
    refuse_newer_format("This optimizer state", saved_group["format_version"], FORMAT_VERSION)
