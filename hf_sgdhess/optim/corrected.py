"""The part that the four optimizers share: leaving the corrected gradient u = g + c H d in `.grad`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.amp import GradScaler
from torch.optim.optimizer import ParamsT

from hf_sgdhess.curvature.audit import audit_graph, explaining_missing_derivatives, no_second_derivative
from hf_sgdhess.curvature.exact import directional_derivative, twice_differentiable
from hf_sgdhess.curvature.extrapolate import restored
from hf_sgdhess.curvature.separate import carrier, gradient_and_product, unscaled
from hf_sgdhess.curvature.tensors import Factor, add_scaled_, global_norm, is_sharded, scaled, working_dtype
from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.second_order import Objective, PendingStep, SecondOrderOptimizer, loss_scale, require_range

HVP_METHODS = ("exact", "extrapolate")


class Move(NamedTuple):
    """`params` move by `factor` times `directions`."""

    params: list[Tensor]
    directions: list[Tensor]
    factor: Factor


class CorrectedMomentum(SecondOrderOptimizer):
    """A momentum optimizer fed u in place of g. Subclasses give c, the last step d and the update."""

    _momentum_key: ClassVar[str]
    _needs_gradient_norm: ClassVar[bool] = False

    def __init__(self, params: ParamsT, defaults: dict[str, Any], hvp: str, fast_rules: bool) -> None:
        require_hvp_method(hvp)
        self.hvp, self.fast_rules = hvp, fast_rules
        super().__init__(params, defaults)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            self._validate()
        except UsageError:
            self.param_groups.pop()
            raise

    def _shared_options(self) -> Sequence[str]:
        """The options that set c or a global norm, in which groups may not differ."""
        raise NotImplementedError

    def _coefficient(self) -> Factor:
        """c for the coming step."""
        raise NotImplementedError

    def _last_step(self) -> list[Move]:
        """d, for the parameters that moved."""
        raise NotImplementedError

    def _state_of(self, param: Tensor) -> dict[str, Any]:
        """The parameter's state, created on first use."""
        raise NotImplementedError

    def _validate(self) -> None:
        first = self.param_groups[0]
        for group in self.param_groups:
            for name in ("lr", "weight_decay", "correction"):
                require_range(name, group[name], 0)
            for name in self._shared_options():
                if group[name] != first[name]:
                    raise UsageError(
                        f"Parameter groups differ in {name} ({first[name]} and {group[name]}), but it applies to all "
                        "parameters at once, as the Hessian does. Give every group the same value."
                    )

    def _shift(self) -> list[Move]:
        """c·d. Empty where that is known to be zero."""
        c = self._coefficient()
        return [] if _is_zero(c) else [move._replace(factor=move.factor * c) for move in self._last_step()]

    def _shift_vectors(self, params: Sequence[Tensor]) -> list[Tensor | None]:
        vectors: dict[Tensor, Tensor] = {}
        for move in self._shift():
            vectors.update(zip(move.params, scaled(move.directions, move.factor), strict=True))
        return [vectors.get(param) for param in params]

    @contextmanager
    def _pass(self, pending: PendingStep, scaler: GradScaler | None, observe: bool) -> Iterator[Objective]:
        self._validate()  # schedulers write to the groups
        if self.hvp == "extrapolate":
            shift = self._shift()
            with restored([param for move in shift for param in move.params]):
                with torch.no_grad():
                    for move in shift:
                        self._move(move, keep_remainder=False)
                yield lambda loss: loss
        elif any(is_sharded(param) for param in self._trainable()):
            raise no_second_derivative("a model with sharded parameters (FSDP, DTensor)", "Use DDP")
        elif not _is_zero(self._coefficient()):
            with twice_differentiable(self.fast_rules), explaining_missing_derivatives():
                yield partial(self._exact_objective, pending, scaler, observe or self._needs_gradient_norm)
        else:
            yield lambda loss: loss
        if self._needs_gradient_norm and not self._keeps_gradient_apart() and (grads := self._grads()):
            # Taken now, because the caller may clip `.grad` before the step.
            pending.gradient_norm = global_norm(grads) / loss_scale(scaler, grads[0].device)

    def _keeps_gradient_apart(self) -> bool:
        """Whether `.grad` differs from the gradient that was taken."""
        return self.hvp == "exact" and bool(self._shift())

    def _exact_objective(self, pending: PendingStep, scaler: GradScaler | None, keep: bool, loss: Tensor) -> Tensor:
        params = self._trainable()
        if not self._audited:
            audit_graph(loss)
            self._audited = True
        if self._shift():
            vectors = self._shift_vectors(params)
        elif not self.state:
            # The first step has no correction. A pass with d = 0 finds a missing derivative before a weight changes.
            vectors, keep = [torch.zeros_like(param) for param in params], False
        else:
            return loss
        if scaler is None:
            term, gradients = directional_derivative(loss, params, vectors, with_gradient=keep)
            objective = loss if term is None else loss + term
        else:
            gradients, products = gradient_and_product(loss, params, vectors, loss_scale(scaler, loss.device))
            sums = [g if g is None or hv is None else g + hv for g, hv in zip(gradients, products, strict=True)]
            objective = carrier(params, sums)
        if keep:
            pending.sums.add(params, gradients)
        return objective

    def _move(self, move: Move, *, keep_remainder: bool = True) -> None:
        """Add to the weights. Those in 16 bits carry what rounding cut off, or small steps would be lost."""
        wide = []
        for param, direction in zip(move.params, move.directions, strict=True):
            if param.dtype == working_dtype(param):
                wide.append((param, direction))
                continue
            exact = self._weights_of(param)
            add_scaled_([exact], [direction], move.factor)
            param.copy_(exact)
            if keep_remainder:
                self.state[param]["remainder"] = exact - param
        add_scaled_([param for param, _ in wide], [direction for _, direction in wide], move.factor)

    def _weights_of(self, param: Tensor) -> Tensor:
        weights = param.to(working_dtype(param))
        return weights + self.state[param]["remainder"] if "remainder" in self.state[param] else weights

    def _allocate(self) -> None:
        for param in self._trainable():
            state = self._state_of(param)
            if param.dtype != working_dtype(param):
                state["remainder"] = torch.zeros_like(param, dtype=working_dtype(param))

    @torch.no_grad()
    def _correction_diagnostics(self, scaler: GradScaler | None) -> dict[str, float]:
        """For a step whose micro-batches were all observed, before clipping. Every rank must call it."""
        if self._pending is None or not self._keeps_gradient_apart():
            return {}
        params = self._trainable()
        gradients = self._pending.sums.total(params)
        corrected = unscaled([param.grad for param in params], loss_scale(scaler, params[0].device))
        products = [-g if u is None else u - g for u, g in zip(corrected, gradients, strict=True)]
        pairs = [(v, hv) for v, hv in zip(self._shift_vectors(params), products, strict=True) if v is not None]
        along = sum((v * hv).sum().to(params[0].device) for v, hv in pairs)
        return {
            "correction_ratio": float(global_norm(products) / global_norm(gradients)),
            "curvature": float(along / global_norm([v for v, _ in pairs]) ** 2),
        }

    @torch.no_grad()
    def _step_diagnostics(self) -> dict[str, float]:
        """For the step just taken. Every rank must call it."""
        momenta = [self.state[param][self._momentum_key] for param in self._trainable() if self.state.get(param)]
        return {"momentum_norm": float(global_norm(momenta))}


def require_hvp_method(hvp: str) -> None:
    if hvp not in HVP_METHODS:
        raise UsageError(f"hvp must be one of {', '.join(HVP_METHODS)}, got {hvp!r}.")


def _is_zero(factor: Factor) -> bool:
    return not isinstance(factor, Tensor) and factor == 0
