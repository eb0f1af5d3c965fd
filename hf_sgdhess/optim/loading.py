"""Loads an optimizer's state without rounding it, and without holding it twice."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils._pytree import tree_map_only
from torch.utils.weak import WeakIdKeyDictionary

from hf_sgdhess.arithmetic.tensors import working_dtype

# Tensors that an optimizer took from a state dict without a copy. The caller may still hold them.
_adopted = WeakIdKeyDictionary()


@dataclass
class _Hidden:
    """A tensor that `Optimizer.load_state_dict` does not see, and so does not cast to its parameter's type."""

    tensor: Tensor


@contextmanager
def loading_unrounded(optimizer: Optimizer) -> Iterator[None]:
    """Inside this block, `load_state_dict` keeps state in at least float32. Call `unshare_state` before a step."""
    with (
        optimizer.register_load_state_dict_pre_hook(_hide),
        optimizer.register_load_state_dict_post_hook(_reveal, prepend=True),
    ):
        yield


def unshare_state(optimizer: Optimizer) -> None:
    """Replace adopted tensors by copies. By now the state dict is usually gone, so each frees its original."""
    if _adopted:
        for state in optimizer.state.values():
            state.update(tree_map_only(Tensor, lambda tensor: tensor.clone() if tensor in _adopted else tensor, state))


def _hide(optimizer: Optimizer, stored: dict[str, Any]) -> dict[str, Any]:
    def hidden(state: dict[str, Any]) -> dict[str, Any]:
        # PyTorch knows on which device a step count belongs.
        return {key: value if key == "step" else tree_map_only(Tensor, _Hidden, value) for key, value in state.items()}

    return stored | {"state": {param: hidden(state) for param, state in stored["state"].items()}}


@torch.no_grad()
def _reveal(optimizer: Optimizer) -> None:
    def placed(param: Tensor, hidden: _Hidden) -> Tensor:
        tensor = hidden.tensor.to(param.device, working_dtype(param))
        if tensor is hidden.tensor:
            _adopted[tensor] = None
        return tensor

    for group in optimizer.param_groups:
        for param in filter(optimizer.state.get, group["params"]):
            optimizer.state[param] = tree_map_only(_Hidden, partial(placed, param), optimizer.state[param])
