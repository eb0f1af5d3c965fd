"""Tells complete checkpoints from those whose saving was cut short."""

import json
import zipfile
from pathlib import Path

from safetensors import SafetensorError, safe_open


def checkpoints_in(folder: str | Path) -> list[Path]:
    """Oldest first."""
    found = [path for path in Path(folder).glob("checkpoint-*") if path.name.removeprefix("checkpoint-").isdigit()]
    return sorted(found, key=lambda path: int(path.name.removeprefix("checkpoint-")))


def last_complete_checkpoint(folder: str | Path, ranks: int) -> Path | None:
    return next((path for path in reversed(checkpoints_in(folder)) if is_complete(path, ranks)), None)


def is_complete(checkpoint: Path, ranks: int) -> bool:
    """Whether training on this many ranks can go on from it as if it had never stopped."""
    try:
        json.loads((checkpoint / "trainer_state.json").read_text())
        for weights in checkpoint.glob("*.safetensors"):
            with safe_open(weights, "pt"):
                pass
    except (OSError, ValueError, SafetensorError):
        return False
    random_states = ["rng_state.pth"] if ranks == 1 else [f"rng_state_{rank}.pth" for rank in range(ranks)]
    # torch.save writes zip files, whose index comes last.
    archives = [*checkpoint.glob("*.pt"), *(checkpoint / name for name in ("scheduler.pt", *random_states))]
    return any(checkpoint.glob("optimizer*")) and all(zipfile.is_zipfile(path) for path in archives)
