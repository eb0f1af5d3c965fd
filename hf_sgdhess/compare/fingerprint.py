"""Digests that tell one model, adapter or data set from another of the same shape."""

import hashlib
import inspect
import json
import uuid
from collections.abc import Iterable, Mapping, Sequence, Sized
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from datasets.fingerprint import Hasher
from PIL import Image
from torch.utils.data import IterableDataset
from transformers import Trainer, set_seed

from hf_sgdhess.data.storage import digest
from hf_sgdhess.data.subsets import spread
from hf_sgdhess.tasks.adapters import ADAPTER_CONFIG_NAME
from hf_sgdhess.tasks.models import PretrainedArguments
from hf_sgdhess.tasks.pretrained import Pretrained
from hf_sgdhess.utils.flags import build

MOST_EXAMPLES = 20_000
_LIBRARIES = ("hf_sgdhess", "peft", "torch", "transformers", "trl")
_MODEL_FILES = (".safetensors", ".bin", ".json", ".model", ".spm", ".txt")
# They say where a model came from or what saved it, and change nothing in it.
_INCIDENTAL = ("_name_or_path", "base_model_name_or_path", "transformers_version", "peft_version")


def of_new_model(trainer: Trainer) -> str:
    """Digest the weights and settings that a run starts from: those of `model_init` for one seed, or the model's."""
    set_seed(0)
    model, hashed = trainer.model if trainer.model_init is None else trainer.call_model_init(), hashlib.sha256()
    for name, tensor in model.state_dict().items():
        if isinstance(tensor, torch.Tensor) and not tensor.is_meta:
            hashed.update(f"{name} {tensor.dtype} {tuple(tensor.shape)}".encode())
            hashed.update(tensor.cpu().contiguous().view(-1).view(torch.uint8).numpy().data)
    trained = [name for name, param in model.named_parameters() if param.requires_grad]
    configs = [getattr(model, "config", None), *getattr(model, "peft_config", {}).values()]
    settings = [_essential(config.to_dict()) for config in configs if config is not None and hasattr(config, "to_dict")]
    hashed.update(json.dumps([trained, settings], default=_as_json).encode())
    return hashed.hexdigest()[:16]


def of_checkpoint(flags: dict[str, Any]) -> str:
    """Digest the model that `model_name_or_path` names, and if that is an adapter, its base model too."""
    pretrained = Pretrained.open(build(PretrainedArguments, flags))
    base = of_files(pretrained.base, "config.json")
    return base if pretrained.adapter is None else f"{base}+{of_files(pretrained.source, ADAPTER_CONFIG_NAME)}"


def of_files(source: PretrainedArguments, known_file: str) -> str:
    """Digest the files in a folder. For a hub repository, return its commit."""
    if not (folder := Path(str(source.model_name_or_path))).is_dir():
        return Path(str(source.find_file(known_file))).parent.name
    hashed = hashlib.sha256()
    for path in sorted(folder.iterdir()):
        # A comparison may write into the same folder.
        if path.suffix in _MODEL_FILES and not path.name.endswith(("results.json", "settings.json")):
            with path.open("rb") as file:
                hashed.update(hashlib.file_digest(file, "sha256").digest())
    return hashed.hexdigest()[:16]


def of_examples(examples: Any) -> str:
    """Digest a trainer's data set: a fixed sample of a large one, or the start of a stream."""
    set_seed(0)  # for random augmentation
    if isinstance(examples, Sized) and not isinstance(examples, IterableDataset):
        chosen = spread(len(examples), min(len(examples), MOST_EXAMPLES)).tolist()
        rows: Any = (examples[index] for index in chosen)  # type: ignore[index]
    else:
        rows = islice(examples, MOST_EXAMPLES)
    return _of_rows(rows)


def beyond_the_sample(examples: Any) -> str:
    """Digest what `of_examples` leaves out. A longer stream cannot be shown to be the same, so it gets a random one."""
    if isinstance(examples, Sized) and not isinstance(examples, IterableDataset):
        if len(examples) <= MOST_EXAMPLES:
            return ""
        set_seed(0)
        rows = (examples[index] for index in range(len(examples)))  # type: ignore[index]
        return getattr(examples, "_fingerprint", None) or _of_rows(rows)  # `datasets` keeps a digest of its own
    is_longer = any(True for _ in islice(examples, MOST_EXAMPLES, MOST_EXAMPLES + 1))
    return uuid.uuid4().hex if is_longer else ""


def of_code(parts: Sequence[Any]) -> str:
    """Digest the user's own code among these functions, and among the methods of these objects."""
    classes = dict.fromkeys(kind for part in parts for kind in type(part).__mro__)
    members = [getattr(member, "__func__", member) for kind in classes for member in vars(kind).values()]
    functions = [inspect.unwrap(each) for each in (*parts, *members) if inspect.isfunction(each)]
    own = [each for each in functions if (each.__module__ or "").partition(".")[0] not in _LIBRARIES]
    return Hasher.hash([each.__code__ for each in own if inspect.isfunction(each)])


def _of_rows(rows: Iterable[Any]) -> str:
    return digest(json.dumps(row, default=_content, skipkeys=True) for row in rows)


def _content(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().double().numpy()
    if isinstance(value, np.ndarray | np.generic | Image.Image | bytes):
        array = np.asarray(value)
        return array.tolist() if array.dtype.hasobject else [array.shape, digest([array.tobytes()])]
    return dict(value) if isinstance(value, Mapping) else getattr(value, "__dict__", None) or _as_json(value)


def _essential(settings: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in sorted(settings.items()) if key not in _INCIDENTAL}


def _as_json(value: Any) -> Any:
    """The order of a set, and the address in an object's repr, differ between processes."""
    return sorted(map(str, value)) if isinstance(value, set) else type(value).__name__
