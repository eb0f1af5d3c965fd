"""What SOAPHess costs beside fused AdamW and pytorch_optimizer's SOAP."""

from collections.abc import Sequence
from typing import Any

from torch.utils._python_dispatch import TorchDispatchMode

from hf_sgdhess.optim.soaphess import EARLY_STEPS
from hf_sgdhess.trainer.table import CHOICES
from speed.arms import Step
from speed.models import Setting
from speed.report import ratio, table
from speed.timing import interleave

INTERVAL = CHOICES["soaphess"].defaults["refresh_interval"]


class _HostReads(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += func.__name__.startswith(("_local_scalar_dense", "nonzero", "equal"))
        return func(*args, **(kwargs or {}))


def _past_early_steps(step: Step) -> Step:
    step()
    for state in step.optimizer.state.values():
        state["step"] = EARLY_STEPS
    return step


def _host_reads(step: Step) -> int:
    """In the update of a step without a refresh."""
    step.optimizer.backward(step.loss)  # type: ignore[attr-defined]
    with _HostReads() as reads:
        step.optimizer.step()
    return reads.count


def costs(settings: Sequence[Setting], rounds: int) -> None:
    """A round is a whole refresh interval, within which the arms take turns step by step."""

    def row(setting: Setting) -> list[str]:
        steps = {arm: Step(setting, arm) for arm in ("adamw_fused", "soaphess", "soap")}
        _past_early_steps(steps["soaphess"])
        adamw, ours, soap = (
            [sum(times[start : start + INTERVAL]) / INTERVAL for start in range(0, len(times), INTERVAL)]
            for times in interleave(steps, rounds * INTERVAL).values()
        )
        added = (sum(ours) - sum(adamw)) / (sum(soap) - sum(adamw))
        cells = [f"{1000 * sum(adamw) / rounds:.0f}", ratio(ours, adamw), ratio(soap, adamw), f"{added:.2f}"]
        return [setting.model, setting.precision, *cells, str(_host_reads(steps["soaphess"]))]

    header = ["model", "precision", "adamw, ms", "soaphess", "soap", "added time, soaphess / soap", "host reads"]
    table("Mean step time over a refresh interval, in steps of fused AdamW", header, map(row, settings))
