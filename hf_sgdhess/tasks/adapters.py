"""peft adapters: adding LoRA to a pretrained model, and reading and completing an adapter's folder."""

import json
import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from torch import Tensor, nn
from transformers import PreTrainedConfig, PreTrainedModel

from hf_sgdhess.errors import UsageError, abridged
from hf_sgdhess.tasks.models import PretrainedArguments
from hf_sgdhess.utils.files import read_versioned, write_json
from hf_sgdhess.utils.modules import with_running_statistics
from hf_sgdhess.utils.options import option

ADAPTER_CONFIG_NAME = "adapter_config.json"
# Not config.json, since transformers takes a folder that has one for a whole model.
CHANGES_NAME = "hf_sgdhess_config.json"
CHANGES_VERSION = 1
_TRL_DEFAULTS = {"lora_alpha": 32, "lora_dropout": 0.05}
_ADDED_TO_NAMES = re.compile(r"^base_model\.model\.|\.(modules_to_save\.default|original_module|base_layer)(?=\.)")
# These follow from how the model is loaded. Embeddings are resized afterwards, to fit the tokenizer.
_NO_CHANGE = re.compile(r"_.*|.*vocab_size|dtype|use_cache|architectures|transformers_version")


@dataclass
class LoraArguments:
    lora_r: int | None = option(None, "Train a LoRA adapter of this rank, and not the whole model. 0 for none.")
    lora_alpha: float | None = option(None, "The adapter's output is scaled by lora_alpha / lora_r. By default 32.")
    lora_dropout: float | None = option(None, "Dropout on the adapter's input. By default 0.05.")
    lora_target_modules: list[str] | None = option(
        None, "Names of layers, or one regular expression. By default all-linear: all linear layers but the head."
    )

    def __post_init__(self) -> None:
        if (self.lora_r or 0) < 0 or (self.lora_alpha is not None and not self.lora_alpha > 0):
            raise UsageError(f"lora_r and lora_alpha must be above 0, got {self.lora_r} and {self.lora_alpha}.")
        if not 0 <= (self.lora_dropout or 0) < 1:
            raise UsageError(f"lora_dropout must be at least 0 and below 1, got {self.lora_dropout}.")

    def peft_options(self) -> dict[str, Any]:
        """Return the flags that were given, under the names of `LoraConfig`."""
        targets: Any = [name for word in self.lora_target_modules or () for name in word.split(",") if name]
        if len(targets) == 1 and not re.fullmatch(r"[\w.]+", targets[0]):
            targets = targets[0]
        options = {"r": self.lora_r or None, "lora_alpha": self.lora_alpha, "lora_dropout": self.lora_dropout}
        return {
            key: value for key, value in {**options, "target_modules": targets or None}.items() if value is not None
        }


@dataclass(frozen=True)
class Adapter:
    """A saved adapter of any of peft's kinds, whoever trained it."""

    source: PretrainedArguments
    config: Any
    weights: dict[str, Tensor]  # by their names in the base model

    @classmethod
    def open(cls, source: PretrainedArguments, config_file: Path) -> "Adapter":
        peft, name = require_peft(f"{source.model_name_or_path} is an adapter, which"), source.model_name_or_path
        try:
            config = peft.PeftConfig.from_pretrained(str(config_file.parent))
            if not (source.find_file("adapter_model.safetensors") or source.find_file("adapter_model.bin")):
                raise FileNotFoundError("it has no adapter_model.safetensors")
            weights = peft.load_peft_weights(str(config_file.parent), "cpu")
        except (OSError, ValueError, TypeError, KeyError, SafetensorError) as error:
            raise UsageError(f"Cannot load the adapter {name}: {abridged(error)}") from error
        return cls(source, config, {base_name(key): tensor for key, tensor in weights.items()})

    def model_config(self, base: PreTrainedConfig) -> PreTrainedConfig:
        """The base model's configuration as the adapter was trained with it, for instance with its classes."""
        if (changes := self.source.find_file(CHANGES_NAME)) is not None:
            saved = read_versioned(changes, CHANGES_VERSION, fix="Copy the adapter again.")
            return type(base).from_dict(base.to_dict() | saved.get("changes", {}))
        if (whole := self.source.find_file("config.json")) is not None:
            sizes = {key: value for key, value in base.to_dict().items() if key.endswith("vocab_size")}
            return type(base).from_dict(type(base).from_json_file(whole).to_dict() | sizes)
        return base

    def attach(self, model: PreTrainedModel, *, trainable: bool) -> Any:
        name, peft = self.source.model_name_or_path, require_peft("An adapter")
        folder = str(Path(str(self.source.find_file(ADAPTER_CONFIG_NAME))).parent)
        try:
            with warnings.catch_warnings():  # peft only warns of these, and also of tied copies that it saved itself
                warnings.filterwarnings("ignore", ".*unexpected adapter keys")
                warnings.filterwarnings("error", ".*(missing adapter keys|unexpected adapter keys.*lora_)")
                adapted = peft.PeftModel.from_pretrained(model, folder, is_trainable=trainable, torch_device="cpu")
        except (ValueError, RuntimeError, KeyError, UserWarning) as error:
            raise UsageError(
                f"The adapter {name} does not fit {model.name_or_path}: {abridged(error)} "
                "Name the model that it was trained on with --base_model_name_or_path."
            ) from error
        adapted.peft_config["default"].base_model_name_or_path = _portable_name(model)
        return adapted

    def require_settings(self, lora: LoraArguments) -> None:
        if lora.lora_r == 0:
            raise UsageError(
                f"{self.source.model_name_or_path} is an adapter, and training continues it. To train all weights, "
                "merge it into its base model first, with peft's merge_and_unload()."
            )
        for key, given in lora.peft_options().items():
            if (set(given) if isinstance(given, list) else given) != (saved := getattr(self.config, key, None)):
                flag = f"--lora_{key.removeprefix('lora_')}"
                raise UsageError(
                    f"{self.source.model_name_or_path} is an adapter with {key}={saved}, and training continues it. "
                    f"Leave out {flag}, or name its base model to start a new adapter."
                )


