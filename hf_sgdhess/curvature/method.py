"""The base class of the methods that compute u = g + H v. They are given v, and know nothing of the update."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import torch
import torch.distributed as dist
from torch import Tensor
from torch.amp import GradScaler

from hf_sgdhess.arithmetic.tensors import (
    Factor,
    global_norm,
    gradients_of,
    in_chunks,
    refuse_sparse,
    versions_of,
    working_dtype,
    zeros_for,
)
from hf_sgdhess.arithmetic.weights import Move, Weights
from hf_sgdhess.curvature.uncorrected_grads import UncorrectedGradients
from hf_sgdhess.errors import UsageError
from hf_sgdhess.utils.private_names import needing_private_names

Objective = Callable[[Tensor], Tensor]
_ELEMENTS_PER_MESSAGE = 2**23


@dataclass
class MicroBatchContext:
    """What a method needs to know about the optimizer for one micro-batch."""

    params: list[Tensor]
    weights: Weights
    shift: list[Move]
    corrects: bool  # False if the correction is off. The shift is also empty while nothing has moved
    is_first_step: bool
    scaler: GradScaler | None
    observes: bool
    needs_gradient_norm: bool

    def loss_scale(self, device: torch.device) -> Factor:
        """The scaler's factor, read without the host synchronisation of `get_scale`."""
        return 1.0 if self.scaler is None else self.scaler.scale(torch.ones((), device=device))


class StepSum:
    """Sums one tensor per parameter over the micro-batches and ranks of a step, as `.grad` sums its own."""

    def __init__(self) -> None:
        self._sums: dict[Tensor, Tensor] = {}
        self._reduced = False

    def add(self, params: Sequence[Tensor], tensors: Sequence[Tensor | None]) -> None:
        """Add the tensors to the sums. They may be kept without a copy, and are never written to."""
        for param, tensor in zip(params, tensors, strict=True):
            if tensor is not None:
                tensor = tensor.to(working_dtype(param))
                self._sums[param] = self._sums[param] + tensor if param in self._sums else tensor

    def total(self, params: Sequence[Tensor]) -> list[Tensor]:
        """The mean over ranks of the sums. Every rank must call it, with the same parameters."""
        self._sums |= {param: zeros_for(param) for param in params if param not in self._sums}
        if not self._reduced and dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1:
            for chunk in in_chunks(params, _ELEMENTS_PER_MESSAGE):
                flat = torch.cat([self._sums[param].flatten() for param in chunk])
                dist.all_reduce(flat)
                pieces = flat.div_(dist.get_world_size()).split([param.numel() for param in chunk])
                self._sums |= {param: piece.view(param.shape) for param, piece in zip(chunk, pieces, strict=True)}
        self._reduced = True
        return [self._sums[param] for param in params]


@dataclass
class PendingStep:
    """What the micro-batches of one step have accumulated, apart from `.grad`."""

    context: MicroBatchContext
    sums: StepSum = field(default_factory=StepSum)
    known_norm: Tensor | None = None
    grads_seen: list[tuple[int, int]] = field(default_factory=list)

    def gradient_norm(self) -> Tensor:
        """‖g‖ over the whole batch, before clipping, if it was requested. Every rank must call it."""
        return global_norm(self.sums.total(self.context.params)) if self.known_norm is None else self.known_norm


class HvpMethod:
    """One way to compute u. It tracks a step from its first micro-batch until the optimizer takes the step."""

    name: ClassVar[str]
    _needs_own_backward: ClassVar[bool]  # if False, any backward pass inside `micro_batch` is corrected

    def __init__(self) -> None:
        self.fast_rules = self.checks = True
        self._open_blocks = 0
        self._uncorrected = UncorrectedGradients()
        self._pending: PendingStep | None = None

    @contextmanager
    def micro_batch(self, context: MicroBatchContext) -> Iterator[Objective]:
        """Wrap one forward and backward pass. Yields `objective`: call `objective(loss).backward()` in the block."""
        with needing_private_names(f'hvp="{self.name}"', "choose another hvp"), self._tracked(context) as objective:
            yield objective

    @contextmanager
    def _tracked(self, context: MicroBatchContext) -> Iterator[Objective]:
        pending, self._pending = self._pending, None
        before = versions_of(gradients_of(context.params))
        # If the scaler skips a step, `take_step` is not called. A cleared `.grad` then marks the start of the next.
        if pending is None or pending.grads_seen != before:
            self._restore()
            pending = PendingStep(context)
        pending.context = context
        self.refuse_uncorrected_gradients(context)
        any_pass = not (self._needs_own_backward and context.corrects)
        with (
            self.accumulating(),
            self._uncorrected.expecting(context.params, any_pass=any_pass),
            self._pass(context, pending.sums) as objective,
        ):
            yield partial(self._expected, objective)
        if not any_pass and before != versions_of(gradients_of(context.params)):
            self._require_objective()
        refuse_sparse(grads := gradients_of(context.params))
        if context.needs_gradient_norm and grads and not self._grad_includes_correction(context):
            # Taken now, because the caller may clip `.grad` before the step.
            pending.known_norm = global_norm(grads) / context.loss_scale(grads[0].device)
        pending.grads_seen = versions_of(grads)
        self._pending = pending

    @contextmanager
    def accumulating(self) -> Iterator[None]:
        """Restore the weights when the outermost of these blocks ends, or when any of them raises."""
        self._open_blocks += 1
        try:
            yield
        except BaseException:
            self._restore()
            raise
        finally:
            self._open_blocks -= 1
        if not self._open_blocks:
            self._restore()

    def take_step(self) -> PendingStep | None:
        """Return the pending step, and forget it."""
        self._restore()
        pending, self._pending = self._pending, None
        return pending

    def diagnostics(self) -> dict[str, float]:
        """Return the values to log, if every micro-batch had `observes` set. Every rank must call it."""
        return {}

    def refuse_uncorrected_gradients(self, context: MicroBatchContext) -> None:
        if context.corrects and self._uncorrected.are_present():
            raise UsageError(
                "Part of this step's gradient comes from a backward pass outside the optimizer's, and is not "
                "corrected. Add that loss to the one given to optimizer.backward, or in a Trainer to compute_loss's."
            )

    def look_for_faults(self) -> None:
        """Call it after a non-finite step. If the method caused that, the next passes raise an error that says so."""

    def _require_objective(self) -> None:
        if self._uncorrected.are_present() or not self._uncorrected.saw_own_pass:
            raise UsageError(
                f'hvp="{self.name}" must run the backward pass itself, but this training step or loss calls '
                "backward on its own, and that gradient would not be corrected. Pass the whole loss to "
                'accelerator.backward or optimizer.backward, or set hvp="extrapolate", which allows any backward pass.'
            )

    def _expected(self, objective_of: Objective, loss: Tensor) -> Tensor:
        self._uncorrected.expect_from(objective := objective_of(loss))
        return objective

    def _pass(self, context: MicroBatchContext, sums: StepSum) -> AbstractContextManager[Objective]:
        raise NotImplementedError

    def _restore(self) -> None:
        """Undo what `_pass` did to the weights."""

    def _grad_includes_correction(self, context: MicroBatchContext) -> bool:
        """Whether `.grad` holds a Hessian term on top of the gradient that was computed."""
        return False
