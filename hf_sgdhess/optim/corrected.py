"""The layer that feeds an optimizer the corrected gradient u = g + c H d in place of g, and our stored format.

With `hvp="exact"` or `"extrapolate"`, `backward` leaves u in `.grad`, and a hook before each step makes sure that
nothing else is there. With `"lookahead"` the plain gradient is u already, so there is no method and no hook.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor
from torch.amp import GradScaler
from torch.optim.optimizer import ParamsT
from torch.utils.hooks import RemovableHandle

from hf_sgdhess.arithmetic.tensors import Factor, global_norm, is_zero
from hf_sgdhess.arithmetic.weights import Move, Weights
from hf_sgdhess.errors import UsageError, refuse_newer_format
from hf_sgdhess.migrations import OPTIMIZER_FORMAT, optimizer_state, pickled_optimizer, with_earlier_keys
from hf_sgdhess.optim.base import BaseOptimizer, Group
from hf_sgdhess.optim.integrations import backward_pass_of, forward_backward_through_accelerate
from hf_sgdhess.utils.private_names import needing_private_names

if TYPE_CHECKING:
    from hf_sgdhess.curvature.method import HvpMethod, Objective, PendingStep

# Each method's class in `curvature/`, which is imported only if one is chosen.
METHODS: dict[str, str | None] = {"exact": "exact.Exact", "extrapolate": "extrapolate.Extrapolate"}


class CorrectedOptimizer(BaseOptimizer):
    """A subclass defines c (`_coefficient`) and the last step d (`_last_step`).

    Attributes:
        fast_rules: Whether `hvp="exact"` uses this package's second derivatives in place of PyTorch's.
        check_hvp: Whether `hvp="exact"` tests each custom autograd function against finite differences.
    """

    _methods: ClassVar[dict[str, str | None]] = METHODS
    _initial_progress: ClassVar[dict[str, Any]] = {}  # state that belongs to no parameter, kept in the first group
    _tensor_from_step: ClassVar[dict[str, int]] = {}  # those of its entries that become tensors, and at which step
    _needs_gradient_norm: ClassVar[bool] = False

    _method: HvpMethod | None
    _hooks: tuple[RemovableHandle, ...]
    _pending: PendingStep  # during a step

    def __init__(self, params: ParamsT, options: Group, hvp: str, fast_rules: bool) -> None:
        super().__init__(params, options)
        self._method = None
        self._hooks = ()
        self.fast_rules = fast_rules
        self.check_hvp = True
        self.hvp = hvp

    def _coefficient(self) -> Factor:
        raise NotImplementedError

    def _last_step(self) -> list[Move]:
        """Return d, for the parameters that moved."""
        raise NotImplementedError

    def _adapt_state(self) -> None:
        """Add or drop the entries that only some values of `hvp` need."""

    @property
    def hvp(self) -> str:
        return "lookahead" if self._method is None else self._method.name

    @hvp.setter
    def hvp(self, name: str) -> None:
        if name == "lookahead" and name not in self._methods:
            raise UsageError(
                f'hvp="lookahead" is for soaphess and adamhess, not {self.algorithm}. Set hvp="exact" or "extrapolate".'
            )
        if name not in self._methods:
            raise UsageError(f"hvp must be one of {', '.join(self._methods)}, got {name!r}.")
        self._drop_pending_step()
        for hook in self._hooks:
            hook.remove()
        self._method, self._hooks = None, ()
        if (place := self._methods[name]) is not None:
            module, _, kind = place.partition(".")
            with needing_private_names(f'hvp="{name}"', "choose another hvp"):
                self._method = getattr(import_module(f"hf_sgdhess.curvature.{module}"), kind)()
            self._hooks = self.register_step_pre_hook(_before_step), self.register_step_post_hook(_after_step)
            forward_backward_through_accelerate()
        self._adapt_state()

    def backward(self, compute_loss: Callable[[], Tensor], *, scaler: GradScaler | None = None) -> Tensor:
        """Run the forward and backward passes of one micro-batch, and add the corrected gradient to `.grad`.

        Args:
            compute_loss: Runs the model and returns the scalar loss, unscaled. Put `torch.autocast` inside it.
            scaler: The `GradScaler`, for fp16.

        Returns:
            The detached loss.
        """
        if not callable(compute_loss):
            raise UsageError(
                "backward() runs the forward pass itself: write optimizer.backward(lambda: loss_of(batch))."
            )
        scaler, run_backward = backward_pass_of(self, scaler)
        with torch.enable_grad(), self.micro_batch(scaler) as objective_of:
            loss = compute_loss()
            if not isinstance(loss, Tensor) or loss.numel() != 1 or not loss.requires_grad:
                raise UsageError("The function given to backward() must return a scalar loss that requires grad.")
            run_backward(objective_of(loss.reshape(())))
        return loss.detach()

    def accumulating(self) -> AbstractContextManager[None]:
        """Return a context manager for one step's calls of `backward`, in which nothing else may use the weights.

        `hvp="extrapolate"` then shifts and restores the weights once, not once for each micro-batch.
        """
        return nullcontext() if self._method is None else self._method.accumulating()

    def micro_batch(self, scaler: GradScaler | None = None, observe: bool = False) -> AbstractContextManager[Objective]:
        """Return a context manager that replaces `backward` for a framework that runs both passes itself.

        It yields `objective`. Run the forward pass and call `objective(loss).backward()` inside the block.

        Args:
            scaler: The `GradScaler`, for fp16. The caller still scales the objective.
            observe: Whether to keep what `gradient_diagnostics` needs.
        """
        if self._method is None:
            return nullcontext(lambda loss: loss)
        from hf_sgdhess.curvature.method import MicroBatchContext

        self._check_options()  # schedulers write to the groups
        self._settle_loaded_state()
        self._method.fast_rules, self._method.checks = self.fast_rules, self.check_hvp
        context = MicroBatchContext(
            params=self._trainable(),
            weights=Weights(self.state),
            shift=self.shift(),
            corrects=not is_zero(self._coefficient()),
            is_first_step=not self.state,
            scaler=scaler if scaler is not None and scaler.is_enabled() else None,
            observes=observe,
            needs_gradient_norm=self._needs_gradient_norm,
        )
        return self._method.micro_batch(context)

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._drop_pending_step()
        super().zero_grad(set_to_none)

    def reset(self) -> None:
        """Clear the state. Call it after replacing the weights, since the stored step no longer leads to them."""
        self._drop_pending_step()
        self.state.clear()
        for group in self.param_groups:
            group["progress"] = dict(self._initial_progress)

    def look_for_faults(self) -> None:
        """After a step that was not finite: if a second derivative is the cause, the next passes name it."""
        if self._method is not None:
            self._method.look_for_faults()

    def gradient_diagnostics(self) -> dict[str, float]:
        """Return the values to log, if all micro-batches had `observe`. Every rank must call it, before clipping."""
        return {} if self._method is None else self._method.diagnostics()

    @torch.no_grad()
    def step_diagnostics(self) -> dict[str, float]:
        """Return the values to log for the step just taken. Every rank must call it."""
        entries = (entry for param in self._trainable() for entry in self.state.get(param, {}).items())
        momenta = [value for name, value in entries if name.endswith(("exp_avg", "momentum_buffer"))]
        return {"momentum_norm": float(global_norm(momenta))}

    def shift(self) -> list[Move]:
        """Return c·d, or an empty list where that is known to be zero."""
        c = self._coefficient()
        return [] if is_zero(c) else [move._replace(factor=move.factor * c) for move in self._last_step()]

    def _drop_pending_step(self) -> None:
        if self._method is not None:
            self._method.take_step()

    def _accept_gradients(self) -> None:
        """Raise unless all of `.grad` came from `backward`."""
        assert self._method is not None
        if (pending := self._method.take_step()) is not None:
            self._method.refuse_uncorrected_gradients(pending.context)
            self._pending = pending
        elif not self._is_asked_to_allocate():
            other_way = ' Or set optimizer.hvp = "lookahead", which allows any backward pass.'
            raise UsageError(
                f"{type(self).__name__}.step() found no corrected gradient, and will not run as a first-order "
                "optimizer. Replace loss.backward() with optimizer.backward(lambda: loss_of(batch)); with "
                "transformers, replace Trainer with SGDHessTrainer, or put SGDHessMixin before your Trainer "
                "subclass. A training_step of your own that comes before the mixin must call super()."
                + (other_way if "lookahead" in self._methods else "")
            )

    def add_param_group(self, param_group: Group) -> None:
        if misplaced := {"hvp", "fast_rules"} & set(param_group):
            raise UsageError(f"{misplaced.pop()} holds for all parameters: pass it to the optimizer, not to a group.")
        super().add_param_group(param_group)
        # Groups are the only place for extra entries that torch.distributed.checkpoint keeps.
        param_group.update(
            algorithm=self.algorithm, format_version=OPTIMIZER_FORMAT, progress={**self._initial_progress}
        )

    def state_dict(self) -> dict[str, Any]:
        """Return the state in the types that later steps give it: torch.distributed.checkpoint loads into these."""
        stored = super().state_dict()
        group = stored["param_groups"][0]
        plain = [name for name in self._tensor_from_step if not isinstance(group["progress"][name], Tensor)]
        if any(self.state.values()):
            group["progress"] = group["progress"] | {
                name: self._progress_tensor(group["progress"][name]) for name in plain
            }
        return with_earlier_keys(stored, self.hvp)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._require_own_state(state_dict["param_groups"][0])
        super().load_state_dict(optimizer_state(state_dict))
        self._drop_pending_step()
        self._adapt_state()
        steps, group = max((state.get("step", 0) for state in self.state.values()), default=0), self.param_groups[0]
        group["progress"] = dict(group.get("progress", {}))  # torch.distributed.checkpoint drops an empty one
        for name, first_step in self._tensor_from_step.items():
            value = float(group["progress"][name])
            group["progress"][name] = value if steps < first_step else self._progress_tensor(value)

    def _require_own_state(self, saved_group: Group) -> None:
        guess = "an Adam-like optimizer" if "betas" in saved_group else "SGD or another first-order optimizer"
        if (saved := saved_group.get("algorithm", guess)) != self.algorithm:
            raise UsageError(
                f"This optimizer state was saved by {saved}, and {self.algorithm} cannot continue from it. "
                "Resume with the optimizer that saved it, or load only the weights and start a new run."
            )
        refuse_newer_format("This optimizer state", saved_group["format_version"], OPTIMIZER_FORMAT)

    def _progress_tensor(self, value: float) -> Tensor:
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "hvp": self.hvp, "fast_rules": self.fast_rules, "check_hvp": self.check_hvp}

    def __setstate__(self, state: dict[str, Any]) -> None:
        hvp = state.pop("hvp", None)  # load_state_dict comes here too, without it
        super().__setstate__(state if hvp is None else pickled_optimizer(state))
        if hvp is not None:
            self._method, self._hooks = None, ()
            self.hvp = hvp


def _before_step(optimizer: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Give the step a closure that checks the gradients, since the caller's closure may be what computes them."""
    closure = args[1] if len(args) > 1 else kwargs.get("closure")

    def checked() -> Any:
        loss = None if closure is None else closure()
        optimizer._accept_gradients()
        return loss

    return (optimizer,), {"closure": checked}


def _after_step(optimizer: Any, *_: Any) -> None:
    vars(optimizer).pop("_pending", None)  # it may hold a copy of the gradient
