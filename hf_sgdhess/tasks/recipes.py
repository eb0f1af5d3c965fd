"""Finds a recipe and puts the command line on top of it."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hf_sgdhess.data import read_yaml
from hf_sgdhess.errors import UsageError
from hf_sgdhess.options import option
from hf_sgdhess.tasks.adapters import LoraArguments
from hf_sgdhess.tasks.arguments import RunArguments, require_positive
from hf_sgdhess.tasks.flags import Flags, build
from hf_sgdhess.tasks.image.task import ImageTask
from hf_sgdhess.tasks.models import FROM_SCRATCH_FLAGS, ModelArguments, key_values
from hf_sgdhess.tasks.task import Settings, Task
from hf_sgdhess.tasks.translation.task import TranslationTask
from hf_sgdhess.trainer.choices import did_you_mean, differing_defaults, optimizer_name, options_of
from hf_sgdhess.trainer.options import UNSET
from hf_sgdhess.trainer.table import DEFAULT_OPTIMIZER

TASKS: dict[str, type[Task]] = {task.name: task for task in (TranslationTask, ImageTask)}
_PACKAGE = Path(__file__).parents[1]
# A wheel carries the recipes inside the package; a checkout has them beside it.
RECIPE_FOLDER = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
_POSITIVE = (
    "per_device_train_batch_size",
    "per_device_eval_batch_size",
    "gradient_accumulation_steps",
    "num_train_epochs",
)


@dataclass
class RecipeArguments:
    config: str | None = option(None, "A YAML file of these flags, or the name of a shipped recipe.")


def training_flags(task: type[Task], *more: type) -> Flags:
    data, options, training = task.argument_classes
    return Flags([*more, ModelArguments, LoraArguments, data, options, RunArguments, training])


def find_recipe(name: str) -> Path:
    shipped = {path.stem: path for path in sorted(RECIPE_FOLDER.glob("*.yaml"))}
    path = Path(name).expanduser()
    if path.is_file():
        return path
    if path.parent in (Path(), Path("configs")) and path.stem in shipped:
        return shipped[path.stem]
    raise UsageError(
        f"There is no recipe {name}.{did_you_mean(path.stem, shipped)} Give a file, or one of: {', '.join(shipped)}."
    )


@dataclass
class Recipe:
    values: dict[str, Any]
    optimizers: dict[str, dict[str, Any]]

    @classmethod
    def read(cls, name: str | None, task: type[Task]) -> "Recipe":
        if name is None:
            return cls({}, {})
        path, flags = find_recipe(name), training_flags(task)
        content = read_yaml(path)
        if (meant_for := content.pop("task", task.name)) != task.name:
            raise UsageError(f"{path} is a recipe for the task {meant_for}. Run it with hf-sgdhess train-{meant_for}.")
        optimizers = content.pop("optimizers", None) or {}
        if not isinstance(optimizers, dict) or not all(isinstance(entry, dict) for entry in optimizers.values()):
            raise UsageError(f"{path}: optimizers must map an optimizer's name to its settings.")
        checked = {
            optimizer_name(key): flags.checked(entry, f"{path}, optimizers.{key}") for key, entry in optimizers.items()
        }
        return cls(flags.checked(content, str(path)), checked)

    def under(self, flags: dict[str, Any]) -> dict[str, Any]:
        """The recipe's values, without those that the flags make pointless, and then the flags."""
        values = self._for_optimizer(flags.get("optim"))
        if flags.get("model_name_or_path") and "model_name_or_path" not in values:
            values = {key: value for key, value in values.items() if key not in FROM_SCRATCH_FLAGS}
        if flags.keys() & {"model_name_or_path", "model_type", "config_name"}:
            for key in ("model_name_or_path", "model_type", "config_name"):
                values.pop(key, None)
            if flags.get("model_type") != self.values.get("model_type") or "model_type" not in flags:
                values.pop("config_overrides", None)
        if "config_overrides" in flags:
            layers = (key_values(layer.get("config_overrides"), "config_overrides") for layer in (values, flags))
            flags = {**flags, "config_overrides": {key: value for layer in layers for key, value in layer.items()}}
        for flag, outdated in _OUTDATES.items():
            for key in outdated if flag in flags else ():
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

    def _for_optimizer(self, chosen: str | None) -> dict[str, Any]:
        values = dict(self.values)
        own = values.get("optim", DEFAULT_OPTIMIZER)
        name = optimizer_name(chosen or own)
        if name != own:  # what was tuned for one optimizer would mislead another
            unusable = [key for key in UNSET if key not in options_of(name)]
            for key in (
                *unusable,
                *differing_defaults(optimizer_name(own), name),
                "learning_rate",
                "correction",
                "optim_args",
            ):
                values.pop(key, None)
        plain_name = "adamw" if name.startswith("adamw_torch") else name
        return {**values, **self.optimizers.get(name, self.optimizers.get(plain_name, {}))}


_OUTDATES = {
    "per_device_train_batch_size": ("max_tokens",),
    "num_train_epochs": ("max_steps",),
    "lr_scheduler_type": ("lr_milestones", "lr_scheduler_kwargs"),
    "generation_num_beams": ("num_beams",),
}


def build_settings(task: type[Task], values: dict[str, Any]) -> Settings:
    require_positive(**{name: values.get(name) for name in _POSITIVE})
    if values.get("max_steps") == 0:
        raise UsageError("max_steps must be above 0, or -1 to count epochs.")
    model, lora, run, data, options, training = (
        build(kind, values) for kind in (ModelArguments, LoraArguments, RunArguments, *task.argument_classes)
    )
    return Settings(model, lora, run, data, options, training, values)
