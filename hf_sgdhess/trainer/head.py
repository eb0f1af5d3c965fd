"""Gives a new head on a pretrained body parameter groups of its own, since it needs a far higher learning rate."""

from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from hf_sgdhess.errors import UsageError


def head_parameters(model: Any) -> set[Tensor]:
    """Return what lies outside a transformers model's `base_model`. A language model's output layer is no new head."""
    body = getattr(model, "base_model", model)
    if body is model or model.get_output_embeddings() is not None:
        return set()
    return set(model.parameters()) - set(body.parameters())


def separate_head(optimizer: Optimizer, model: Any, rate: float | None) -> None:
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
