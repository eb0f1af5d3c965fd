"""An arm is an optimizer with settings of its own: `sgdhess`, `sgdhess:correction=0.3`, `adamw:time_of=sgdhess`."""

from dataclasses import dataclass
from typing import Any

from hf_sgdhess.errors import UsageError, did_you_mean
from hf_sgdhess.trainer.registry import OPTIMIZERS
from hf_sgdhess.utils.flags import Flags, key_values
from hf_sgdhess.utils.options import require_positive

ARMS: dict[str, dict[str, Any]] = {name: {"optim": name} for name in OPTIMIZERS} | {
    "sgdhess_extrapolate": {"optim": "sgdhess", "hvp": "extrapolate"}
}
_OF_ONE_LENGTH = ("max_steps", "num_train_epochs", "learning_rate")


@dataclass(frozen=True)
class ArmOptions:
    """What an arm can set beside the training flags."""

    time_of: str | None = None
    length: float | None = None
    start_rate: float | None = None
    seed_count: int | None = None


@dataclass(frozen=True)
class Arm:
    label: str
    flags: dict[str, Any]
    options: ArmOptions

    @property
    def is_searched(self) -> bool:
        return "learning_rate" not in self.flags

    @property
    def optimizer_flags(self) -> dict[str, Any]:
        """The flags that two arms share if they are the same optimizer, trained for different lengths."""
        return {key: value for key, value in self.flags.items() if key not in _OF_ONE_LENGTH}


def sets(label: str, option: str) -> bool:
    """Whether the arm of this label gives the option after its colon."""
    return option in key_values(label.partition(":")[2], f"arm {label}")


def parse_arms(specs: list[str], training_flags: Flags) -> list[Arm]:
    own_flags = Flags([ArmOptions])
    arms = []
    for spec in specs:
        name, _, text = spec.partition(":")
        if name not in ARMS:
            raise UsageError(f"Unknown arm {name!r}.{did_you_mean(name, ARMS)} Choose from: {', '.join(ARMS)}.")
        overrides, origin = key_values(text, f"arm {spec}"), f"arm {spec}"
        if any(key.endswith("hub_token") for key in overrides):
            raise UsageError(f"arm {name}: a comparison uploads nothing, and prints its arms. Remove hub_token.")
        own = own_flags.checked({key: overrides.pop(key) for key in own_flags.fields if key in overrides}, origin)
        require_positive(**{key: own.get(key) for key in ("length", "start_rate", "seed_count")})
        if own.get("length") and own.get("time_of"):
            raise UsageError(f"{origin}: length and time_of both set the number of steps. Remove one of them.")
        arms.append(Arm(spec, {**ARMS[name], **training_flags.checked(overrides, origin)}, ArmOptions(**own)))
    if not specs or len(set(specs)) < len(specs):
        raise UsageError(f"Name at least one arm, and none twice. The arms are: {specs}.")
    timed_by_itself = [arm.label for arm in arms if arm.options.time_of is None]
    for arm in arms:
        if arm.options.time_of not in (None, *timed_by_itself):
            raise UsageError(f"arm {arm.label}: time_of must name another arm, one of: {', '.join(timed_by_itself)}.")
    return arms
