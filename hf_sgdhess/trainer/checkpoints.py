"""Reads a checkpoint without loading it: whether its saving was cut short, and which optimizer it holds."""

import json
import re
import zipfile
from collections import defaultdict
from pathlib import Path
from typing import Any

import torch
from accelerate.utils import gather_object
from safetensors import SafetensorError, safe_open
from transformers import TrainingArguments

from hf_sgdhess.errors import UsageError

_WEIGHTS = ("**/*.safetensors", "*.bin", "pytorch_model*")
_SHARDED_OPTIMIZER = "optimizer_0"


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


def saved_groups(checkpoint: Path) -> list[dict[str, Any]]:
    """The optimizer's parameter groups, from `Trainer`'s file or either kind of FSDP's. Every rank must call it."""
    for whole in (checkpoint / "optimizer.pt", checkpoint / "optimizer.bin"):
        if whole.is_file():
            return torch.load(whole, "cpu", mmap=True, weights_only=True)["param_groups"]
    paths, groups = sharded_state_paths(checkpoint), defaultdict[int, dict[str, Any]](dict)
    if options := {key: None for key, path in paths.items() if path[1] == "param_groups" and len(path) == 4}:
        import torch.distributed.checkpoint as dcp

        dcp.load(options, checkpoint_id=checkpoint / _SHARDED_OPTIMIZER)
    for key, value in options.items():
        groups[paths[key][2]][paths[key][3]] = value
    return [groups[index] for index in sorted(groups)]


def sharded_state_paths(checkpoint: Path) -> dict[str, tuple[Any, ...]]:
    """For each flat key of a sharded optimizer, its path, such as ("optimizer", "param_groups", 0, "lr")."""
    if not (checkpoint / _SHARDED_OPTIMIZER).is_dir():
        return {}
    import torch.distributed.checkpoint as dcp

    return dcp.FileSystemReader(checkpoint / _SHARDED_OPTIMIZER).read_metadata().planner_data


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
