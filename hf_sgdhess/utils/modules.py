"""Training and evaluation mode: the layers that differ between the two, and how to restore a model's."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import nn


def batch_norms(model: nn.Module) -> dict[str, nn.Module]:
    """Return, by name, the BatchNorm and InstanceNorm layers."""
    return {name: module for name, module in model.named_modules() if hasattr(module, "track_running_stats")}


def with_running_statistics(model: nn.Module) -> dict[str, nn.Module]:
    """Return, by name, the layers whose buffers change in every forward pass of training."""
    return {name: module for name, module in batch_norms(model).items() if module.track_running_stats}


@contextmanager
def restored_modes(model: nn.Module) -> Iterator[None]:
    """Give each module its own mode back afterwards. `model.train()` would set them all alike."""
    modes = {module: module.training for module in model.modules()}
    try:
        yield
    finally:
        for module, was_training in modes.items():
            module.training = was_training
