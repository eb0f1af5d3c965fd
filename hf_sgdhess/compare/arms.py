"""An arm is an optimizer with settings of its own: `sgdhess`, `sgdhess:correction=0.3`, `adamw:time_of=sgdhess`."""

from dataclasses import dataclass
from typing import Any, Literal

from hf_sgdhess.errors import UsageError, did_you_mean
from hf_sgdhess.trainer.registry import AUTO, OPTIMIZERS
from hf_sgdhess.utils.flags import Flags, key_values
from hf_sgdhess.utils.options import require_positive

ARMS: dict[str, dict[str, Any]] = {name: {"optim": name} for name in OPTIMIZERS} | {
    "sgdhess_extrapolate": {"optim": "sgdhess", "hvp": "extrapolate"}
}
PRESENT = "present"  # the arm that trains as the trainer or the recipe would
_OF_ONE_LENGTH = ("max_steps", "num_train_epochs", "learning_rate")


@dataclass(frozen=True)
class ArmOptions:
    """What an arm can set beside the training flags."""

    time_of: str | None = None
    length: float | None = None
    start_rate: float | Literal["auto"] | None = None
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
    def length(self) -> float:
        return self.options.length or 1

    @property
    def optimizer_flags(self) -> dict[str, Any]:
        """The flags that two arms share if they are the same optimizer, trained for different lengths."""
        return {key: value for key, value in self.flags.items() if key not in _OF_ONE_LENGTH}


def sets(label: str, option: str) -> bool:
    """Whether the arm of this label gives the option after its colon."""
    return option in key_values(label.partition(":")[2], f"arm {label}")


def parse_arms(specs: list[str], training_flags: Flags, present: dict[str, Any] | None = None) -> list[Arm]:
    """`present` has the optimizer and learning rate of the arm of that name."""
    own_flags, known = Flags([ArmOptions]), ARMS | ({PRESENT: present} if present else {})
    arms = []
    for spec in specs:
        name, _, text = spec.partition(":")
        if name not in known:
            raise UsageError(f"Unknown arm {name!r}.{did_you_mean(name, known)} Choose from: {', '.join(known)}.")
        overrides, origin = key_values(text, f"arm {spec}"), f"arm {spec}"
        if any(key.endswith("hub_token") for key in overrides):
            raise UsageError(f"arm {name}: a comparison uploads nothing, and prints its arms. Remove hub_token.")
        own = own_flags.checked({key: overrides.pop(key) for key in own_flags.fields if key in overrides}, origin)
        require_positive(**{key: value for key, value in own.items() if not isinstance(value, str)})
        if own.get("length") and own.get("time_of"):
            raise UsageError(f"{origin}: length and time_of both set the number of steps. Remove one of them.")
        arms.append(Arm(spec, {**known[name], **training_flags.checked(overrides, origin)}, ArmOptions(**own)))
    if not specs or len(set(specs)) < len(specs):
        raise UsageError(f"Name at least one arm, and none twice. The arms are: {specs}.")
    has_auto = any(arm.flags.get("learning_rate") == AUTO for arm in arms)
    if not has_auto and any(arm.options.start_rate == AUTO for arm in arms):
        raise UsageError("start_rate=auto starts where another arm ended. Add one: soaphess:learning_rate=auto.")
    timed_by_itself = [arm.label for arm in arms if arm.options.time_of is None]
    for arm in arms:
        if arm.options.time_of not in (None, *timed_by_itself):
            raise UsageError(f"arm {arm.label}: time_of must name another arm, one of: {', '.join(timed_by_itself)}.")
    return arms
