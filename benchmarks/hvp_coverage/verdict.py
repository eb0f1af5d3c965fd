"""What happens to a user who trains one model with the exact product."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from hf_sgdhess import SGDHess, UsageError, check_hvp

RIGHT, REFUSED, WRONG, UNTESTED = "right", "refused", "wrong", "left out"
Build = Callable[[], tuple[nn.Module, dict[str, Any]]]


def verdict_on(build: Build, rules: tuple[bool, ...]) -> tuple[str, str]:
    """A model is left out if plain PyTorch cannot build it or take a finite gradient of it."""
    torch.manual_seed(0)
    try:
        model, batch = build()
        model.train()(**batch)["loss"].backward()
    except Exception as error:
        return UNTESTED, brief(error)
    if not _has_finite_gradients(model):
        return UNTESTED, ""
    try:
        for fast_rules in rules:
            _train(trained := copy.deepcopy(model), batch, fast_rules)
            if not _has_finite_gradients(trained):
                return WRONG, "the corrected gradient is not finite"
    except Exception as error:
        return REFUSED if isinstance(error, UsageError) else WRONG, brief(error)
    try:
        for fast_rules in rules:
            check_hvp(model, batch, tolerance=1e-4, fast_rules=fast_rules)
    except Exception as error:
        return WRONG, brief(error)
    return RIGHT, ""


def _train(model: nn.Module, batch: dict[str, Any], fast_rules: bool) -> None:
    optimizer = SGDHess(model.parameters(), lr=1e-6, fast_rules=fast_rules)
    for _ in range(2):
        optimizer.zero_grad()
        optimizer.backward(lambda: model(**batch)["loss"])
        optimizer.step()


def _has_finite_gradients(model: nn.Module) -> bool:
    return all(param.grad.isfinite().all() for param in model.parameters() if param.grad is not None)


def brief(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:150]}"
