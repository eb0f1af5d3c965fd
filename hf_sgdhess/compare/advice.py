"""The end of a comparison's report: the settings with which to train as the winner did."""

import dataclasses
import json
import shlex
from typing import Any

from transformers import TrainingArguments

from hf_sgdhess.compare.arms import Arm
from hf_sgdhess.compare.study import Study
from hf_sgdhess.trainer.plan import library_defaults
from hf_sgdhess.trainer.registry import OPTIMIZERS, OPTION_NAMES, has_own_field
from hf_sgdhess.utils.flags import as_key_values

Settings = dict[str, Any]


def settings_of(study: Study, arm: Arm, rate: float | str) -> Settings:
    """Return the arm's optimizer, learning rate and other changes to the user's settings. None marks one to remove."""
    before, after = study.preset.with_flags(study.flags), study.training_values(arm, rate)
    defaults = OPTIMIZERS[after["optim"]].defaults if after["optim"] in OPTIMIZERS else {}
    changed = [key for key in sorted({*before, *after}) if after.get(key) != before.get(key, defaults.get(key))]
    whole = ["optim", "learning_rate", *(["optim_args"] if after.get("optim_args") else [])]
    return {key: after.get(key) for key in (*whole, *changed)}


def as_flags(settings: Settings) -> str:
    """A recipe drops the values of its own optimizer when `--optim` names another, so nothing has to be removed."""
    texts = {key: x if isinstance(x, str) else json.dumps(x) for key, x in settings.items() if x is not None}
    return _to_paste("give the training command", " ".join(f"--{key} {shlex.quote(x)}" for key, x in texts.items()))


def as_arguments(args: TrainingArguments, settings: Settings) -> str:
    """A stock argument class takes our options only in `optim_args`, and our optimizers' names not at all."""
    fields = {entry.name for entry in dataclasses.fields(args) if not has_own_field(args, entry.name)}
    given = {key: value for key, value in settings.items() if value is not None}
    if options := {key: given.pop(key) for key in OPTION_NAMES if key in given and key not in fields}:
        given["optim_args"] = ",".join(filter(None, [as_key_values(options), given.get("optim_args")]))
    steps = [] if "hvp" in fields else [f"give the trainer optim={json.dumps(given.pop('optim'))}"]
    written = [key for key in settings if getattr(args, key, None) not in (None, *library_defaults(args, key)[:1])]
    if removed := [key for key in written if settings[key] is None and key not in given]:
        steps.append(f"remove {', '.join(removed)} from the training arguments")
    opening = ", ".join([*steps, "and set" if steps else "set"])
    line = ", ".join(f"{key}={json.dumps(x) if isinstance(x, str) else repr(x)}" for key, x in given.items())
    return _to_paste(f"{opening} these training arguments", line)


def _to_paste(instruction: str, line: str) -> str:
    return f"To train as the winner did, {instruction}:\n\n    {line}\n"
