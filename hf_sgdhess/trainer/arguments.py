"""`TrainingArguments` that know our optimizers."""

import copy
import dataclasses
import os
import sys
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from enum import Enum
from typing import Any

import torch
from transformers import Seq2SeqTrainingArguments, Trainer, TrainingArguments

from hf_sgdhess.errors import UsageError
from hf_sgdhess.trainer.compatibility import refuse_deepspeed
from hf_sgdhess.trainer.optimizer_factory import checked_plan
from hf_sgdhess.trainer.plan import default_numbers, library_defaults, read_learning_rate, with_numbers
from hf_sgdhess.trainer.registry import DEFAULT_OPTIMIZER, OPTIMIZERS, OptimizerOptions, optimizer_name
from hf_sgdhess.utils.flags import as_key_values, key_values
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
        "and adamhess, and otherwise the optimizer's fixed default.",
    )
    adam_beta1: float | None = option(None, "β₁ of the Adam forms. 0.9 unless set; 0.95 for soaphess and soap.")
    adam_beta2: float | None = option(None, "β₂ of the Adam forms. 0.999 unless set; 0.99 for soaphess and soap.")

    def __post_init__(self) -> None:
        self.learning_rate = read_learning_rate(self.learning_rate)
        plan = checked_plan(self)
        refuse_deepspeed(self, plan.name, plan.hvp)
        # Without this, transformers refuses bf16 on a machine that has only CPUs.
        self.use_cpu: bool = self.use_cpu or not (torch.accelerator.is_available() or "PJRT_DEVICE" in os.environ)
        with with_numbers(self):  # they go into DeepSpeed's configuration
            if plan.name in OPTIMIZERS:
                self.optim = "sgd"  # transformers checks the name against a closed list
            super().__post_init__()
        if plan.name in OPTIMIZERS:
            self.optim = plan.name

    @property
    def place_model_on_device(self) -> bool | None:
        """Every `Trainer` reads this as it is built. So we can stop a stock one, whose own error shows no way out."""
        from hf_sgdhess.trainer.mixin import SGDHessMixin

        reader = sys._getframe(1).f_locals.get("self")
        if isinstance(reader, Trainer) and not isinstance(reader, SGDHessMixin):
            raise UsageError(
                f"The stock Trainer cannot use {type(self).__name__}. Use SGDHessTrainer, or put SGDHessMixin before "
                "your Trainer subclass. Or keep the stock classes, with "
                'optimizer_cls_and_kwargs=(SOAPHess, {"lr": 1e-3}).'
            )
        return super().place_model_on_device


@dataclass
class Seq2SeqSGDHessTrainingArguments(SGDHessTrainingArguments, Seq2SeqTrainingArguments):
    """`SGDHessTrainingArguments` with the generation settings of `Seq2SeqTrainingArguments`.

    It takes the arguments of both, and adds none.
    """


def with_optimizer(args: TrainingArguments, optim: str | None, written: Collection[str] = ()) -> TrainingArguments:
    """Return the arguments as they apply under a trainer's `optim=`: these, or a copy if anything must change.

    This is the one place that decides whether a number in stock arguments was left unset. The copy has None for such
    a number, as our own arguments have, and so the checkpoints that store it remember the decision.

    Args:
        args: The caller's arguments, which stay as they are.
        optim: The optimizer's name, if the trainer was given one.
        written: Fields that the user is known to have set.
    """
    current = optimizer_name(args.optim)
    is_stock = not isinstance(args, SGDHessTrainingArguments) and not _uses_none(args)
    if optim is None and is_stock and current == optimizer_name(TrainingArguments.optim):
        raise UsageError(
            f"{type(args).__name__} has optim={current!r}, which is transformers' default, so it is not clear which "
            f'optimizer you want. Either pass it to the trainer, as optim="{DEFAULT_OPTIMIZER}" or optim="{current}", '
            "or name it in SGDHessTrainingArguments(optim=...)."
        )
    name = current if optim is None else optimizer_name(optim)
    changes: dict[str, Any] = {} if name == current else {"optim": name}
    options = key_values(args.optim_args, "optim_args")
    if "learning_rate" in options:
        changes["learning_rate"] = read_learning_rate(options.pop("learning_rate"))
        changes["optim_args"] = as_key_values(options) or None
    if not _uses_none(args) and name in OPTIMIZERS:
        unset = _unset_numbers(args, name, {*written, *changes, *options})
        changes |= dict.fromkeys(unset) | {"unset_is_none": True}
    if changes:
        args = copy.copy(args)
        vars(args).update(changes)
    return args


def _uses_none(args: TrainingArguments) -> bool:
    """Whether None means unset in these arguments, so that every number in them was written."""
    return type(args).learning_rate is None or getattr(args, "unset_is_none", False)


def _unset_numbers(args: TrainingArguments, name: str, written: Collection[str]) -> list[str]:
    """Return which of the learning rate and the betas the user left to the library of the argument class.

    Equal arguments must not train differently. So a written number that equals the default, and would mean something
    else than the default does, is refused. After a pickle or a file, no field can show that, and it counts as unset.
    """
    info = OPTIMIZERS[name]
    floats = [entry for entry in dataclasses.fields(args) if isinstance(entry.default, float)]
    was_serialized = not any(getattr(args, entry.name) is entry.default for entry in floats)
    unset = []
    unclear = {}
    for key, default in default_numbers(args, name).items():
        value = getattr(args, key)
        defaults = library_defaults(args, key)
        has_own_default = getattr(type(args), key) is not defaults[0]  # a subclass's own default counts as written
        if key in written or has_own_default:
            continue
        is_rate = key == "learning_rate"
        is_used = is_rate or key in info.options
        would_be_replaced = value != default or (is_rate and info.auto == "default")
        if any(value is each for each in defaults) or (was_serialized and value == defaults[0]):
            unset.append(key)
        elif value == defaults[0] and is_used and would_be_replaced:
            unclear[key] = value
    if unclear:
        text = as_key_values(unclear)
        raise UsageError(
            f"{text} is also the default of {type(args).__name__}, which {name} would replace by its own. To train "
            f'with it, write optim_args="{text}". To get the default of {name}, leave it out.'
        )
    return unset


def with_values(args: TrainingArguments, values: dict[str, Any]) -> TrainingArguments:
    """Return a copy with these values. A learning rate or beta of None is unset."""
    args = copy.copy(args)
    for key, value in values.items():
        old = getattr(args, key, None)
        setattr(args, key, type(old)(value) if isinstance(old, Enum) and key != "optim" else value)
    checked_plan(args)
    return args


def use_one_gpu(args: TrainingArguments) -> None:
    """Replace DataParallel, which can weight the GPUs' losses wrongly, by accumulation of the same batch."""
    count = args.n_gpu
    if count <= 1:
        return
    warnings.warn(
        f"Training uses one of the {count} GPUs, with the batch that all would have. To use them all, start with "
        "`accelerate launch --multi_gpu`, or in a notebook with accelerate.notebook_launcher(train, num_processes="
        f"{count}).",
        stacklevel=4,
    )
    args._n_gpu = 1
    args.gradient_accumulation_steps *= count
