"""Finds the layers of a model that behave differently in training."""

from torch import nn


def batch_norms(model: nn.Module) -> dict[str, nn.Module]:
    """Return, by name, the BatchNorm and InstanceNorm layers."""
    return {name: module for name, module in model.named_modules() if hasattr(module, "track_running_stats")}


def with_running_statistics(model: nn.Module) -> dict[str, nn.Module]:
    """Return, by name, the layers whose buffers change in every forward pass of training."""
    return {name: module for name, module in batch_norms(model).items() if module.track_running_stats}
