"""The corrected gradient by a second backward pass."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor

from hf_sgdhess.arithmetic.tensors import gradients_of, is_sharded, scaled
from hf_sgdhess.arithmetic.weights import vectors_of
from hf_sgdhess.curvature.checks.audit import DerivativeAudit, explaining_missing_derivatives
from hf_sgdhess.curvature.checks.nonfinite import NonFiniteHvpWatch
from hf_sgdhess.curvature.graph import nodes_of
from hf_sgdhess.curvature.hvp import directional_derivative, gradient_and_product, surrogate_loss, unscaled
from hf_sgdhess.curvature.method import HvpMethod, MicroBatchContext, Objective, StepSum
from hf_sgdhess.curvature.second_order_mode import twice_differentiable
from hf_sgdhess.curvature.torch_private import gradient_hooks
from hf_sgdhess.errors import no_second_derivative

_PASSES_AFTER_A_FAULT = 20


class Exact(HvpMethod):
    """Computes g + H v as the gradient of L + ⟨∇L, v⟩."""

    name = "exact"
    _needs_own_backward = True

    def __init__(self) -> None:
        super().__init__()
        self._audit, self._nonfinite = DerivativeAudit(), NonFiniteHvpWatch()
        self._thorough_passes = 1

    def look_for_faults(self) -> None:
        self._thorough_passes = _PASSES_AFTER_A_FAULT

    @contextmanager
    def _pass(self, context: MicroBatchContext, sums: StepSum) -> Iterator[Objective]:
        if any(is_sharded(param) for param in context.params):
            raise no_second_derivative("a model with sharded parameters (FSDP, DTensor)", "Use DDP")
        if not context.corrects:
            yield lambda loss: loss
            return
        self._audit.tests = self.checks
        with twice_differentiable(self.fast_rules, self._audit), explaining_missing_derivatives():
            yield partial(self._audited_objective, context, sums)
        self._nonfinite.explain(gradients_of(context.params))

    def _audited_objective(self, context: MicroBatchContext, sums: StepSum, loss: Tensor) -> Tensor:
        self._audit.require_sound(loss)
        self._thorough_passes -= 1
        with self._nonfinite.watching(loss, every_operation=self._thorough_passes >= 0):
            return self._objective(context, sums, loss)

    def _objective(self, context: MicroBatchContext, sums: StepSum, loss: Tensor) -> Tensor:
        params, keep = context.params, context.observes or context.needs_gradient_norm
        if not context.shift:
            if not context.is_first_step:
                return loss
            # The first step has no correction. A pass with d = 0 finds a missing derivative before a weight changes.
            term, _ = directional_derivative(loss, params, [torch.zeros_like(param) for param in params])
            return loss if term is None else loss + term
        if context.scaler is None:
            term, gradients = directional_derivative(
                loss, params, vectors_of(context.shift, params), with_gradient=keep
            )
            objective = loss if term is None else loss + term
        else:
            leaves = _with_other_leaves(params, loss)
            gradients, totals = gradient_and_product(loss, leaves, context.shift, context.loss_scale(loss.device))
            for index, g in enumerate(gradients):
                totals[index] = g if g is None or (hv := totals[index]) is None else hv.add_(g)
            objective, gradients = surrogate_loss(leaves, totals), gradients[: len(params)]
        if keep:
            sums.add(params, list(map(_hooked, params, gradients)) if context.needs_gradient_norm else gradients)
        return objective

    def _grad_includes_correction(self, context: MicroBatchContext) -> bool:
        return bool(context.shift)

    @torch.no_grad()
    def diagnostics(self) -> dict[str, float]:
        if self._pending is None or not self._pending.context.shift:
            return {}
        context = self._pending.context
        params, device, scale = context.params, context.params[0].device, context.loss_scale(context.params[0].device)
        moves = {
            p: (d, move.factor) for move in context.shift for p, d in zip(move.params, move.directions, strict=True)
        }
        rows = []
        for param, g in zip(params, self._pending.sums.total(params), strict=True):  # one by one, to save memory
            hv = -g if param.grad is None else unscaled(param.grad, scale) - g
            v = scaled([moves[param][0]], moves[param][1])[0] if param in moves else torch.zeros_like(g)
            rows.append(torch.stack([_dot(hv, hv), _dot(g, g), _dot(v, hv), _dot(v, v)]).to(device))
        products, gradients, along, shifts = torch.stack(rows).cpu().double().sum(0)
        return {"correction_ratio": float((products / gradients).sqrt()), "curvature": float(along / shifts)}


class SeparateHvp(Exact):
    """Leaves the plain gradient in `.grad`, and H v in the step's sums. AdaHessian needs the two separately."""

    def _objective(self, context: MicroBatchContext, sums: StepSum, loss: Tensor) -> Tensor:
        params = _with_other_leaves(context.params, loss)
        gradients, products = gradient_and_product(loss, params, context.shift, context.loss_scale(loss.device))
        sums.add(context.params, products[: len(context.params)])
        # An overflow of the product alone must also reach `.grad`, where scaler and trainer look for it.
        return surrogate_loss(
            params, [g if g is None or hv is None else g + 0 * hv for g, hv in zip(gradients, products, strict=True)]
        )

    def diagnostics(self) -> dict[str, float]:
        return {}


def _with_other_leaves(params: list[Tensor], loss: Tensor) -> list[Tensor]:
    """The parameters, and then all else that a plain backward pass gives a gradient, for another optimizer."""
    leaves = [node.variable for node in nodes_of([loss]) if hasattr(node, "variable")]
    return list(dict.fromkeys([*params, *leaves]))


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first.conj() * second).sum().real


def _hooked(param: Tensor, gradient: Tensor | None) -> Tensor | None:
    """Apply the parameter's gradient hooks, so that a norm which sets the learning rate sees their effect."""
    for hook in gradient_hooks(param):
        if gradient is not None:
            changed = hook(gradient := gradient.clone())
            gradient = gradient if changed is None else changed
    return gradient
