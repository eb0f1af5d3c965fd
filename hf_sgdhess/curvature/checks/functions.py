"""Tests one call of an `autograd.Function`, on copies of its arguments, so that no model has to run again."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from hf_sgdhess.arithmetic.tensors import global_norm, widened
from hf_sgdhess.curvature.checks.differences import (
    Differences,
    KeepFloat64,
    random_like,
    same_random_numbers,
    smallest,
    typical_size,
)
from hf_sgdhess.curvature.second_order_mode import without_interceptor
from hf_sgdhess.errors import abridged

EVERY_OUTPUT = -1
_TOLERANCES = {torch.float64: 1e-3, torch.float32: 3e-2}  # float32 is for a kernel that has nothing wider


class FunctionArguments(NamedTuple):
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    @property
    def variables(self) -> list[Tensor]:
        return [value for value in self.args if isinstance(value, Tensor) and value.requires_grad]

    def copied(self, dtype: torch.dtype | None = None) -> "FunctionArguments":
        def copy(tensor: Tensor) -> Tensor:
            return tensor.detach().to(dtype if dtype and tensor.is_floating_point() else tensor.dtype, copy=True)

        copies = FunctionArguments(*tree_map_only(Tensor, copy, (self.args, self.kwargs)))
        for original, value in zip(self.args, copies.args, strict=True):
            if isinstance(original, Tensor):
                value.requires_grad_(original.requires_grad)
        return copies

    def outputs_of(self, function: Callable[..., Any]) -> list[Any]:
        args, kwargs = tree_map_only(Tensor, Tensor.clone, (self.args, self.kwargs))  # it may write to them
        return tree_leaves(function(*args, **kwargs))


def second_derivative_faults(function: Callable[..., Any], call: FunctionArguments) -> dict[int, str]:
    """Return what is wrong, by output index. A backward may rightly ignore an output that no loss uses."""
    with _isolated(call), torch.autocast(call.variables[0].device.type, enabled=False):
        for dtype, tolerance in _TOLERANCES.items():
            try:
                with KeepFloat64() if dtype == torch.float64 else nullcontext():
                    errors = _errors(function, call, dtype)
            except Exception as error:  # whatever the function raises, it cannot be trusted
                reason = f"fails ({abridged(error)})"
            else:
                wrong = {number: error for number, error in errors.items() if not error <= tolerance}
                return {number: f"differs from finite differences by {error:.0e}" for number, error in wrong.items()}
    return {EVERY_OUTPUT: reason}


def gap_between(original: Callable[..., Any], stand_in: Callable[..., Any], call: FunctionArguments) -> float:
    """The largest relative difference in an output or a gradient. 0 if the original's are not finite."""
    with _isolated(call):
        call, results = call.copied(), []
        for function in (original, stand_in):
            outputs = [y for y in call.outputs_of(function) if isinstance(y, Tensor) and y.is_floating_point()]
            smooth = [y for y in outputs if y.requires_grad]
            seeds = [torch.arange(y.numel(), device=y.device).sin().view_as(y).to(y) for y in smooth]
            gradients = torch.autograd.grad(smooth, call.variables, seeds, materialize_grads=True)
            results.append(widened(tensor.detach() for tensor in (*outputs, *gradients)))
    theirs, ours = results
    if [tensor.shape for tensor in theirs] != [tensor.shape for tensor in ours]:
        return math.inf
    if not global_norm(theirs).isfinite():
        return 0.0
    # An entry near zero, such as a mean logit, is all rounding.
    gaps = [(a - b).norm() / a.norm().clamp(min=0.01 * a.numel() ** 0.5) for a, b in zip(theirs, ours, strict=True)]
    return float(torch.stack(gaps).nan_to_num(math.inf).max())


@contextmanager
def _isolated(call: FunctionArguments) -> Iterator[None]:
    """Hide a test from the current pass, whose activation checkpoints count the tensors that are saved."""
    keeping = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor)
    with keeping, without_interceptor(), same_random_numbers(call.variables):
        yield


def _errors(function: Callable[..., Any], call: FunctionArguments, dtype: torch.dtype) -> dict[int, float]:
    """Return each output's error, at a nearby point if the domain allows: on a kink or near zero a test says little."""
    for least_size in (1.0, 0.0):
        nearby = call.copied(dtype)
        for variable, noise in zip(nearby.variables, random_like(nearby.variables, seed=1), strict=True):
            variable.data += 0.3 * noise.abs() * (least_size / typical_size(variable)).clamp(min=1)
        with suppress(Exception):
            if not any(map(math.isnan, (errors := _errors_at(function, nearby, dtype)).values())):
                return errors
    return _errors_at(function, call.copied(dtype), dtype)


def _errors_at(function: Callable[..., Any], call: FunctionArguments, dtype: torch.dtype) -> dict[int, float]:
    def curved_loss(position: int, size: Tensor, weights: Tensor) -> Tensor:
        return (weights * (call.outputs_of(function)[position] / size).tanh()).sum().real

    errors = {}
    for position, output in enumerate(call.outputs_of(function)):
        if isinstance(output, Tensor) and output.requires_grad:
            loss = partial(curved_loss, position, 2 * typical_size(output), *random_like([output], seed=2))
            differences = Differences(loss, call.variables)
            # Every length is tried, so that ranks stay in step if the function is a collective.
            errors[output.output_nr] = smallest(list(differences.errors(differences.product(), dtype)))
    return errors
