"""Loads an optimizer's state without rounding it, and without holding it twice."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils.weak import WeakIdKeyDictionary

from hf_sgdhess.arithmetic.tensors import is_sharded, sharded_like, working_dtype
from hf_sgdhess.arithmetic.weights import is_rounded
from hf_sgdhess.utils.private_names import needing_private_names

# Tensors that an optimizer took from a state dict without a copy. The caller may still hold them.
_adopted = WeakIdKeyDictionary()


@dataclass
class _Hidden:
    """A tensor that `Optimizer.load_state_dict` does not see, and so does not cast to its parameter's type."""

    tensor: Tensor


class Float32State(Optimizer):
    """An optimizer whose state stays in at least float32. It must call `_settle_loaded_state` before a step."""

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        with (
            self.register_load_state_dict_pre_hook(_hide),
            self.register_load_state_dict_post_hook(lambda _: self._reveal(), prepend=True),
        ):
            super().load_state_dict(state_dict)

    @torch.no_grad()
    def _reveal(self) -> None:
        def placed(param: Tensor, name: str, hidden: _Hidden) -> Tensor:
            tensor = hidden.tensor
            if is_sharded(param) and tensor.ndim and not is_sharded(tensor):
                tensor = self._sharded(param, name, tensor)
            if (tensor := tensor.to(param.device, working_dtype(param))) is hidden.tensor:
                _adopted[tensor] = None
            return tensor

        for param in [param for group in self.param_groups for param in group["params"] if self.state.get(param)]:
            state = self.state[param]
            state.update({name: _mapped(_Hidden, partial(placed, param, name), state[name]) for name in state})

    def _sharded(self, param: Tensor, name: str, tensor: Tensor) -> Tensor:
        """Divide a whole entry of a sharded parameter's state among the ranks."""
        return sharded_like(param, tensor)

    @torch.no_grad()
    def _settle_loaded_state(self) -> None:
        """Finish loading. By now the weights are loaded too, and the state dict is usually gone."""
        for param, state in self.state.items():
            if _adopted:  # each copy frees its original
                state.update(_mapped(Tensor, lambda each: each.clone() if each in _adopted else each, state))
            if "remainder" in state and not is_rounded(param):  # the weight had 16 bits, and now has room for it
                param.add_(state.pop("remainder"))


def _hide(optimizer: Optimizer, stored: dict[str, Any]) -> dict[str, Any]:
    def hidden(state: dict[str, Any]) -> dict[str, Any]:
        # PyTorch knows on which device a step count belongs.
        return {key: value if key == "step" else _mapped(Tensor, _Hidden, value) for key, value in state.items()}

    return stored | {"state": {param: hidden(state) for param, state in stored["state"].items()}}


@needing_private_names("Loading an optimizer's state", "load only the weights")
def _mapped(kind: type, function: Callable[[Any], Any], nested: Any) -> Any:
    """Apply the function to each value of this kind, also inside lists and dicts."""
    from torch.utils._pytree import tree_map_only

    return tree_map_only(kind, function, nested)
