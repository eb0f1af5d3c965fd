"""What all our optimizers share: the calling protocol, the stored format and the method that corrects the gradient."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.amp import GradScaler
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from hf_sgdhess.arithmetic.precision import without_autocast
from hf_sgdhess.arithmetic.tensors import Factor, global_norm, gradients_of, is_zero, refuse_sparse
from hf_sgdhess.arithmetic.weights import Move, Weights
from hf_sgdhess.curvature import method_named
from hf_sgdhess.curvature.lookahead import Lookahead
from hf_sgdhess.curvature.method import HvpMethod, MicroBatchContext, Objective
from hf_sgdhess.errors import UsageError, refuse_newer_format
from hf_sgdhess.optim.integrations import backward_pass_of, forward_backward_through_accelerate
from hf_sgdhess.optim.loading import loading_unrounded, unshare_state
from hf_sgdhess.optim.validation import check_groups

FORMAT_VERSION = 2  # the newest. Only the Adam forms need it


class CorrectedOptimizer(Optimizer):
    """An ordinary optimizer, fed u = g + c H d in place of g.

    A subclass defines c (`_coefficient`), the last step d (`_last_step`) and the update rule (`_update`).
    """

    algorithm: ClassVar[str]
    _shared_options: Sequence[str] = ()  # options that set c or a global norm, and so must agree in all groups
    _initial_progress: ClassVar[dict[str, Any]] = {}  # state that belongs to no parameter, kept in the first group
    _computed: ClassVar[dict[str, int]] = {}  # its entries that become tensors, and the step at which each does
    _needs_gradient_norm: ClassVar[bool] = False
    _takes_complex: ClassVar[bool] = True
    _has_lookahead: ClassVar[bool] = False

    def __init__(self, params: ParamsT, defaults: dict[str, Any], hvp: str, fast_rules: bool) -> None:
        self._method = self._new_method(hvp, fast_rules)
        super().__init__(params, defaults)
        forward_backward_through_accelerate()

    def _coefficient(self) -> Factor:
        raise NotImplementedError

    def _last_step(self) -> list[Move]:
        """Return d, for the parameters that moved."""
        raise NotImplementedError

    def _update(self, pending: Any) -> None:
        """`pending` is the `PendingStep`, or None with `hvp="lookahead"`."""
        raise NotImplementedError

    def _new_state(self, param: Tensor, group: dict[str, Any]) -> dict[str, Any]:
        raise NotImplementedError

    def _adapt_state_to_method(self) -> None:
        """Add or drop the entries that only some values of `hvp` need."""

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
        return self._method.accumulating()

    def micro_batch(self, scaler: GradScaler | None = None, observe: bool = False) -> AbstractContextManager[Objective]:
        """Return a context manager that replaces `backward` for a framework that runs both passes itself.

        It yields `objective`. Run the forward pass and call `objective(loss).backward()` inside the block.

        Args:
            scaler: The `GradScaler`, for fp16. The caller still scales the objective.
            observe: Whether to keep what `gradient_diagnostics` needs.
        """
        self._check_options()  # schedulers write to the groups
        unshare_state(self)
        context = MicroBatchContext(
            params=self._trainable(),
            weights=Weights(self.state),
            shift=self._shift(),
            corrects=not is_zero(self._coefficient()),
            is_first_step=not self.state,
            scaler=scaler if scaler is not None and scaler.is_enabled() else None,
            observes=observe,
            needs_gradient_norm=self._needs_gradient_norm,
        )
        return self._method.micro_batch(context)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update the weights from the gradients that `backward` left, or with `hvp="lookahead"` from any."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        pending = self._method.take_step()
        # Lightning steps inside its autocast region, where the state's own products would be rounded.
        with torch.no_grad(), without_autocast():
            if pending is not None:
                self._method.refuse_uncorrected_gradients(pending.context)
            elif self._is_asked_to_allocate():
                self._allocate()
                return loss
            elif self._looks_ahead:
                self._check_options()  # schedulers write to the groups
                refuse_sparse(self._grads())
            else:
                raise UsageError(
                    f"{type(self).__name__}.step() found no corrected gradient, and will not run as a first-order "
                    "optimizer. Replace loss.backward() with optimizer.backward(lambda: loss_of(batch)); with "
                    "transformers, replace Trainer with SGDHessTrainer, or put SGDHessMixin before your Trainer "
                    "subclass. A training_step of your own that comes before the mixin must call super()."
                    + ' Or set optimizer.hvp = "lookahead", which allows any backward pass.'
                    * self._has_lookahead
                )
            if self._grads():
                unshare_state(self)
                self._create_missing_state()
                self._update(pending)
        return loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._method.take_step()
        super().zero_grad(set_to_none)

    def reset(self) -> None:
        """Clear the state. Call it after replacing the weights, since the stored step no longer leads to them."""
        self._method.take_step()
        self.state.clear()
        for group in self.param_groups:
            group["progress"] = dict(self._initial_progress)

    def look_for_faults(self) -> None:
        """After a step that was not finite: if a second derivative is the cause, the next passes name it."""
        self._method.look_for_faults()

    def gradient_diagnostics(self) -> dict[str, float]:
        """Return the values to log, if all micro-batches had `observe`. Every rank must call it, before clipping."""
        return self._method.diagnostics()

    @torch.no_grad()
    def step_diagnostics(self) -> dict[str, float]:
        """Return the values to log for the step just taken. Every rank must call it."""
        states = filter(None, map(self.state.get, self._trainable()))
        momenta = [state["exp_avg" if "exp_avg" in state else "momentum_buffer"] for state in states]
        return {"momentum_norm": float(global_norm(momenta))}

    @property
    def hvp(self) -> str:
        return self._method.name

    @hvp.setter
    def hvp(self, name: str) -> None:
        self._method.take_step()
        checks, self._method = self.check_hvp, self._new_method(name, self.fast_rules)
        self.check_hvp = checks
        self._adapt_state_to_method()

    @property
    def _looks_ahead(self) -> bool:
        return isinstance(self._method, Lookahead)

    @property
    def fast_rules(self) -> bool:
        return self._method.fast_rules

    @fast_rules.setter
    def fast_rules(self, on: bool) -> None:
        self._method.fast_rules = on

    @property
    def check_hvp(self) -> bool:
        """Whether `hvp="exact"` tests each custom autograd function against finite differences. True unless set."""
        return self._method.checks

    @check_hvp.setter
    def check_hvp(self, on: bool) -> None:
        self._method.checks = on

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if misplaced := {"hvp", "fast_rules"} & set(param_group):
            raise UsageError(f"{misplaced.pop()} holds for all parameters: pass it to the optimizer, not to a group.")
        # Groups are the only place for extra entries that torch.distributed.checkpoint keeps.
        marks = {
            "algorithm": self.algorithm,
            "format_version": 1,
            "progress": dict(self._initial_progress),
        }
        super().add_param_group({**param_group, **marks})
        try:
            self._check_options()
            if not self._takes_complex and any(param.is_complex() for param in self.param_groups[-1]["params"]):
                raise UsageError(f"{self.algorithm} does not take complex parameters. Use adamhess or sgdhess.")
        except UsageError:
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        """Return the state in the types that later steps give it: torch.distributed.checkpoint loads into these."""
        stored = super().state_dict()
        group = stored["param_groups"][0]
        plain = [name for name in self._computed if not isinstance(group["progress"][name], Tensor)]
        if any(self.state.values()):
            group["progress"] = group["progress"] | {name: self._as_computed(group["progress"][name]) for name in plain}
        return stored

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._require_own_state(state_dict["param_groups"])
        with loading_unrounded(self):
            super().load_state_dict(state_dict)
        self._method.take_step()
        self._restore_progress()

    def _require_own_state(self, saved_groups: Sequence[dict[str, Any]]) -> None:
        guess = "an Adam-like optimizer" if "betas" in saved_groups[0] else "SGD or another first-order optimizer"
        saved = saved_groups[0].get("algorithm", guess)
        if saved != self.algorithm:
            raise UsageError(
                f"This optimizer state was saved by {saved}, and {self.algorithm} cannot continue from it. "
                "Resume with the optimizer that saved it, or load only the weights and start a new run."
            )
        refuse_newer_format("This optimizer state", saved_groups[0]["format_version"], FORMAT_VERSION)

    def _restore_progress(self) -> None:
        steps, group = max((state.get("step", 0) for state in self.state.values()), default=0), self.param_groups[0]
        group["progress"] = dict(group.get("progress", {}))  # torch.distributed.checkpoint drops an empty one
        for name, first_step in self._computed.items():
            value = float(group["progress"][name])
            group["progress"][name] = value if steps < first_step else self._as_computed(value)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "hvp": self.hvp, "fast_rules": self.fast_rules, "check_hvp": self.check_hvp}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "hvp" in state:  # load_state_dict comes here too, without it
            self._method = self._new_method(state.pop("hvp"), state.pop("fast_rules"))
            self.check_hvp = state.pop("check_hvp", True)
            forward_backward_through_accelerate()
        super().__setstate__(state)

    def _new_method(self, hvp: str, fast_rules: bool) -> HvpMethod:
        if method_named(hvp) is Lookahead and not self._has_lookahead:
            raise UsageError(
                f'hvp="lookahead" is for soaphess and adamhess, not {self.algorithm}. Set hvp="exact" or "extrapolate".'
            )
        return method_named(hvp)(fast_rules)

    def _check_options(self) -> None:
        check_groups(self.param_groups, self.defaults, self._shared_options)

    def _shift(self) -> list[Move]:
        """Return c·d, or an empty list where that is known to be zero."""
        c = self._coefficient()
        return [] if is_zero(c) else [move._replace(factor=move.factor * c) for move in self._last_step()]

    def _create_missing_state(self) -> None:
        for group in self.param_groups:
            for param in group["params"]:
                if param.grad is not None and not self.state[param]:
                    self.state[param].update(self._new_state(param, group))

    def _allocate(self) -> None:
        self._create_missing_state()
        for param in self._trainable():
            Weights(self.state).allocate(param)

    def _as_computed(self, value: float) -> Tensor:
        raise NotImplementedError

    def _is_asked_to_allocate(self) -> bool:
        """torch.distributed.checkpoint makes an optimizer create its state by a step with zero gradients and lr=0."""
        grads = self._grads()
        is_unused = not self.state and not any(group["lr"] for group in self.param_groups)
        # The norm is over all shards, so that the ranks decide alike.
        return is_unused and bool(grads) and not any(grad.is_sparse for grad in grads) and not global_norm(grads)

    def _trainable(self) -> list[Tensor]:
        return [param for param in parameters_of(self) if param.requires_grad]

    def _grads(self) -> list[Tensor]:
        return gradients_of(parameters_of(self))


def parameters_of(optimizer: Optimizer) -> list[Tensor]:
    return [param for group in optimizer.param_groups for param in group["params"]]
