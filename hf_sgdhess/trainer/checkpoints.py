"""Tells complete checkpoints from those whose saving was cut short."""

import json
import zipfile
from pathlib import Path

from accelerate.utils import gather_object
from safetensors import SafetensorError, safe_open
from transformers import TrainingArguments

from hf_sgdhess.errors import UsageError

_WRITTEN_LAST = "trainer_state.json"


def checkpoints_in(folder: str | Path) -> list[Path]:
    """Oldest first."""
    found = [path for path in Path(folder).glob("checkpoint-*") if path.name.removeprefix("checkpoint-").isdigit()]
    return sorted(found, key=lambda path: int(path.name.removeprefix("checkpoint-")))


def last_complete_checkpoint(args: TrainingArguments) -> Path | None:
    """The newest in `output_dir` from which every rank can go on. Every rank must ask."""
    found = checkpoints_in(args.output_dir)
    ours = {
        "finished": [path.name for path in found if (path / _WRITTEN_LAST).exists()],
        "complete": [path.name for path in found if _is_complete_here(path, args)],
    }
    views = gather_object([ours]) if args.world_size > 1 else [ours]
    common = [path for path in found if all(path.name in view["complete"] for view in views)]
    if not common and any(view["complete"] for view in views) and any(v["finished"] != ours["finished"] for v in views):
        raise UsageError(
            f"The machines hold different checkpoints in {args.output_dir}, and none that all can resume from. Use a "
            "folder that they share, or save_on_each_node with the same machines in the same order; to start again, "
            "choose another output_dir."
        )
    return common[-1] if common else None


def is_complete(checkpoint: Path, args: TrainingArguments) -> bool:
    """Whether training can go on from it as if it had never stopped. Every rank must ask."""
    here = [_is_complete_here(checkpoint, args)]
    return all(gather_object(here) if args.world_size > 1 else here)


def _is_complete_here(checkpoint: Path, args: TrainingArguments) -> bool:
    """A rank needs its own random state, which under `save_on_each_node` no other machine has."""
    try:
        json.loads((checkpoint / _WRITTEN_LAST).read_text())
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
    return any(checkpoint.glob("optimizer*")) and all(zipfile.is_zipfile(path) for path in archives)
