"""Weights each micro-batch's loss by its share of the step's targets.

Some models divide by `num_items_in_batch`, and others accept it and ignore it. So each micro-batch is given its own
count, which makes both kinds return its own mean, and that mean is weighted here.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import torch
from accelerate import Accelerator
from torch import Tensor, nn
from torch.autograd.graph import get_gradient_edge
from transformers import Trainer

from hf_sgdhess.arithmetic.tensors import gradients_of, versions_of
from hf_sgdhess.errors import UsageError
from hf_sgdhess.trainer.repairs.loss_weighting.divisor import RepeatedLoss, infer_loss_divisor
from hf_sgdhess.trainer.repairs.loss_weighting.target_counts import LabelCounter, TargetCounter, is_table, rows_of
from hf_sgdhess.utils.modules import restored_modes
from hf_sgdhess.utils.overriding import overridden


class LossWeighting:
    """The weights of one run. They multiply the loss, or the gradients if a parent runs the backward pass itself."""

    def __init__(self, accelerator: Accelerator, params: list[Tensor], guess: LabelCounter) -> None:
        self._accelerator, self._params, self._guess = accelerator, params, guess
        self._divisor: TargetCounter | None = guess
        self._is_guessed = True
        self._batches: Sequence[Any] = []
        self._real: Sequence[bool] = []
        self._weights: list[Tensor] = []
        self._position = -1
        self._accumulators: list[Any] = []
        self._hooks = ExitStack()
        self._weights_gradients = self._was_applied = False

    def plan(self, batches: Sequence[Any], real: Sequence[bool]) -> None:
        """Compute the weights of a step's micro-batches. `real` is False for one that only keeps its rank in step."""
        self._batches, self._real, self._position = batches, real, -1
        self._weights = self._micro_batch_weights() if batches else []
        if self._is_split and not self._accumulators:
            self._accumulators = [get_gradient_edge(param).node for param in self._params if param.requires_grad]
            for node in self._accumulators:
                self._hooks.enter_context(node.register_prehook(self._weight_gradient))

    def close(self) -> None:
        self._hooks.close()
        self._batches, self._weights, self._accumulators = [], [], []

    @property
    def has_next(self) -> bool:
        return self._position + 1 < len(self._weights)

    @property
    def needs_first_loss(self) -> bool:
        return self._is_guessed and self._is_split

    @staticmethod
    def without_parents_division(trainer: Trainer) -> AbstractContextManager[None]:
        """Return a block in which `Trainer.training_step` does not divide the loss by the number of micro-batches."""
        if not hasattr(trainer, "current_gradient_accumulation_steps"):
            raise RuntimeError("This transformers divides the loss in a way that we do not know. Upgrade hf-sgdhess.")
        return overridden(trainer, "current_gradient_accumulation_steps", 1)

    @contextmanager
    def micro_batch(self) -> Iterator[Tensor]:
        """Move on to the next micro-batch. Yields its number of targets."""
        self._position += 1
        before = versions_of(gradients_of(self._params))
        self._weights_gradients, self._was_applied = True, False
        try:
            yield _sent_to(self._accelerator.device, self._guess(self._batches[self._position])).clamp(min=1)
        finally:
            self._weights_gradients = False
        if not self._was_applied and self._is_split and before != versions_of(gradients_of(self._params)):
            raise _unweighted("writes to .grad directly", "Hand the loss to accelerator.backward")

    def read(self, loss: Tensor, repeat: RepeatedLoss = lambda copies: None) -> None:
        if self.needs_first_loss:
            self._is_guessed = False
            self._divisor = infer_loss_divisor(
                loss, self._batches[self._position], self._guess, repeat, self._accelerator
            )
            self._weights = self._micro_batch_weights()

    @contextmanager
    def on_the_loss(self, loss: Tensor) -> Iterator[Tensor]:
        """Yields the weighted loss, for a backward pass inside the block."""
        self.read(loss)
        self._weights_gradients, self._was_applied = False, True
        yield self.weighted(loss)
        self._weights_gradients = True

    @staticmethod
    def require_undivided(computed: Tensor, returned: Tensor, accumulation: int) -> None:
        """Raise if a parent's `training_step` has divided the loss by the number of micro-batches, as we do too."""
        if accumulation > 1 and computed.numel() == 1 and float(computed) != 0:
            ratio = float(returned.sum()) / float(computed)
            if math.isclose(ratio * accumulation, 1, rel_tol=0.01):
                raise _unweighted("divides the loss by gradient_accumulation_steps", "Remove that division")

    def weighted(self, loss: Tensor) -> Tensor:
        dtype = torch.promote_types(loss.dtype, torch.float32)
        weight = self._weights[self._position].to(loss.device, dtype)
        # The mean over no targets is NaN.
        return torch.where(weight > 0, loss.to(dtype), 0.0) * weight

    def require_all_used(self) -> None:
        """Raise if a micro-batch bypassed the weighting, unless Trainer's own equal division was right anyway."""
        if self.has_next and (self._accelerator.num_processes > 1 or any(w != self._weights[0] for w in self._weights)):
            raise _unweighted("never reaches SGDHessMixin's", "Call super().training_step, or put the mixin before it")

    @property
    def _is_split(self) -> bool:
        return len(self._batches) * self._accelerator.num_processes > 1

    def _micro_batch_weights(self) -> list[Tensor]:
        device, ranks = self._accelerator.device, self._accelerator.num_processes  # DDP averages over the ranks
        dtype = torch.float32 if device.type == "mps" else torch.float64
        shares = _sent_to(device, torch.tensor(self._real, dtype=dtype))
        if self._divisor is None:
            return list(shares * ranks)
        shares *= torch.stack([_sent_to(device, self._divisor(batch)) for batch in self._batches])
        total = self._accelerator.reduce(shares.sum(), "sum")
        return list(shares * ranks / total.where(total > 0, 1))

    def _weight_gradient(self, grads: tuple[Tensor | None, ...]) -> tuple[Tensor, ...] | None:
        if not self._weights_gradients or grads[0] is None:
            return None
        self._was_applied = True
        return (grads[0] * self._weights[self._position].to(grads[0].device),)


