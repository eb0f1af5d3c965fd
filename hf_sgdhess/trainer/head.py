"""Gives a new head on a pretrained body parameter groups of its own, since it needs a far higher learning rate."""

from pathlib import Path
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from hf_sgdhess.errors import UsageError
from hf_sgdhess.trainer.checkpoints import has_optimizer, read_optimizer


def head_parameters(model: Any) -> set[Tensor]:
    """Return what lies outside a transformers model's `base_model`. A language model's output layer is no new head."""
    body = getattr(model, "base_model", model)
    if body is model or getattr(model, "get_output_embeddings", lambda: None)() is not None:
        return set()
    return set(model.parameters()) - set(body.parameters())


def arrange_head(optimizer: Optimizer, model: Any, rate: float | None, is_auto: bool, checkpoint: Path | None) -> None:
    """Separate the head if it has a learning rate, or "auto" meets a pretrained body. Every rank must call it."""
    if any("is_head" in group for group in optimizer.param_groups):
        return
    separates, obstacle = rate is not None or (is_auto and bool(getattr(model, "name_or_path", None))), None
    if checkpoint is not None and has_optimizer(checkpoint):  # whose groups must fit
        separates = any("is_head" in group for group in read_optimizer(checkpoint)["param_groups"])
        obstacle = None if separates else f"in {checkpoint} the head shares the body's learning rate"
    if "initial_lr" in optimizer.param_groups[0]:
        obstacle = "the optimizer's schedule was built before training began, and knows only the present groups"
    if obstacle is not None and rate is not None:
        raise UsageError(f"head_learning_rate cannot be used, since {obstacle}. Remove it, or start a new run.")
    if obstacle is None and separates:
        _separate_head(optimizer, model, rate)


def _separate_head(optimizer: Optimizer, model: Any, rate: float | None) -> None:
    """Move the head's parameters to new groups, with a fixed learning rate if one is given."""
    head, found = head_parameters(model), False
    for group in list(optimizer.param_groups):
        if moved := [param for param in group["params"] if param in head]:
            found, marks = (
                True,
                {"is_head": True, "fixed_lr": rate is not None, "lr": group["lr"] if rate is None else rate},
            )
            if len(moved) == len(group["params"]):
                group.update(marks)
            else:
                group["params"] = [param for param in group["params"] if param not in head]
                optimizer.add_param_group(group | marks | {"params": moved})
    if rate is not None and not found:
        raise UsageError(
            "head_learning_rate is set, but no trained parameter is part of a new head: none lies outside the model's "
            "base_model, or it is a language model. Remove head_learning_rate."
        )
