"""The device of the tests in optim/ and curvature/, as in `TEST_DEVICE=cuda pytest`. The oracles stay on the CPU."""

import os

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

DEVICE = os.environ.get("TEST_DEVICE", "cpu")
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


class OnDevice(TorchFunctionMode):
    """Moves the masks, labels and other constants that a test's function brings along."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        args, kwargs = tree_map_only(torch.Tensor, lambda tensor: tensor.to(DEVICE), (args, kwargs or {}))
        return func(*args, **kwargs)
