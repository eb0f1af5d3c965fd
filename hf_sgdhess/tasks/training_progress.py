"""What a run shows while it trains: one bar on a terminal, and a line for each evaluation."""

import sys
from typing import Any

from tqdm.auto import tqdm
from transformers import ProgressCallback, TrainerCallback, TrainerState, TrainingArguments

from hf_sgdhess.tasks.progress import shows_bars

_NOT_SHOWN = ("epoch", "eval_runtime")


def progress_callbacks(args: TrainingArguments) -> list[TrainerCallback]:
    return [_Lines(), _Bar()] if shows_bars(not args.disable_tqdm) else [_Lines()]


class _Bar(ProgressCallback):
    def on_train_begin(self, *args: Any, **kwargs: Any) -> None:
        super().on_train_begin(*args, **kwargs)
        if self.training_bar is not None:
            self.training_bar.set_description("Training")

    def on_log(self, *_: Any, logs: dict[str, Any], **__: Any) -> None:
        if self.training_bar is not None and "loss" in logs:
            self.training_bar.set_postfix_str(f"loss {logs['loss']:.4g}")


class _Lines(TrainerCallback):
    """A line for each evaluation and, if there is no bar to show the loss, for each logged step."""

    def on_log(self, args: TrainingArguments, state: TrainerState, *_: Any, logs: dict[str, Any], **__: Any) -> None:
        is_shown_elsewhere = "train_loss" in logs or ("loss" in logs and shows_bars(not args.disable_tqdm))
        if not state.is_world_process_zero or is_shown_elsewhere:
            return
        shown = {
            key: value for key, value in logs.items() if key not in _NOT_SHOWN and (value or not key.endswith("_share"))
        }
        figures = ", ".join(
            f"{key.removeprefix('eval_').replace('_', ' ')} {value:.4g}" for key, value in shown.items()
        )
        kind = "" if "loss" in logs else "validation "
        tqdm.write(f"step {state.global_step:,} of {state.max_steps:,}, epoch {state.epoch or 0:.2f}: {kind}{figures}")
        sys.stdout.flush()
