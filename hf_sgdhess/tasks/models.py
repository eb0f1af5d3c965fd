"""The flags that say where a model comes from, for either task: files to load, or a configuration to train."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from huggingface_hub import hf_hub_download
from huggingface_hub.errors import EntryNotFoundError
from safetensors import SafetensorError
from transformers import CONFIG_MAPPING, AutoConfig, PreTrainedConfig

import hf_sgdhess.tasks.image.resnet  # noqa: F401  (registers its model type)
from hf_sgdhess.data.hub_api import LOG_IN, Unreachable, describe
from hf_sgdhess.errors import UsageError, abridged, did_you_mean, refuse_newer_format
from hf_sgdhess.utils.flags import key_values
from hf_sgdhess.utils.options import option

NOTES_KEY = "hf_sgdhess"
NOTES_VERSION = 1
WEIGHT_FILES = ("model*.safetensors*", "pytorch_model*.bin*")
# A recipe's values for these describe its own new model, and not a pretrained one that takes its place.
FROM_SCRATCH_FLAGS = ("image_size", "image_mean", "image_std", "bpe_merges")


@dataclass
class PretrainedArguments:
    model_name_or_path: str | None = option(None, "A hub id or a folder. Training without it starts from scratch.")
    base_model_name_or_path: str | None = option(None, "For an adapter: its base model, if that has moved.")
    model_revision: str | None = option(None, "The branch, tag or commit of a hub model.")
    trust_remote_code: bool = option(False, "Allow a model to run the code that comes with it.")
    attn_implementation: str | None = option(None, "As in from_pretrained.")
    dtype: str = option("float32", "The weights' type: float32, bfloat16 or float64.")

    def __post_init__(self) -> None:
        if self.dtype not in ("float32", "bfloat16", "float64"):
            raise UsageError(f"dtype must be float32, bfloat16 or float64, got {self.dtype!r}. For fp16, use --fp16.")

    @property
    def model_options(self) -> dict[str, Any]:
        return {"dtype": self.dtype, "attn_implementation": self.attn_implementation}

    def at(self, name: str | Path | None, revision: str | None = None) -> "PretrainedArguments":
        """The same options for another folder or repository."""
        if str(name) == self.model_name_or_path:
            return self
        return replace(self, model_name_or_path=str(name), model_revision=revision)

    @cached_property
    def _trouble(self) -> Unreachable | None:
        """Why the hub cannot be reached, or None. The cache may still have the files."""
        name = str(self.model_name_or_path)
        if Path(name).exists():
            return None
        if name.startswith((".", "/", "~")) or name.count("/") > 1:
            raise UsageError(f"There is no model folder {name}. Give a folder written by save_pretrained, or a hub id.")
        try:
            describe("model", name)
        except Unreachable as trouble:
            return trouble
        return None

    def find_file(self, file_name: str) -> Path | None:
        name, offline = str(self.model_name_or_path), self._trouble is not None
        if Path(name).exists():
            return path if (path := Path(name, file_name)).is_file() else None
        try:
            return Path(hf_hub_download(name, file_name, revision=self.model_revision, local_files_only=offline))
        except (OSError, ValueError, EntryNotFoundError):  # `load` explains a repository that cannot be read
            return None

    def load(self, auto_class: Any, **options: Any) -> Any:
        name, trouble = str(self.model_name_or_path), self._trouble
        options |= {"revision": self.model_revision or "main", "trust_remote_code": self.trust_remote_code}
        try:
            return auto_class.from_pretrained(name, local_files_only=trouble is not None, **options)
        except (OSError, ValueError, ImportError, SafetensorError) as error:
            if trouble is not None and isinstance(error, OSError):
                raise UsageError(
                    f"{name} is not a local folder or in the cache, and {trouble}. "
                    f"Try again, {LOG_IN} if it needs that, or give a local folder as --model_name_or_path."
                ) from error
            raise UsageError(f"Cannot load {name}: {abridged(error)}") from error


@dataclass
class ModelArguments(PretrainedArguments):
    model_type: str | None = option(None, "From scratch: the architecture, such as marian or cifar_resnet.")
    config_name: str | None = option(None, "A hub id or folder whose config.json gives the architecture.")
    config_overrides: dict[str, Any] | str | None = option(
        None, "Changes to the configuration: d_model=256,dropout=0.1"
    )

    def build_config(self, default_type: str, saved: PreTrainedConfig | None = None, **fixed: Any) -> PreTrainedConfig:
        """Build the configuration. `saved` is a pretrained model's, and `fixed` holds what the data decides."""
        overrides = key_values(self.config_overrides, "config_overrides")
        given = self.at(self.config_name).load(AutoConfig) if self.config_name else deepcopy(saved)
        model_type = self.model_type or default_type
        if given is None and model_type not in CONFIG_MAPPING:
            raise UsageError(f"Unknown model_type {model_type!r}.{did_you_mean(model_type, CONFIG_MAPPING.keys())}")
        template = CONFIG_MAPPING[model_type]() if given is None else given
        if saved is not None and template.model_type != saved.model_type:
            raise UsageError(
                f"--config_name is of a {template.model_type} model, and the weights are of a {saved.model_type} one. "
                "Leave out one of the two."
            )
        if given is not None and self.model_type not in (None, given.model_type):
            warnings.warn(f"--model_type has no effect: the model is a {given.model_type} one.", stacklevel=2)
        for key in overrides.keys() & {*fixed, *(["num_labels"] if "id2label" in fixed else [])}:
            warnings.warn(f"{key} in config_overrides has no effect: the data decides it.", stacklevel=2)
            del overrides[key]
        for key in overrides:
            if not hasattr(template, key):
                raise UsageError(
                    f"config_overrides: a {template.model_type} model has no setting {key!r}."
                    f"{did_you_mean(key, template.to_dict())} It has: {', '.join(sorted(template.to_diff_dict()))}."
                )
        with explaining_bad_architecture():
            if given is None:
                return type(template)(**{**overrides, **fixed})
            template.update({**overrides, **fixed})
            return template


@contextmanager
def explaining_bad_architecture() -> Iterator[None]:
    try:
        yield
    except UsageError:
        raise
    except Exception as error:  # configurations validate themselves with exceptions of their own
        raise UsageError(
            f"Cannot build the model: {abridged(error).rstrip('.')}. Check model_type and config_overrides."
        ) from error


def read_notes(config: PreTrainedConfig) -> dict[str, Any]:
    """Return the scoring flags that training saved in the model's configuration."""
    notes = dict(getattr(config, NOTES_KEY, {}))
    refuse_newer_format("This model's record of how to score it", notes.pop("format_version", 0), NOTES_VERSION)
    return notes


def write_notes(config: PreTrainedConfig, notes: dict[str, Any]) -> None:
    setattr(config, NOTES_KEY, {"format_version": NOTES_VERSION, **notes})
