"""What a run shows while it trains: one bar on a terminal, and a line for each evaluation."""

import logging
import sys
from contextlib import AbstractContextManager
from typing import Any

import datasets
import huggingface_hub.utils
import transformers
from tqdm.auto import tqdm
from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from hf_sgdhess.optim.soaphess import SOAPHess
from hf_sgdhess.utils.overriding import overridden

_NOT_SHOWN = ("epoch", "eval_runtime")


def silence_other_bars(wanted: bool = True) -> None:
    """Hide other libraries' progress bars. Those of downloads stay on a terminal, since one can take hours."""
    datasets.disable_progress_bars()
    transformers.logging.disable_progress_bar()
    if shows_bars(wanted):
        huggingface_hub.utils.enable_progress_bars()


def without_soaphess_summary() -> AbstractContextManager[None]:
    """Hide the line that SOAPHess logs, where it would break up a table."""
    return overridden(logging.getLogger(SOAPHess.__module__), "disabled", True)


def shows_bars(wanted: bool) -> bool:
    return wanted and sys.stderr.isatty()


class Progress(TrainerCallback):
    """Shows the progress. If there is no bar to show the loss, each logged step gets a line."""

    _bar: Any = None

    def on_train_begin(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        if state.is_world_process_zero and shows_bars(not args.disable_tqdm):
            self._bar = tqdm(
                desc="Training", total=state.max_steps, initial=state.global_step, unit="step", dynamic_ncols=True
            )

    def on_step_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        if self._bar is not None:
            self._bar.update(state.global_step - self._bar.n)

    def on_log(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, logs: dict[str, Any], **_: Any
    ) -> None:
        if not state.is_world_process_zero or "train_loss" in logs:  # the summary has the totals
            return
        if self._bar is not None and "loss" in logs:
            self._bar.set_postfix_str(f"loss {logs['loss']:.4g}")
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

    def on_train_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
