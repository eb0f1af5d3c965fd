"""How many operations a step dispatches. On a GPU each is a launch, and small models wait for launches."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.speed.arms import Step
from benchmarks.speed.models import Setting
from benchmarks.speed.report import table


class Dispatches(TorchDispatchMode):
    """Views aside."""

    def __init__(self) -> None:
        super().__init__()
        self.names: Counter[str] = Counter()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.names[func.__name__] += not func.is_view
        return func(*args, **(kwargs or {}))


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
