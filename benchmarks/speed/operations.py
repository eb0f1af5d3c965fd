"""How many operations a step dispatches. On a GPU each is a launch, and small models wait for launches."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.speed.arms import Step
from benchmarks.speed.models import Setting
from benchmarks.speed.report import table

_WRITTEN = {"_fused_adamw_": (0, 2, 3)}  # other operations in place write to their first argument


class Dispatches(TorchDispatchMode):
    """Counts operations, views aside, and the bytes of their tensors. A fused kernel counts once."""

    def __init__(self) -> None:
        super().__init__()
        self.names: Counter[str] = Counter()
        self.bytes = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.names[func.__name__] += not func.is_view
        result, name = func(*args, **(kwargs or {})), func.overloadpacket.__name__
        if not func.is_view and name != "_unsafe_view":
            written = [args[index] for index in _WRITTEN.get(name, (0,))] if name.endswith("_") else result
            read = args[1:] if name.endswith("copy_") else () if name == "zeros_like" else args
            self.bytes += sum(leaf.nbytes for leaf in tree_leaves([read, written]) if isinstance(leaf, Tensor))
        return result


def dispatched(setting: Setting, arm: str) -> Counter[str]:
    step = Step(setting, arm)
    for group in step.optimizer.param_groups:
        group["foreach"] = True  # as torch's optimizers choose on a GPU
    step()
    step()
    with Dispatches() as dispatches:
        step()
    return dispatches.names


def counts(settings: Sequence[Setting]) -> None:
    arms = ["sgd", "extrapolate", "exact", "plain"]
    rows = ([s.model, s.precision, *(str(dispatched(s, arm).total()) for arm in arms)] for s in settings)
    table("Operations dispatched in a step", ["model", "precision", *arms], rows)
