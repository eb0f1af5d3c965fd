"""What a job is, and the trainer that most jobs share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from peft import LoraConfig, get_peft_model
from torch import Tensor, nn
from transformers import EvalPrediction

from hf_sgdhess import SGDHessMixin, SGDHessTrainer, SGDHessTrainingArguments

Row = dict[str, Any]
Arguments = dict[str, Any]  # training arguments, by name
Loss = Callable[[nn.Module, Row], Tensor]


class Setup(NamedTuple):
    """A trainer with a validation set. `score` computes the users' metric, where the trainer does not."""

    trainer: SGDHessMixin
    score: Callable[[], float] | None = None


@dataclass(frozen=True)
class Job:
    """A model, a data set and a length of training.

    Args:
        title: Its name in tables.
        build: Given the folder of all data sets and the training arguments, returns the trainer.
        steps: The length of the run.
        batch: The examples in a step.
        customary: The learning rate that people give AdamW on such a job when they do not search.
        starts: Where the sweeps start: for the Adam forms, and for `sgdhess`.
        metric: What users would report beside the loss, if anything. Higher is better.
        has_new_head: Whether the sweeps of the Adam forms give a new head a learning rate of its own.
        arguments: Further training arguments.
        sgd_arguments: Those that differ for `sgdhess`.
    """

    title: str
    build: Callable[[Path, Arguments], Setup]
    steps: int
    batch: int
    customary: float
    starts: tuple[float, float]
    metric: str | None = None
    has_new_head: bool = False
    arguments: Arguments = field(default_factory=dict)
    sgd_arguments: Arguments = field(default_factory=dict)


def trainer_for(
    model: nn.Module, arguments: Arguments, train: Any, validation: Any, loss: Loss | None = None, **parts: Any
) -> SGDHessTrainer:
    """Return a trainer. `loss` replaces the model's own, and `parts` are further arguments of the trainer."""

    class WithLoss(SGDHessTrainer):
        def compute_loss(self, model: nn.Module, inputs: Row, return_outputs: bool = False, **_: Any) -> Any:
            assert loss is not None
            value = loss(model, inputs)
            return (value, {}) if return_outputs else value

    kind = SGDHessTrainer if loss is None else WithLoss
    args = SGDHessTrainingArguments(**arguments, remove_unused_columns=False, label_names=["labels"])
    return kind(model=model, args=args, train_dataset=train, eval_dataset=validation, **parts)


def for_trl(config: type, arguments: Arguments) -> dict[str, Any]:
    """Return `args` and `optim` for a trainer of trl, whose own arguments reject our names."""
    options = dict(arguments)
    optim = options.pop("optim")
    written = [f"{key}={options.pop(key)}" for key in ("learning_rate", "hvp") if key in options]
    return {"args": config(**options, optim_args=",".join(written), gradient_checkpointing=False), "optim": optim}


def accuracy(output: EvalPrediction) -> dict[str, float]:
    """The share of labels, apart from padding, that have the highest score."""
    scores: Any = output.predictions
    labels: Any = output.label_ids
    is_right = scores.argmax(-1) == labels
    return {"metric": float(is_right[labels != -100].mean())}


def lora_config(task_type: str | None, **options: Any) -> LoraConfig:
    return LoraConfig(task_type=task_type, r=8, lora_alpha=16, target_modules="all-linear", **options)


def with_lora(model: Any, task_type: str | None, **options: Any) -> nn.Module:
    return get_peft_model(model, lora_config(task_type, **options))
