"""One run of a comparison. Each has a process of its own, so that its peak memory is its own."""

import logging
import math
import sys
import tempfile
import time
import warnings
from typing import Any

import torch
from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from hf_sgdhess.errors import DivergenceError
from hf_sgdhess.tasks.progress import silence_other_bars
from hf_sgdhess.tasks.recipes import TASKS, build_settings
from hf_sgdhess.tasks.train import prepare
from hf_sgdhess.tasks.trainer import TaskTrainer

# Clipping can keep a run finite that has long stopped making sense.
_DIVERGED_LOSS_RATIO = 10


class _Curve(TrainerCallback):
    """The validation loss against steps and against time spent in training, evaluations left out."""

    def __init__(self) -> None:
        self.points: list[dict[str, Any]] = []
        self.seconds = self._since = 0.0

    def on_train_begin(self, *_: Any, **__: Any) -> None:
        self._since = time.perf_counter()

    def on_step_end(self, *_: Any, **__: Any) -> None:
        now = time.perf_counter()
        self.seconds, self._since = self.seconds + now - self._since, now

    def on_evaluate(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, metrics: dict[str, float], **_: Any
    ) -> None:
        if math.isfinite(loss := metrics["eval_loss"]):
            self.points.append(
                {"step": state.global_step, "seconds": round(self.seconds, 2), "eval_loss": round(loss, 5)}
            )
        self._since = time.perf_counter()


def run_trial(task_name: str, values: dict[str, Any], quiet: bool) -> dict[str, Any]:
    silence_other_bars(wanted=False)
    if quiet:  # the first run has shown the warnings that all would repeat
        warnings.simplefilter("ignore")
        logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        settings = build_settings(TASKS[task_name], {**values, "output_dir": scratch})
        task, curve = prepare(TASKS[task_name], settings), _Curve()
        trainer = TaskTrainer(task, settings, [curve])
        try:
            trainer.train()
            last = curve.points[-1] if curve.points else {}
            diverged = last.get("step") != trainer.state.global_step
            diverged = diverged or last["eval_loss"] > _DIVERGED_LOSS_RATIO * curve.points[0]["eval_loss"]
        except DivergenceError:
            diverged = True
        result = {
            "steps": trainer.state.global_step,
            "seconds": round(curve.seconds, 2),
            "peak_memory_mib": _peak_memory_mib(),
            "diverged": diverged,
            "eval_loss": None,
            f"eval_{task.metric}": None,
            "curve": curve.points,
        }
        for split, prefix in (("validation", "eval"), ("test", "predict")):
            if split in task.splits and not diverged:
                metrics = task.scorer(task.model, task.splits[split]).metrics
                result |= {f"{prefix}_{name}": round(metrics[name], 5) for name in task.metrics if name in metrics}
    return result


def _peak_memory_mib() -> int | None:
    """Of the GPU where one was used, and otherwise of the whole process."""
    if torch.cuda.is_initialized() and torch.cuda.max_memory_allocated():
        return round(torch.cuda.max_memory_allocated() / 2**20)
    if sys.platform == "win32":
        return None
    import resource

    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))
