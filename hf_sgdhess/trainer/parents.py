"""Builds our optimizer from what a parent trainer would have given to its own."""

import copy
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import nn
from transformers import Trainer, TrainingArguments

from hf_sgdhess.trainer import choices
from hf_sgdhess.trainer.table import CHOICES

Recipe = tuple[Any, dict[str, Any]]
_PARAMETER_GROUPS = ("params", "model", "optimizer_dict")  # the keys under which Trainer looks for them


def optimizer_under(parent: Callable[..., Recipe], args: TrainingArguments, model: nn.Module | None) -> Recipe:
    """The parent is asked for an optimizer that it knows. What it adds to Trainer's answer is added to ours."""
    if (name := choices.optimizer_name(args.optim)) not in CHOICES:
        return parent(args, model)
    kind, options = choices.optimizer_class_and_options(args, model)
    known = copy.copy(args)
    known.optim, known.optim_args = "sgd", None
    (stock_kind, stock), (its_kind, its) = Trainer.get_optimizer_cls_and_kwargs(known, model), parent(known, model)
    added = {key: value for key, value in its.items() if key not in stock or value != stock[key]}
    usable = [*_PARAMETER_GROUPS, *(CHOICES[name].defaults if its_kind is stock_kind else ())]
    if unused := [key for key in added if key not in usable] + [repr(its_kind)] * (its_kind is not stock_kind):
        warnings.warn(f"optim={name!r} does not use the parent trainer's choice of {', '.join(unused)}.", stacklevel=2)
    return kind, {**options, **{key: value for key, value in added.items() if key in usable}}


class also_static:
    """A method that may be called on the class too, and is then given the class. Parents define it both ways."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method

    def __get__(self, instance: object, owner: type) -> Callable[..., Any]:
        return partial(self._method, owner if instance is None else instance)
