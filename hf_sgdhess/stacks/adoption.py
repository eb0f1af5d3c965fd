"""Gives a trainer that another tool has built this package's optimizers."""

import copy
from typing import Any

from hf_sgdhess.errors import UsageError
from hf_sgdhess.trainer.arguments import read_learning_rate
from hf_sgdhess.trainer.mixin import SGDHessMixin
from hf_sgdhess.utils.flags import key_values


def adopt(trainer: Any, optim: str) -> None:
    """Put `SGDHessMixin` before the trainer's class.

    These tools take only a number for the learning rate, so `optim_args` may hold `learning_rate=auto`.
    """
    options, trainer.args = key_values(trainer.args.optim_args, "optim_args"), copy.copy(trainer.args)
    if "learning_rate" in options:
        trainer.args.learning_rate = read_learning_rate(options.pop("learning_rate"))
        trainer.args.optim_args = ",".join(f"{name}={value}" for name, value in options.items())
    if trainer.optimizer is not None or trainer.optimizer_cls_and_kwargs is not None:
        raise UsageError(f"The configuration names another optimizer beside {optim}. Remove that one.")
    trainer.__class__ = type(type(trainer).__name__, (SGDHessMixin, type(trainer)), {})
    trainer._set_up(optim)
