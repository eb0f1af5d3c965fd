"""A digest that tells one model or adapter from another of the same shape."""

import hashlib
import json
from typing import Any

import torch
from transformers import Trainer, set_seed

# They say where a model came from or what saved it, and change nothing in it.
_INCIDENTAL = ("_name_or_path", "base_model_name_or_path", "transformers_version", "peft_version")


def of_new_model(trainer: Trainer) -> str:
    """Digest the weights and settings that a run starts from: those of `model_init` for one seed, or the model's."""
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


def _essential(settings: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in sorted(settings.items()) if key not in _INCIDENTAL}


def _as_json(value: Any) -> Any:
    """The order of a set, and the address in an object's repr, differ between processes."""
    return sorted(map(str, value)) if isinstance(value, set) else type(value).__name__
