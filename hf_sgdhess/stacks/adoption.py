"""Gives a trainer that another tool has built this package's optimizers."""

from typing import Any

from hf_sgdhess.errors import UsageError
from hf_sgdhess.trainer.arguments import with_optimizer
from hf_sgdhess.trainer.mixin import SGDHessMixin
from hf_sgdhess.trainer.plan import library_defaults


def adopt(trainer: Any, optim: str) -> None:
    """Put `SGDHessMixin` before the trainer's class.

    These tools take only a number for the learning rate, so `optim_args` may hold `learning_rate=auto`.
    """
    if trainer.optimizer is not None or trainer.optimizer_cls_and_kwargs is not None:
        raise UsageError(f"The configuration names another optimizer beside {optim}. Remove that one.")
    trainer.args = with_optimizer(trainer.args, optim, written=_numbers_set_in(trainer.args))
    trainer.__class__ = type(type(trainer).__name__, (SGDHessMixin, type(trainer)), {})
    trainer._set_up(optim)


def _numbers_set_in(args: Any) -> list[str]:
    """These tools always give a learning rate. They leave a beta alone unless the user sets it."""
    betas = [key for key in ("adam_beta1", "adam_beta2") if getattr(args, key) is not library_defaults(args, key)[0]]
    return ["learning_rate", *betas]
