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
    """Counts operations, views and allocations aside, and the bytes of their tensors. A fused kernel counts once."""

    def __init__(self) -> None:
        super().__init__()
        self.names: Counter[str] = Counter()
        self.bytes = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = func.overloadpacket.__name__
        if func.is_view or name == "_unsafe_view" or "empty" in name:
            return result
        self.names[func.__name__] += _launches(name, args)
        written = [args[index] for index in _WRITTEN.get(name, (0,))] if name.endswith("_") else result
        read = args[1:] if name.endswith("copy_") else () if name == "zeros_like" else args
        copied = [args[0], result] if name == "baddbmm" else ()  # it copies its input, and then works in place
        self.bytes += sum(leaf.nbytes for leaf in tree_leaves([read, written, copied]) if isinstance(leaf, Tensor))
        return result


def _launches(name: str, args: Any) -> int:
    """An operation on lists takes one launch, unless it must broadcast."""
    if not name.startswith("_foreach"):
        return 1
    lists = [each for each in args if isinstance(each, list) and each and isinstance(each[0], Tensor)]
    return len(lists[0]) if len({tensors[0].shape for tensors in lists}) > 1 else 1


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
