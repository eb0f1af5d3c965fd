"""Skips non-finite updates. Stops a run after too many in a row, or when its weights become non-finite."""

import logging
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from accelerate import Accelerator
from torch import Tensor, nn
from torch.optim import Optimizer
from transformers import TrainerState

from hf_sgdhess.arithmetic.tensors import as_real, global_norm, gradients_of, local_part
from hf_sgdhess.errors import DivergenceError
from hf_sgdhess.optim.auto.chooser import KEY
from hf_sgdhess.optim.base import parameters_of
from hf_sgdhess.optim.corrected import CorrectedOptimizer
from hf_sgdhess.utils.modules import with_running_statistics
from hf_sgdhess.utils.overriding import overridden

logger = logging.getLogger(__name__)

MAX_SKIPS_IN_A_ROW = 10


class NonFiniteGuard:
    """Checks each update. The gradients are already reduced by then, so all ranks decide alike."""

    def __init__(self) -> None:
        self.skipped = self.skipped_in_a_row = self._failed_in_a_row = 0

    def begin(self, model: nn.Module, accelerator: Accelerator) -> None:
        self.skipped = self.skipped_in_a_row = self._failed_in_a_row = 0
        self._accelerator = accelerator
        self._is_skipping = False
        self._scale = 0.0
        norms = with_running_statistics(model).values()
        self._statistics = [buffer for module in norms for buffer in module.buffers(recurse=False)]
        self._statistics_before = [buffer.clone() for buffer in self._statistics]
        # Such as the forbidden transitions of a CRF.
        self._infinite_by_design = {param for param in _not_finite(model) if not local_part(param).isnan().any()}

    def note_statistics(self) -> None:
        """Call it before a step's first pass, so that a skipped step can be undone."""
        if self._statistics:
            torch._foreach_copy_(self._statistics_before, self._statistics)

    def gradient_norm(self, model: nn.Module, optimizer: Optimizer) -> Tensor | None:
        """Return it on the device. None under a scaler, which makes the check itself."""
        if self._accelerator.scaler is not None:
            self._scale = self._accelerator.scaler.get_scale()
            return None
        return global_norm(gradients_of(list(dict.fromkeys([*model.parameters(), *parameters_of(optimizer)]))))

    def skipping_unless_finite(self, norm: Tensor | None, optimizer: Optimizer) -> AbstractContextManager[None]:
        """Return a block in which the optimizer's step does nothing, if that norm is not finite."""
        self._is_skipping = norm is not None and not norm.isfinite()
        if not self._is_skipping:
            return nullcontext()
        for param in parameters_of(optimizer):  # Trainer clears only those of the model
            param.grad = None
        return overridden(optimizer, "step", lambda *_, **__: None)

    def count_step(self, optimizer: Optimizer, state: TrainerState) -> None:
        """Call it after the optimizer's step. It raises after too many skipped ones."""
        scaler = self._accelerator.scaler
        # A fused optimizer skips inside its kernel. The only sign of that is a lower loss scale.
        has_backed_off = scaler is not None and scaler.get_scale() < self._scale
        if not (self._is_skipping or has_backed_off or self._accelerator.optimizer_step_was_skipped):
            self.skipped_in_a_row = self._failed_in_a_row = 0
            return
        if self._statistics:  # one NaN in BatchNorm's running mean would spoil every later evaluation
            torch._foreach_copy_(self._statistics, self._statistics_before)
        self.skipped += 1
        self.skipped_in_a_row += 1
        # A GradScaler finds its scale by overflowing, so that is not divergence while the scale can still fall.
        if scaler is not None and scaler.get_scale() >= 1:
            return
        self._failed_in_a_row += 1
        if isinstance(optimizer, CorrectedOptimizer):
            optimizer.look_for_faults()
        if state.is_world_process_zero:
            logger.warning("Skipped step %d: its gradient is not finite.", state.global_step + 1)
        if self._failed_in_a_row >= MAX_SKIPS_IN_A_ROW:
            raise DivergenceError(
                f"Training diverged: {self.skipped_in_a_row} updates in a row, up to step {state.global_step + 1}, "
                f"were not finite and were skipped. Lower learning_rate (now {_rate(optimizer)}) or correction, "
                "add warmup_steps, or set max_grad_norm=1. If that does not help, look for NaN in the data."
            )

    def require_finite_weights(self, model: nn.Module, optimizer: Optimizer, state: TrainerState) -> None:
        """Every rank must call it, since each sees only its own shards."""
        nonfinite = [p for p in _not_finite(model) if p not in self._infinite_by_design or local_part(p).isnan().any()]
        if self._accelerator.reduce(torch.tensor(len(nonfinite), device=self._accelerator.device), "sum"):
            names = [name for name, param in model.named_parameters() if any(param is other for other in nonfinite)]
            raise DivergenceError(
                f"Training diverged: after step {state.global_step}, {(names or ['a weight'])[0]} is not finite. "
                f"Lower learning_rate (now {_rate(optimizer)}), or load a float16 model with dtype=torch.float32."
            )


def _rate(optimizer: Any) -> str:
    group = optimizer.param_groups[0]
    peak = float(group.get("initial_lr", group["lr"]))
    return f'"auto", at {peak:.2g}' if KEY in group else f"{peak:g}"


@torch.no_grad()
def _not_finite(model: nn.Module) -> list[Tensor]:
    """Return the trained parameters with a non-finite entry. Checking minimum and maximum needs no memory."""
    shards = {param: local_part(param) for param in model.parameters() if param.requires_grad}
    real = {param: as_real([shard])[0] for param, shard in shards.items() if shard.numel() and not shard.is_meta}
    return [param for param, values in real.items() if not torch.stack(values.aminmax()).isfinite().all()]
