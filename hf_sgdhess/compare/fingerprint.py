"""Digests that tell one checkpoint or adapter from another of the same shape."""

import hashlib
import json
from pathlib import Path
from typing import Any

import torch
from transformers import Trainer, set_seed

from hf_sgdhess.tasks.adapters import ADAPTER_CONFIG_NAME
from hf_sgdhess.tasks.flags import build
from hf_sgdhess.tasks.models import PretrainedArguments
from hf_sgdhess.tasks.pretrained import Pretrained

# They say where a model came from or what saved it, and change nothing in it.
_INCIDENTAL = ("_name_or_path", "base_model_name_or_path", "transformers_version", "peft_version")
_MODEL_FILES = (".safetensors", ".bin", ".json", ".model", ".spm", ".txt")


def of_new_model(trainer: Trainer) -> str:
    """Of the weights and settings that a run starts from: what `model_init` gives for one seed, or else the model."""
    set_seed(0)
    model, digest = trainer.model if trainer.model_init is None else trainer.call_model_init(), hashlib.sha256()
    for name, tensor in model.state_dict().items():
        if isinstance(tensor, torch.Tensor) and not tensor.is_meta:
            digest.update(f"{name} {tensor.dtype} {tuple(tensor.shape)}".encode())
            digest.update(tensor.cpu().contiguous().view(-1).view(torch.uint8).numpy().data)
    trained = [name for name, param in model.named_parameters() if param.requires_grad]
    configs = [getattr(model, "config", None), *getattr(model, "peft_config", {}).values()]
    settings = [_essential(config.to_dict()) for config in configs if config is not None and hasattr(config, "to_dict")]
    digest.update(json.dumps([trained, settings], default=_as_json).encode())
    return digest.hexdigest()[:16]


def of_checkpoint(flags: dict[str, Any]) -> str:
    """Of the model that `model_name_or_path` names, and if that is an adapter, of its base model too."""
    pretrained = Pretrained.open(build(PretrainedArguments, flags))
    base = _of_files(pretrained.base, "config.json")
    return base if pretrained.adapter is None else f"{base}+{_of_files(pretrained.source, ADAPTER_CONFIG_NAME)}"


def _of_files(source: PretrainedArguments, known_file: str) -> str:
    """Of the files in a folder, or the commit of a hub repository."""
    if not (folder := Path(str(source.model_name_or_path))).is_dir():
        return Path(str(source.find_file(known_file))).parent.name
    digest = hashlib.sha256()
    for path in sorted(folder.iterdir()):
        # A comparison may write into the same folder.
        if path.suffix in _MODEL_FILES and not path.name.endswith(("results.json", "settings.json")):
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:16]


def _essential(settings: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in sorted(settings.items()) if key not in _INCIDENTAL}


def _as_json(value: Any) -> Any:
    """The order of a set, and the address in an object's repr, differ between processes."""
    return sorted(map(str, value)) if isinstance(value, set) else type(value).__name__
