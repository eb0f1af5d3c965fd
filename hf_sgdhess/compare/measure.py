"""Trains once, and records what a comparison needs."""

import math
import time
from typing import Any

import torch
from transformers import Trainer, TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from hf_sgdhess.errors import DivergenceError, UsageError

# Clipping can keep a run finite that has long stopped making sense.
_DIVERGED_LOSS_RATIO = 10


class OutOfTime(Exception):
    """The comparison's time ended during this run."""


class _Curve(TrainerCallback):
    """The validation loss against steps and against time spent in training, evaluations left out."""

    def __init__(self, deadline: float) -> None:
        self._deadline = deadline
        self.points: list[dict[str, Any]] = []
        self.seconds = self._since = 0.0

    def on_train_begin(self, *_: Any, **__: Any) -> None:
        self._since = time.perf_counter()

    def on_step_end(self, *_: Any, **__: Any) -> None:
        now = time.perf_counter()
        self.seconds, self._since = self.seconds + now - self._since, now
        if time.time() > self._deadline:
            raise OutOfTime

    def on_evaluate(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, metrics: dict[str, float], **_: Any
    ) -> None:
        if "eval_loss" not in metrics:
            raise UsageError("The search needs eval_loss, and evaluation gives none. Add labels, or set label_names.")
        if math.isfinite(loss := metrics["eval_loss"]):
            self.points.append(
                {"step": state.global_step, "seconds": round(self.seconds, 2), "eval_loss": round(loss, 5)}
            )
        self._since = time.perf_counter()


def measured_training(trainer: Trainer, deadline: float = math.inf) -> dict[str, Any]:
    """Train, and return steps, time, memory and the validation curve. The caller adds the final scores.

    Raises `OutOfTime` once `time.time()` has passed the deadline.
    """
    trainer.add_callback(curve := _Curve(deadline))
    chosen = {}
    try:
        metrics = trainer.train().metrics
        chosen = {key: float(f"{rate:.3g}") for key, rate in metrics.items() if key.endswith("_learning_rate")}
        last = curve.points[-1] if curve.points else {}
        diverged = last.get("step") != trainer.state.global_step
        diverged = diverged or last["eval_loss"] > _DIVERGED_LOSS_RATIO * abs(curve.points[0]["eval_loss"])
    except DivergenceError:
        diverged = True
    finally:
        trainer.remove_callback(curve)
    used_gpu = torch.cuda.is_initialized() and torch.cuda.max_memory_allocated()
    return {
        "steps": trainer.state.global_step,
        "seconds": round(curve.seconds, 2),
        "peak_memory_mib": round(torch.cuda.max_memory_allocated() / 2**20) if used_gpu else None,
        "diverged": diverged,
        "eval_loss": None,
        **chosen,
        "curve": curve.points,
    }
