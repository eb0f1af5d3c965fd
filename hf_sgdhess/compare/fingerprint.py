"""Digests that tell one checkpoint or adapter from another of the same shape."""

import hashlib
import json
from pathlib import Path
from typing import Any

import torch
from huggingface_hub import try_to_load_from_cache
from transformers import AutoConfig, Trainer, set_seed

from hf_sgdhess.tasks.flags import build
from hf_sgdhess.tasks.models import PretrainedArguments

# They say where a model came from or what saved it, and change nothing in it.
_INCIDENTAL = ("_name_or_path", "base_model_name_or_path", "transformers_version", "peft_version")
_MODEL_FILES = (".safetensors", ".bin", ".json", ".model", ".spm", ".txt")


def of_new_model(trainer: Trainer) -> str:
    """Of the weights and settings that `model_init` gives for one seed. The trainer's own may be trained."""
    set_seed(0)
    model, digest = trainer.call_model_init(), hashlib.sha256()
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
    """Of the files in the folder that `model_name_or_path` names, or the commit of a hub model."""
    source, name = build(PretrainedArguments, flags), flags["model_name_or_path"]
    if not (folder := Path(name)).is_dir():
        source.load(AutoConfig)
        return Path(str(try_to_load_from_cache(name, "config.json", revision=source.model_revision))).parent.name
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
