"""What a Trainer adds to the bare loop."""

import tempfile
from collections.abc import Sequence
from typing import Any

from transformers import PrinterCallback, Trainer, TrainerCallback, TrainingArguments

import hf_sgdhess
from benchmarks.speed.arms import ARMS, LEARNING_RATE, Step
from benchmarks.speed.models import Setting
from benchmarks.speed.report import ratio, table
from benchmarks.speed.timing import WARM_UP, now


class _TakeTurns(TrainerCallback):
    """Runs one bare step after each of the Trainer's, and times both."""

    def __init__(self, bare: Step) -> None:
        self.bare = bare
        self.trainer_times: list[float] = []
        self.bare_times: list[float] = []
        self.resumed = now()

    def on_step_end(self, *args: Any, **kwargs: Any) -> None:
        paused = now()
        self.trainer_times.append(paused - self.resumed)
        self.bare()
        self.resumed = now()
        self.bare_times.append(self.resumed - paused)


def times_in_trainer(setting: Setting, arm: str, rounds: int, bare_arm: str) -> tuple[list[float], list[float]]:
    """Return the times of a trainer's steps after the first, and of the bare loop's with which they took turns."""
    model, batch = setting.build()
    turns = _TakeTurns(Step(setting, bare_arm))
    steps = WARM_UP + rounds
    options: dict[str, Any] = {
        "max_steps": steps,
        "per_device_train_batch_size": 1,
        "learning_rate": LEARNING_RATE,
        "max_grad_norm": 0.0,  # The bare loop does not clip either.
        "bf16": setting.precision == "bf16",
        "use_cpu": not batch["labels"].is_cuda,
        "save_strategy": "no",
        "report_to": "none",
        "disable_tqdm": True,
        "remove_unused_columns": False,
        "dataloader_pin_memory": False,
    }
    parts: dict[str, Any] = {
        "model": model,
        "train_dataset": range(steps),
        "data_collator": lambda _: batch,
        "callbacks": [turns],
    }
    with tempfile.TemporaryDirectory() as folder:
        if arm == "sgd":
            optimizers = ARMS[arm](model.parameters()), None
            trainer = Trainer(args=TrainingArguments(folder, **options), optimizers=optimizers, **parts)
        else:
            if arm == "soaphess":
                options |= {"optim": arm, "learning_rate": LEARNING_RATE / 100}
            else:
                options |= {"optim": "sgdhess", "hvp": arm}
            args = hf_sgdhess.SGDHessTrainingArguments(folder, **options)
            trainer = hf_sgdhess.SGDHessTrainer(args=args, **parts)
        trainer.remove_callback(PrinterCallback)
        trainer.train()
    return turns.trainer_times[WARM_UP:], turns.bare_times[WARM_UP:]


def overheads(settings: Sequence[Setting], rounds: int) -> None:
    def row(setting: Setting) -> list[str]:
        runs = (times_in_trainer(setting, arm, rounds, arm) for arm in ("sgd", "exact", "extrapolate"))
        return [setting.model, setting.precision, *(ratio(*times) for times in runs)]

    header = ["model", "precision", "stock Trainer, sgd", "ours, exact", "ours, extrapolate"]
    table("Trainer step, in steps of the bare loop with the same optimizer", header, map(row, settings))
