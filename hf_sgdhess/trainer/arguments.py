"""`TrainingArguments` that know our optimizers."""

import copy
import os
import warnings
from dataclasses import dataclass
from enum import Enum
from typing import Any, NoReturn

import torch
from transformers import Seq2SeqTrainingArguments, TrainingArguments
from transformers.trainer_optimizer import _OPTIMIZER_HANDLERS

from hf_sgdhess.errors import UsageError
from hf_sgdhess.trainer.compatibility import refuse_deepspeed
from hf_sgdhess.trainer.optimizer_factory import (
    chosen_hvp,
    field_defaults,
    is_filled_in,
    optimizer_name,
    validate_choice,
)
from hf_sgdhess.trainer.registry import AUTO, DEFAULT_OPTIMIZER, OPTIMIZERS, OptimizerOptions
from hf_sgdhess.utils.options import option, with_fields_in_docstring


@with_fields_in_docstring
@dataclass
class SGDHessTrainingArguments(OptimizerOptions, TrainingArguments):
    """`TrainingArguments` with this package's optimizer names and their options.

    An option left at None has the optimizer's default, which the optimizer's class shows. One that the optimizer lacks
    is an error for ours, and a warning for a baseline. All other arguments are those of `TrainingArguments`.
    """

    optim: str = option(DEFAULT_OPTIMIZER, f"One of {', '.join(OPTIMIZERS)}, or any name that transformers knows.")
    learning_rate: float | str | None = option(
        None,
        'The peak learning rate, or "auto" to have it chosen while training. Unset, it is "auto" for soaphess, sgdhess '
        "and adamhess wherever that can work, and otherwise the optimizer's fixed default.",
    )
    adam_beta1: float | None = option(None, "β₁ of the Adam forms. 0.9 unless set; 0.95 for soaphess and soap.")
    adam_beta2: float | None = option(None, "β₂ of the Adam forms. 0.999 unless set; 0.99 for soaphess and soap.")

    def __post_init__(self) -> None:
        name = self.optim = optimizer_name(self.optim)
        self.learning_rate = read_learning_rate(self.learning_rate)
        _fill_in_unset(self)
        validate_choice(self)
        refuse_deepspeed(self, name, chosen_hvp(self))
        # Without this, transformers refuses bf16 on a machine that has only CPUs.
        self.use_cpu: bool = self.use_cpu or not (torch.accelerator.is_available() or "PJRT_DEVICE" in os.environ)
        if name in OPTIMIZERS:
            self.optim = "sgd"  # transformers checks the name against a closed list
        super().__post_init__()
        if name in OPTIMIZERS:
            self.optim = name
            # The stock Trainer has no public hook for a name, and its own error shows no way out.
            _OPTIMIZER_HANDLERS.setdefault(name, _refuse_stock_trainer)

    def to_dict(self) -> dict[str, Any]:
        """Show an unset learning rate as None where the fixed default is not what trains."""
        info = OPTIMIZERS.get(self.optim)
        is_chosen = info is not None and info.auto == "default" and is_filled_in(self, "learning_rate")
        return dict(super().to_dict()) | ({"learning_rate": None} if is_chosen else {})

    def __getstate__(self) -> dict[str, Any]:
        """Store a default as None, since a pickled number would count as written."""
        return vars(self) | {key: None for key in field_defaults(self.optim) if is_filled_in(self, key)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        _fill_in_unset(self)


@dataclass
class Seq2SeqSGDHessTrainingArguments(SGDHessTrainingArguments, Seq2SeqTrainingArguments):
    """`SGDHessTrainingArguments` with the generation settings of `Seq2SeqTrainingArguments`.

    It takes the arguments of both, and adds none.
    """


def with_optimizer(args: TrainingArguments, optim: str | None) -> TrainingArguments:
    """The arguments as they apply under a trainer's `optim=`. The caller's object stays as it is."""
    ours, current = isinstance(args, SGDHessTrainingArguments), optimizer_name(args.optim)
    if optim is None and not ours and current == optimizer_name(TrainingArguments.optim):
        raise UsageError(
            f"{type(args).__name__} has optim={current!r}, which is transformers' default, so it is not clear which "
            f'optimizer you want. Either pass it to the trainer, as optim="{DEFAULT_OPTIMIZER}" or optim="{current}", '
            "or name it in SGDHessTrainingArguments(optim=...)."
        )
    name = current if optim is None else optimizer_name(optim)
    if name != current:
        args, adam = copy.copy(args), field_defaults("adamw")
        args.optim = name
        for key, default in field_defaults(name).items():
            # A library's defaults were chosen for Adam. They stay for optimizers with Adam's defaults.
            if is_filled_in(args, key) or (not ours and _is_library_default(args, key) and default != adam[key]):
                setattr(args, key, default)
    validate_choice(args)
    return args


def is_unset(args: TrainingArguments, key: str) -> bool:
    """Whether the user left this number to us, or to the library of the argument class."""
    return is_filled_in(args, key) or _is_library_default(args, key)


def _is_library_default(args: TrainingArguments, key: str) -> bool:
    """A number that the user wrote is another object than the default, even if the two are equal."""
    libraries = [kind for kind in type(args).__mro__ if kind.__module__.startswith(("transformers.", "trl."))]
    return any(key in vars(kind) and getattr(args, key) is vars(kind)[key] for kind in libraries)


def with_values(args: TrainingArguments, values: dict[str, Any]) -> TrainingArguments:
    """Return a copy with these values. A learning rate or beta of None becomes the optimizer's default."""
    args = copy.copy(args)
    for key, value in values.items():
        old = getattr(args, key, None)
        setattr(args, key, type(old)(value) if isinstance(old, Enum) and key != "optim" else value)
    _fill_in_unset(args)
    validate_choice(args)
    return args


def _refuse_stock_trainer(context: Any) -> NoReturn:
    raise UsageError(
        f"The stock Trainer does not know optim={context.args.optim!r}. Use SGDHessTrainer, or put SGDHessMixin before "
        'your Trainer subclass. Or keep the stock classes, with optimizer_cls_and_kwargs=(SOAPHess, {"lr": 1e-3}).'
    )


def on_one_gpu(args: TrainingArguments) -> TrainingArguments:
    """Replace DataParallel, which can weight the GPUs' losses wrongly, by accumulation of the same batch."""
    if (count := args.n_gpu) <= 1:
        return args
    warnings.warn(
        f"Training uses one of the {count} GPUs, with the batch that all would have. To use them all, start with "
        "`accelerate launch --multi_gpu`, or in a notebook with accelerate.notebook_launcher(train, num_processes="
        f"{count}).",
        stacklevel=4,
    )
    args = copy.copy(args)
    args._n_gpu = 1
    args.gradient_accumulation_steps *= count
    return args


def read_learning_rate(value: Any) -> Any:
    """`HfArgumentParser` leaves a number as text, since the field may be text."""
    if not isinstance(value, str):
        return value
    try:
        return AUTO if value.strip().lower() == AUTO else float(value)
    except ValueError:
        raise UsageError(f'learning_rate must be a number or "auto", got {value!r}.') from None


def _fill_in_unset(args: TrainingArguments) -> None:
    for key, default in field_defaults(args.optim).items():
        if getattr(args, key) is None or is_filled_in(args, key):
            setattr(args, key, default)
