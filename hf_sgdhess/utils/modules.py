"""The layers that differ between training and evaluation, and how to restore a model's modes and tensors."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor, nn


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


@contextmanager
def restored_tensors(model: nn.Module) -> Iterator[list[tuple[nn.Module, str, Tensor]]]:
    """Yield each parameter and buffer with its module and name, and put it back there afterwards."""
    places = [
        (module, name, tensor)
        for module in model.modules()
        for named in (module.named_parameters, module.named_buffers)
        for name, tensor in named(recurse=False, remove_duplicate=False)
    ]
    try:
        yield places
    finally:
        for module, name, tensor in places:
            setattr(module, name, tensor)