def _sent_to(device: torch.device, count: Tensor) -> Tensor:
    """An upload to CUDA or a like device need not wait. On MPS it must, since the source may be freed too early."""
    return count.to(device, non_blocking=count.is_cpu and device.type != "mps")


def without_filler(batches: Iterator[Any], accelerator: Accelerator, real: list[bool]) -> Iterator[Any]:
    """Drop the repeated examples with which Accelerate fills the last batch of an epoch to suit all ranks.

    A batch that is all filler must still run, or DDP would hang. `real` records which batches count.
    """
    for batch in batches:
        state, rows = accelerator.gradient_state, rows_of(batch)
        wanted = rows
        if accelerator.num_processes > 1 and state.end_of_dataloader and state.remainder > 0:
            wanted = state.remainder - accelerator.process_index * rows
        real.append(wanted > 0)
        if 0 < wanted < rows and is_table(batch):
            batch = {name: value[:wanted] for name, value in batch.items()}
        yield batch


def repeated_loss(compute_loss: Callable[[Any], Tensor], model: nn.Module, batch: Any, copies: int) -> Tensor | None:
    if copies > 1 and not is_table(batch):
        return None
    with as_evaluation(model):
        return compute_loss({k: torch.cat([v] * copies) if copies > 1 else v for k, v in batch.items()})


@contextmanager
def as_evaluation(model: nn.Module) -> Iterator[None]:
    """For extra passes in a training step, which leave the model's mode and the random state as they were."""
    devices = sorted({param.device.index for param in model.parameters() if param.is_cuda})
    with restored_modes(model), torch.random.fork_rng(devices), torch.compiler.set_stance("force_eager"):
        model.eval()
        yield


def _unweighted(how: str, fix: str) -> UsageError:
    return UsageError(
        f"This trainer's training_step {how}, so its micro-batches cannot be weighted to equal one batch. {fix}; or "
        "set loss_is_scaled_for_ga = True on the class, if it weights them itself."
    )
