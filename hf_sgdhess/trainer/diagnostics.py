"""The figures that help with tuning. They are computed only on the steps that are logged."""

import math
from typing import Any

from transformers import TrainerState, TrainingArguments
from transformers.trainer_utils import has_length

from hf_sgdhess.optim.corrected import CorrectedOptimizer
from hf_sgdhess.trainer.nonfinite_guard import NonFiniteGuard


class Diagnostics:
    def __init__(self, guard: NonFiniteGuard) -> None:
        self._guard = guard
        self.steps_per_epoch = self._last_logged_step = 0
        self.values: dict[str, float] = {}

    def begin(self, args: TrainingArguments, state: TrainerState, train_dataloader: Any) -> None:
        self.steps_per_epoch = state.max_steps
        self._last_logged_step = state.global_step
        self.values = {}
        if has_length(train_dataloader):
            self.steps_per_epoch = math.ceil(len(train_dataloader) / args.gradient_accumulation_steps)

    def will_log(self, args: TrainingArguments, state: TrainerState) -> bool:
        """Predict whether this step is logged. Trainer decides afterwards, too late to keep the raw gradient."""
        step = state.global_step + 1
        if step == 1 and args.logging_first_step:
            return True
        if args.logging_strategy == "epoch":
            return step == state.max_steps or step % max(self.steps_per_epoch, 1) == 0
        return args.logging_strategy == "steps" and step % state.logging_steps == 0

    def note_step(self, args: TrainingArguments, state: TrainerState, optimizer: Any) -> None:
        if self._guard.skipped_in_a_row or not self.will_log(args, state):
            self.values = {}
        elif isinstance(optimizer, CorrectedOptimizer):
            self.values.update(optimizer.step_diagnostics())

    def add_to(self, logs: dict[str, float], state: TrainerState) -> None:
        if "loss" in logs:
            logs.update(self.values)
            # Trainer's filter would report a stretch of nothing but NaN losses as a loss of 0.
            if logs["loss"] == 0 and self._guard.skipped_in_a_row >= state.global_step - self._last_logged_step:
                logs["loss"] = math.nan
            self.values = {}
            self._last_logged_step = state.global_step
        if ("loss" in logs and self._guard.skipped) or "train_loss" in logs:
            logs["skipped_steps"] = self._guard.skipped
