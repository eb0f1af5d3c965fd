"""A run's folder: when to resume, when to refuse, and what is written there."""

import json
import math
import shutil
from pathlib import Path
from typing import Any

from hf_sgdhess.data.arguments import DATA_SET_FLAGS
from hf_sgdhess.errors import UsageError
from hf_sgdhess.tasks.adapters import ADAPTER_CONFIG_NAME, CHANGES_NAME
from hf_sgdhess.tasks.models import FROM_SCRATCH_FLAGS, WEIGHT_FILES
from hf_sgdhess.tasks.task import Settings
from hf_sgdhess.trainer.checkpoints import checkpoints_in, is_complete, last_complete_checkpoint
from hf_sgdhess.utils.files import read_versioned, write_json

FORMAT_VERSION = 1
RESULTS_NAME = "all_results.json"
SETTINGS_NAME = "run_settings.json"
_PRODUCTS = (RESULTS_NAME, "generated_predictions.txt", "predictions.txt", "predictions.tsv", "trainer_state.json")
_MODEL_FILES = ("config.json", "*.safetensors", "pytorch_model*.bin")
_WHOLE_MODEL_FILES = ("config.json", *WEIGHT_FILES)
_ADAPTER_FILES = (ADAPTER_CONFIG_NAME, "adapter_model.*", CHANGES_NAME)
_LATEST = ("true", "last", "latest")
# A rerun that differs only in these trains the same weights.
_INCIDENTAL = (
    "output_dir",
    "overwrite_output_dir",
    "resume_from_checkpoint",
    "disable_tqdm",
    "do_predict",
    "report_to",
)
_INCIDENTAL_PREFIXES = ("log", "save_", "hub_", "push_to_hub", "dataloader_num_workers")


def checkpoint_to_resume(settings: Settings) -> Path | None:
    """Return the checkpoint to resume from, if any. Raises if an earlier run would be overwritten without consent."""
    args, folder = settings.training, Path(settings.training.output_dir)
    if folder.exists() and not folder.is_dir():
        raise UsageError(f"output_dir {folder} is a file. Name a folder.")
    if (asked := args.resume_from_checkpoint) is not None:
        checkpoint = last_complete_checkpoint(args) if asked.lower() in _LATEST else Path(asked)
        if checkpoint is None or not is_complete(checkpoint, args):
            raise UsageError(
                f"{checkpoint or folder} holds no complete checkpoint of a run on {args.world_size} process(es). "
                "Use as many processes as that run, and name a checkpoint-N folder or, for the newest, `last`."
            )
        if checkpoint.resolve().parent != folder.resolve():
            refuse_to_overwrite(folder, settings.run.overwrite_output_dir)
        return checkpoint
    if settings.run.overwrite_output_dir:
        return None
    record, latest = folder / SETTINGS_NAME, last_complete_checkpoint(args)  # every rank must reach this call
    if (folder / RESULTS_NAME).exists() or not record.exists():
        refuse_to_overwrite(folder, allowed=False)
        return None
    earlier, now = read_versioned(record, FORMAT_VERSION)["settings"], _identity(settings)
    # Earlier releases kept a recipe's values for a model or data set that a flag had replaced.
    replaced = (*DATA_SET_FLAGS, *(FROM_SCRATCH_FLAGS if settings.model.model_name_or_path else ()))
    earlier = {key: value for key, value in earlier.items() if key in now or key not in replaced}
    if changed := sorted(key for key in {*earlier, *now} if earlier.get(key) != now.get(key)):
        if _holds_a_run(folder):
            raise UsageError(
                f"{folder} holds an unfinished run that differs in {', '.join(changed)}. Repeat its command to resume "
                "it, add --resume_from_checkpoint last to use the new settings, or choose another --output_dir."
            )
        return None
    return latest


def refuse_to_overwrite(folder: Path, allowed: bool) -> None:
    if not allowed and _holds_a_run(folder):
        raise UsageError(f"{folder} holds an earlier run. Choose another --output_dir, or add --overwrite_output_dir.")


def start_run_folder(settings: Settings, checkpoint: Path | None) -> None:
    """Clear what this run replaces. Called once the inputs have been read, so that a mistake in them costs nothing."""
    folder = Path(settings.training.output_dir)
    continues_here = checkpoint is not None and checkpoint.resolve().parent == folder.resolve()
    if settings.training.do_train and settings.run.overwrite_output_dir and not continues_here:
        for old in checkpoints_in(folder):
            shutil.rmtree(old)
    for name in _PRODUCTS if settings.training.do_train else ():
        (folder / name).unlink(missing_ok=True)
    write_json(folder / SETTINGS_NAME, {"format_version": FORMAT_VERSION, "settings": _identity(settings)})


def remove_other_kind_of_model(folder: Path, saved_adapter: bool) -> None:
    """Delete what an overwritten run left, since a whole model and an adapter would be loaded together."""
    for pattern in _WHOLE_MODEL_FILES if saved_adapter else _ADAPTER_FILES:
        for path in folder.glob(pattern):
            path.unlink()


def write_results(folder: Path, results: dict[str, Any]) -> None:
    finite = {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in sorted(results.items())}
    write_json(folder / RESULTS_NAME, {"format_version": FORMAT_VERSION, **finite})


def write_predictions(folder: Path, files: dict[str, list[str]]) -> None:
    for name, lines in files.items():
        (folder / name).write_text("".join(f"{line}\n" for line in lines), encoding="utf-8", newline="\n")


def opening_lines(understood: dict[str, str]) -> str:
    """What was understood of the model and the data, for the terminal."""
    return "".join(f"{subject:<12}{text}\n" for subject, text in understood.items())


def summary(results: dict[str, Any]) -> str:
    """Return the main results as a table for the terminal."""
    hidden = ("_per_second", "_flos", "_kind", "_interval", "_signature", "epoch")
    lines = []
    for key, value in results.items():
        is_zero_count = value == 0 and not key.endswith(("loss", "bleu", "chrf", "accuracy"))
        if key.endswith(hidden) or is_zero_count:
            continue
        notes = [results.get(f"{key}_kind"), results.get(f"{key}_signature")]
        if interval := results.get(f"{key}_interval"):
            notes.insert(0, f"95% interval {interval[0]:.2f} to {interval[1]:.2f}")
        text = f"{value:.4f}" if isinstance(value, float) else str(value)
        lines.append(f"  {key:<28}{text:>12}  {', '.join(filter(None, notes))}".rstrip())
    return "\n".join(lines)


def _holds_a_run(folder: Path) -> bool:
    return any(any(folder.glob(pattern)) for pattern in (*_PRODUCTS, *_MODEL_FILES, "checkpoint-*"))


def _identity(settings: Settings) -> dict[str, Any]:
    kept = {k: v for k, v in settings.given.items() if k not in _INCIDENTAL and not k.startswith(_INCIDENTAL_PREFIXES)}
    return dict(json.loads(json.dumps({**kept, "processes": settings.training.world_size}, default=str)))