def require_peft(user: str) -> Any:
    try:
        import peft
    except ImportError:
        raise UsageError(f'{user} needs peft. Install it: pip install "peft>=0.22".') from None
    return peft


def with_lora(
    model: PreTrainedModel,
    lora: LoraArguments,
    *,
    trained_whole: Collection[str],
    revision: str | None,
    **options: Any,
) -> Any:
    """Freeze the model and add a new adapter.

    Args:
        model: The pretrained model.
        lora: The user's flags.
        trained_whole: Parameters that the base model cannot supply, whose layers are trained and saved whole.
        revision: The base model's revision on the hub.
        options: More arguments of `LoraConfig`.
    """
    peft = require_peft("--lora_r")
    # BatchNorm's statistics change in training, so the adapter must hold them too.
    norms = set(with_running_statistics(model))
    whole = norms | {name.rpartition(".")[0] for name in trained_whole}
    whole = {name for name in whole if not any(name.startswith(f"{other}.") for other in whole)}
    layers = {
        name: module for name, module in model.named_modules() if not any(f"{name}.".startswith(f"{x}.") for x in whole)
    }
    options |= {**_TRL_DEFAULTS, "target_modules": _default_targets(layers), **lora.peft_options()}
    for target in options["target_modules"] if isinstance(options["target_modules"], list) else ():
        if not any(f".{name}".endswith(f".{target}") for name in layers):
            kinds = {name.rpartition(".")[2] for name, x in layers.items() if isinstance(x, nn.Linear | nn.Conv2d)}
            raise UsageError(f"lora_target_modules: the model has no {target!r}. It has: {', '.join(sorted(kinds))}.")
    try:
        config = peft.LoraConfig(modules_to_save=sorted(whole) or None, **options)
        adapted = peft.get_peft_model(model, config, revision=revision)
    except (ValueError, re.error) as error:
        raise UsageError(f"Cannot add LoRA: {abridged(error)} Check --lora_target_modules.") from error
    adapted.peft_config["default"].base_model_name_or_path = _portable_name(model)
    return adapted


def _default_targets(layers: dict[str, nn.Module]) -> str | list[str]:
    if any(isinstance(module, nn.Linear) for module in layers.values()):
        return "all-linear"
    return [name for name, module in layers.items() if isinstance(module, nn.Conv2d) and module.groups == 1]


def _portable_name(model: PreTrainedModel) -> str:
    """Return the model's hub id or absolute path. A relative path would work only in this directory."""
    return str(path.resolve()) if (path := Path(model.name_or_path)).exists() else model.name_or_path


def adapter_config(model: Any) -> Any:
    """Return the active adapter's configuration, or None for a model without an adapter."""
    return model.active_peft_config if hasattr(model, "get_base_model") else None


def base_name(name: str) -> str:
    """A weight's name without what peft's wrappers add to it."""
    return _ADDED_TO_NAMES.sub("", name)


def changes_from(base: PreTrainedConfig, config: PreTrainedConfig) -> dict[str, Any]:
    before, after = (json.loads(each.to_json_string(use_diff=False)) for each in (base, config))
    return {key: value for key, value in after.items() if before.get(key) != value and not _NO_CHANGE.fullmatch(key)}


def save_beside_adapter(model: Any, base: PreTrainedConfig, folder: Path) -> None:
    """Save what a whole model keeps in its configuration files, and peft does not save."""
    write_json(folder / CHANGES_NAME, {"format_version": CHANGES_VERSION, "changes": changes_from(base, model.config)})
    if model.can_generate():
        model.generation_config.save_pretrained(folder)
