"""Finds a recipe and puts the command line on top of it."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hf_sgdhess.data.arguments import DATA_SET_FLAGS
from hf_sgdhess.data.yaml_file import read_yaml
from hf_sgdhess.errors import UsageError, did_you_mean
from hf_sgdhess.tasks import unlisted_optimizers
from hf_sgdhess.tasks.adapters import LoraArguments
from hf_sgdhess.tasks.arguments import BATCH_FLAGS, WAIT_SECONDS, RunArguments
from hf_sgdhess.tasks.image.task import ImageTask
from hf_sgdhess.tasks.models import FROM_SCRATCH_FLAGS, ModelArguments
from hf_sgdhess.tasks.task import Settings, Task
from hf_sgdhess.tasks.translation.task import TranslationTask
from hf_sgdhess.trainer.presets import Preset, overlaid
from hf_sgdhess.trainer.registry import DEFAULT_OPTIMIZER, optimizer_name
from hf_sgdhess.utils.flags import Flags, build, key_values
from hf_sgdhess.utils.options import option, require_positive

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
_TRAINING_DATA = ("dataset_name", "train_file")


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


class Recipe(Preset):
    """A preset from a YAML file, which also names the model and the data."""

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

    def with_flags(self, flags: dict[str, Any]) -> dict[str, Any]:
        """As for any preset. In addition, a flag that names another model removes what described the recipe's own."""
        values = self._for_optimizer(flags.get("optim"))
        own = optimizer_name(self.values.get("optim", DEFAULT_OPTIMIZER))
        name = optimizer_name(flags.get("optim") or own)
        if self.values and name != own and "learning_rate" not in values:
            values |= unlisted_optimizers.settings_for(name, self._for_optimizer) | self.optimizers.get(name, {})
        if any(flags.get(key) is not None for key in BATCH_FLAGS):
            values = {key: value for key, value in values.items() if key not in BATCH_FLAGS}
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
        return overlaid(values, flags)

    def without_replaced_data(self, values: dict[str, Any], flags: dict[str, Any]) -> dict[str, Any]:
        """Remove from `values` what describes the recipe's own data set, if the flags name another."""
        own = self.values.get("dataset_name")
        outdated = set(DATA_SET_FLAGS) if own and flags.get("dataset_name", own) != own else set()
        is_other_data = any(flags.get(key) not in (None, self.values.get(key)) for key in _TRAINING_DATA)
        if is_other_data and any(map(self.values.get, _TRAINING_DATA)) and values.get("train_val_split", 0) >= 1:
            outdated.add("train_val_split")  # a number of examples may be most of other data
        return {key: value for key, value in values.items() if key not in outdated - flags.keys()}


def build_settings(task: type[Task], values: dict[str, Any]) -> Settings:
    require_positive(**{name: values.get(name) for name in _POSITIVE})
    if values.get("max_steps") == 0:
        raise UsageError("max_steps must be above 0, or -1 to count epochs.")
    model, lora, run, data, options, training = (
        build(kind, {"ddp_timeout": WAIT_SECONDS} | values)
        for kind in (ModelArguments, LoraArguments, RunArguments, *task.argument_classes)
    )
    settings = Settings(model, lora, run, data, options, training, values)
    if settings.batch_flags[:1] == ["total_batch_size"]:  # Trainer and DeepSpeed count examples by it
        parts = training.world_size * training.gradient_accumulation_steps
        training.per_device_train_batch_size = math.ceil(run.total_batch_size / parts)
    return settings
