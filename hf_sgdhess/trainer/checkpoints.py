"""Reads a checkpoint: whether its saving was cut short, and the optimizer's state in it."""

import json
import re
import zipfile
from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import Any

import torch
from accelerate.utils import gather_object
from safetensors import SafetensorError, safe_open
from transformers import TrainingArguments

from hf_sgdhess.errors import UsageError

_WEIGHTS = ("**/*.safetensors", "*.bin", "pytorch_model*", "global_step*")
_WHOLE_OPTIMIZER, SHARDED_OPTIMIZER = ("optimizer.pt", "optimizer.bin"), "optimizer_0"


def step_of(checkpoint: str | Path) -> int:
    """Return N for a folder called checkpoint-N, and otherwise -1."""
    return int(match[1]) if (match := re.fullmatch(r"checkpoint-(\d+)", Path(checkpoint).name)) else -1


def checkpoints_in(folder: str | Path) -> list[Path]:
    """Return the folder's checkpoints, oldest first."""
    return sorted((path for path in Path(folder).glob("checkpoint-*") if step_of(path) >= 0), key=step_of)


def last_complete_checkpoint(args: TrainingArguments, names: list[str] | None = None) -> Path | None:
    """Return the newest checkpoint from which every rank can resume, of `names` or all. Every rank must call it."""
    found = checkpoints_in(args.output_dir) if names is None else [Path(args.output_dir, name) for name in names]
    views = _of_all_ranks([path.name for path in found if _is_complete_here(path, args)], args)
    common = [path for path in found if all(path.name in view for view in views)]
    if any(views) and not common:
        raise UsageError(
            f"The ranks find different checkpoints in {args.output_dir}, and none that all can resume from. Use the "
            "same number of processes, and a folder that all machines share or save_on_each_node. To start again, "
            "choose another output_dir."
        )
    return common[-1] if common else None


def is_complete(checkpoint: Path, args: TrainingArguments) -> bool:
    """Whether training can resume from it as if it had never stopped. Every rank must call it."""
    return all(_of_all_ranks(_is_complete_here(checkpoint, args), args))


def has_optimizer(checkpoint: Path) -> bool:
    return any((checkpoint / name).exists() for name in (*_WHOLE_OPTIMIZER, SHARDED_OPTIMIZER))


def read_optimizer(checkpoint: Path, own_state: Callable[[], dict[str, Any]] | None = None) -> dict[str, Any]:
    """Return the optimizer's state dict, from `Trainer`'s file or either kind of FSDP's. Every rank must call it.

    Sharded files are read by their own metadata, so their entries need not be those of the present optimizer.

    Args:
        checkpoint: The checkpoint's folder.
        own_state: Returns the present optimizer's state, by the parameters' names. Sharded files fill those of its
            tensors that fit, so that a rank reads only its part. Without it, they give the groups alone.
    """
    for path in (checkpoint / name for name in _WHOLE_OPTIMIZER):
        if path.is_file():
            return dict(torch.load(path, "cpu", mmap=True, weights_only=True))
    import torch.distributed.checkpoint as dcp

    metadata = dcp.FileSystemReader(checkpoint / SHARDED_OPTIMIZER).read_metadata()
    # Each flat key has a path such as ("optimizer", "state", "layer.weight", "exp_avg").
    paths = {key: path[1:] for key, path in metadata.planner_data.items() if own_state or path[1] == "param_groups"}
    own, flat = own_state() if own_state else {}, dict.fromkeys(paths)
    for key, (_, owner, name, *_) in paths.items():
        if isinstance(saved := metadata.state_dict_metadata[key], dcp.TensorStorageMetadata):
            fits = getattr(mine := own.get(owner, {}).get(name), "shape", None) == saved.size
            flat[key] = mine if fits else torch.empty(saved.size, dtype=saved.properties.dtype)
    dcp.load(flat, checkpoint_id=checkpoint / SHARDED_OPTIMIZER)
    stored: dict[str, Any] = {"state": {}}
    for key, (*parents, name) in paths.items():
        reduce(lambda branch, parent: branch.setdefault(parent, {}), parents, stored)[name] = flat[key]
    return stored | {"param_groups": [{"params": [], **group} for _, group in sorted(stored["param_groups"].items())]}


def _of_all_ranks(value: Any, args: TrainingArguments) -> list[Any]:
    return gather_object([value]) if args.world_size > 1 else [value]


def _is_complete_here(checkpoint: Path, args: TrainingArguments) -> bool:
    """A rank needs its own random state, which under `save_on_each_node` no other machine has."""
    try:
        json.loads((checkpoint / "trainer_state.json").read_text())
        for weights in checkpoint.glob("*.safetensors"):
            with safe_open(weights, "pt"):
                pass
    except (OSError, ValueError, SafetensorError):
        return False
    random_state = "rng_state.pth" if args.world_size == 1 else f"rng_state_{args.process_index}.pth"
    # torch.save writes zip files, whose index comes last.
    archives = [
        *checkpoint.glob("*.pt"),
        *checkpoint.glob("*.bin"),
        checkpoint / "scheduler.pt",
        checkpoint / random_state,
    ]
    has_weights = any(path.name != "training_args.bin" for pattern in _WEIGHTS for path in checkpoint.glob(pattern))
    return has_weights and any(checkpoint.glob("optimizer*")) and all(zipfile.is_zipfile(path) for path in archives)
