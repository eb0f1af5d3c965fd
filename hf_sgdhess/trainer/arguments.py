"""`TrainingArguments` that know our optimizers."""

import copy
import dataclasses
import os
import warnings
from dataclasses import dataclass

import torch
from transformers import Seq2SeqTrainingArguments, TrainingArguments

from hf_sgdhess.options import option
from hf_sgdhess.trainer.choices import default_learning_rate, optimizer_name, validate_choice
from hf_sgdhess.trainer.options import OptimizerOptions
from hf_sgdhess.trainer.support import refuse_deepspeed
from hf_sgdhess.trainer.table import CHOICES, DEFAULT_OPTIMIZER


@dataclass
class SGDHessTrainingArguments(OptimizerOptions, TrainingArguments):
    """`TrainingArguments` with our optimizer names and their options. An option left at None has its default."""

    optim: str = option(DEFAULT_OPTIMIZER, f"One of {', '.join(CHOICES)}, or any name that transformers knows.")
    learning_rate: float | None = option(None, "The peak rate. Each optimizer has a default of its own.")

    def __post_init__(self) -> None:
        name = self.optim = optimizer_name(self.optim)
        if self.learning_rate is None:
            self.learning_rate = self._defaulted_learning_rate = default_learning_rate(name)
        validate_choice(self)
        refuse_deepspeed(self)
        # Without this, transformers refuses bf16 on a machine that has only CPUs.
        self.use_cpu: bool = self.use_cpu or not (torch.accelerator.is_available() or "PJRT_DEVICE" in os.environ)
        if name in CHOICES:
            self.optim = "sgd"  # transformers checks the name against a closed list
        super().__post_init__()
        if name in CHOICES:
            self.optim = name


@dataclass
class Seq2SeqSGDHessTrainingArguments(SGDHessTrainingArguments, Seq2SeqTrainingArguments):
    """`SGDHessTrainingArguments` with the generation settings of `Seq2SeqTrainingArguments`."""


def with_optimizer(args: TrainingArguments, optim: str | None) -> TrainingArguments:
    """The arguments as they apply under a trainer's `optim=`. The caller's object stays as it is."""
    ours = isinstance(args, SGDHessTrainingArguments)
    defaults = {entry.name: entry.default for entry in dataclasses.fields(args)}
    current = optimizer_name(args.optim)
    if optim is None and not ours and current == optimizer_name(defaults["optim"]):
        optim = DEFAULT_OPTIMIZER
        warnings.warn(f'Training with {optim}. To keep {current}, pass optim="{current}" to the trainer.', stacklevel=3)
    name = current if optim is None else optimizer_name(optim)
    if name != current:
        args = copy.copy(args)
        args.optim = name
        unset = getattr(args, "_defaulted_learning_rate", None) if ours else defaults["learning_rate"]
        if args.learning_rate == unset and (ours or default_learning_rate(name) > 1e-3):
            args.learning_rate = default_learning_rate(name)
            if not ours:
                warnings.warn(
                    f"learning_rate={unset} is the default of {type(args).__name__}, and suits only Adam. Using "
                    f"{args.learning_rate}, the default of {name}. Set any other value to choose the rate yourself.",
                    stacklevel=3,
                )
    validate_choice(args)
    return args
