"""Training arguments with a set of values for each optimizer, so that switching optimizers keeps nothing mistuned."""

import math
from dataclasses import dataclass
from typing import Any

from hf_sgdhess.trainer.registry import (
    DEFAULT_OPTIMIZER,
    OPTIMIZERS,
    OPTION_NAMES,
    field_defaults,
    optimizer_name,
    options_of,
)

# A flag removes the preset's values that would override it or make no sense with it.
_REPLACED_BY = {
    "per_device_train_batch_size": ("max_tokens",),
    "num_train_epochs": ("max_steps",),
    "lr_scheduler_type": ("lr_milestones", "lr_scheduler_kwargs"),
    "generation_num_beams": ("num_beams",),
}


@dataclass(frozen=True)
class Preset:
    """Values of the training arguments, on top of which flags can be put.

    Args:
        values: The values. Those of the optimizer were chosen for `values["optim"]`.
        optimizers: For each optimizer's name, the values that replace those above when it is chosen.
    """

    values: dict[str, Any]
    optimizers: dict[str, dict[str, Any]]

    def with_flags(self, flags: dict[str, Any]) -> dict[str, Any]:
        """Return the preset's values with the flags on top, and without the values that the flags make obsolete."""
        return overlaid(self._for_optimizer(flags.get("optim")), flags)

    def _for_optimizer(self, chosen: str | None) -> dict[str, Any]:
        values = dict(self.values)
        own = values.get("optim", DEFAULT_OPTIMIZER)
        name = optimizer_name(chosen or own)
        if name != own:  # what was tuned for one optimizer would mislead another
            unusable = [key for key in OPTION_NAMES if key not in options_of(name)]
            tuned = [
                *_differing_defaults(optimizer_name(own), name),
                "learning_rate",
                "head_learning_rate",
                "correction",
                "optim_args",
            ]
            for key in (*unusable, *tuned):
                values.pop(key, None)
        plain_name = "adamw" if name.startswith("adamw_torch") else name
        return {**values, **self.optimizers.get(name, self.optimizers.get(plain_name, {}))}


def _differing_defaults(first: str, second: str) -> list[str]:
    """Return the fields whose defaults differ between two optimizers."""

    def defaults_of(name: str) -> dict[str, Any]:
        info = OPTIMIZERS.get(name, OPTIMIZERS["adamw"])
        return field_defaults(name) | {"momentum": info.defaults.get("momentum") or info.betas[0], "hvp": info.hvp}

    return [key for key, value in defaults_of(first).items() if value != defaults_of(second)[key]]


def overlaid(values: dict[str, Any], flags: dict[str, Any]) -> dict[str, Any]:
    values = dict(values)
    for flag, replaced in _REPLACED_BY.items():
        for key in replaced if flag in flags else ():
            values.pop(key, None)
    for action in ("save", "eval", "logging"):
        if f"{action}_steps" in flags:
            values[f"{action}_strategy"] = "steps"
    if flags.get("do_eval") is False:
        for key in ("eval_strategy", "load_best_model_at_end"):
            values.pop(key, None)
    if 0 < flags.get("max_steps", 0) < values.get("max_steps", 0) and values.get("warmup_steps", 0) >= 1:
        steps = values["warmup_steps"] * flags["max_steps"] / values["max_steps"]
        values["warmup_steps"] = math.ceil(steps)
    return {**values, **flags}
