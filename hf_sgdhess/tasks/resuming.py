"""Decides from a folder's record where a training command goes on, or why it must not."""

import json
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

from hf_sgdhess import migrations
from hf_sgdhess.data.arguments import DATA_SET_FLAGS
from hf_sgdhess.errors import UsageError, listed
from hf_sgdhess.tasks.models import FROM_SCRATCH_FLAGS
from hf_sgdhess.tasks.output import RESULTS_NAME, WEIGHTS, refuse_earlier_run
from hf_sgdhess.tasks.run_folder import Record, RunFolder, matching
from hf_sgdhess.tasks.task import Settings, Task, saved_configuration
from hf_sgdhess.trainer.checkpoints import checkpoints_in, is_complete, last_complete_checkpoint, step_of
from hf_sgdhess.trainer.registry import AUTO

_LATEST = ("true", "last", "latest")
# A rerun that differs only in these trains the same weights, if its data is the same.
_INCIDENTAL = (
    *("output_dir", "overwrite_output_dir", "resume_from_checkpoint", "disable_tqdm", "do_predict", "report_to"),
    *("cache_dir", "dataset_revision", "enable_jit_checkpoint", "ddp_timeout"),
)
_INCIDENTAL_PREFIXES = ("log", "save_", "hub_", "push_to_hub", "dataloader_num_workers")


class Stage(IntEnum):
    """How far a run got."""

    training, saved, scored, uploaded = range(4)


class Start(NamedTuple):
    """Where a command goes on."""

    stage: Stage = Stage.training
    checkpoint: Path | None = None
    earlier: Record | None = None  # the record of the run that it continues, if that is in this folder
    remark: str | None = None


def find_start(folder: RunFolder, settings: Settings) -> Start:
    """Raises if the command would replace an earlier run without consent."""
    args, overwrites = settings.training, settings.run.overwrite_output_dir
    record, stage = folder.together(lambda: (_with_present_checkpoints(folder), _stage_reached(folder)))
    changed, asked = _changed_settings(record, settings), args.resume_from_checkpoint
    awaits_upload = stage == Stage.scored and args.push_to_hub and (record.get("push_to_hub") or not overwrites)
    is_unfinished = stage in (Stage.training, Stage.saved) or awaits_upload
    # A flag that the stopped command had too has done its work. It must not discard the progress a second time.
    is_repeated = all(record.get(flag, given) == given for flag, given in start_flags(settings).items() if given)
    if stage is not None and is_unfinished and is_repeated and not changed:
        if stage > Stage.training:
            return Start(stage, None, record, f"The model in {folder.path} is trained already.")
        if checkpoint := last_complete_checkpoint(args, record["checkpoints"]):
            return Start(stage, checkpoint, record, f"Resuming from {checkpoint}.")
        if record["checkpoints"] and not (overwrites or asked):
            raise UsageError(
                f"{folder.path} holds an unfinished run, and none of its checkpoints can be resumed from. They are "
                "damaged, or were saved with --save_only_model. To start again, add --overwrite_output_dir."
            )
        if not asked:
            return Start(remark=f"The stopped run in {folder.path} left no checkpoint to resume from. Starting again.")
    if asked:
        return _as_asked(folder, settings, record)
    if stage == Stage.training and record["checkpoints"] and not overwrites:
        raise UsageError(
            f"{folder.path} holds an unfinished run that differs in {', '.join(changed)}. Repeat its command to resume "
            "it, add --resume_from_checkpoint last to use the new settings, or choose another --output_dir."
        )
    if stage != Stage.training:
        refuse_earlier_run(folder, overwrites)
    return Start()


def _as_asked(folder: RunFolder, settings: Settings, record: Record) -> Start:
    args, asked = settings.training, settings.training.resume_from_checkpoint
    checkpoint = last_complete_checkpoint(args, record.get("checkpoints")) if asked.lower() in _LATEST else Path(asked)
    if checkpoint is None or not is_complete(checkpoint, args):
        raise UsageError(
            f"{checkpoint or folder.path} holds no complete checkpoint of a run on {args.world_size} process(es). "
            "Use as many processes as that run, and name a checkpoint-N folder or, for the newest, `last`."
        )
    is_here = checkpoint.resolve().parent == folder.path.resolve()
    if not is_here:
        refuse_earlier_run(folder, settings.run.overwrite_output_dir)
    return Start(Stage.training, checkpoint, record if is_here else None, f"Resuming from {checkpoint}.")


def start_flags(settings: Settings) -> dict[str, Any]:
    flags = {"overwrite_output_dir": settings.run.overwrite_output_dir}
    return flags | {"resume_from_checkpoint": settings.training.resume_from_checkpoint}


def new_record(start: Start, settings: Settings, task: Task) -> Record:
    """The record's entries as training begins. Checkpoints after the one that it starts from are given up."""
    earlier, kept = start.earlier or {}, []
    if start.earlier is not None and start.checkpoint is not None:
        older = [name for name in earlier.get("checkpoints", ()) if step_of(name) < step_of(start.checkpoint)]
        kept = [*older, start.checkpoint.name]
    flags = {flag: given or earlier.get(flag, given) for flag, given in start_flags(settings).items()}
    entries = {"settings": _identity(settings), "data": task.data.digests, "held_out": task.data.held_out}
    return {
        **entries,
        **flags,
        "push_to_hub": settings.training.push_to_hub,
        "stage": Stage.training.name,
        "checkpoints": kept,
    }


def checkpoints_ahead(folder: RunFolder, start: Start) -> list[str]:
    """The names of the checkpoints that training may write over."""
    step = 0 if start.checkpoint is None or start.earlier is None else step_of(start.checkpoint)
    return [path.name for path in checkpoints_in(folder.path) if step_of(path) > step]


def change_of_data(start: Start, settings: Settings, task: Task) -> str | None:
    """Say how the classes differ from those of the weights, or the rows from the run's though their flags do not."""
    if start.checkpoint is None and start.stage == Stage.training:
        return None
    place, earlier = start.checkpoint or Path(settings.training.output_dir), start.earlier or {}
    by_id = saved_configuration(place).get("id2label", {})
    if task.classes and (names := [by_id[key] for key in sorted(by_id, key=int)]) and names != task.classes:
        gone, new = listed(sorted({*names} - {*task.classes})), listed(sorted({*task.classes} - {*names}))
        change = f"gone: {gone or 'none'}; new: {new or 'none'}" if gone or new else "in their order"
        return f"The data's classes differ from those that {place} was trained on ({change})."
    if set(_changed_settings(earlier, settings)) & vars(settings.data).keys():
        return None
    for split in ("train", "validation"):
        then, now = earlier.get("data", {}).get(split), task.data.digests.get(split)
        if then and now and then != now:
            change = "its content" if then["rows"] == now["rows"] else f"{then['rows']:,} rows, now {now['rows']:,}"
            return f"The {split} data has changed since {place} was saved ({change})."
    return None


def _with_present_checkpoints(folder: RunFolder) -> Record:
    if "checkpoints" not in folder.record:
        return folder.record
    return folder.record | {"checkpoints": sorted(matching(folder.path, folder.record["checkpoints"]), key=step_of)}


def _stage_reached(folder: RunFolder) -> Stage | None:
    """The recorded stage, or an earlier one if its files are gone. None if no training has begun here."""
    if "stage" not in folder.record:
        return None
    if (stage := Stage[folder.record["stage"]]) >= Stage.scored and (folder.path / RESULTS_NAME).exists():
        return stage
    is_saved = stage >= Stage.saved and "results" in folder.record and matching(folder.path, WEIGHTS)
    return Stage.saved if is_saved else Stage.training


def _changed_settings(record: Record, settings: Settings) -> list[str]:
    now = _identity(settings)
    earlier = migrations.run_flags(_essential(record.get("settings", {})), now)
    # Earlier releases kept a recipe's values for a model or data set that a flag had replaced.
    replaced = (*DATA_SET_FLAGS, *(FROM_SCRATCH_FLAGS if settings.model.model_name_or_path else ()))
    if "data" not in record and now.get("learning_rate") == AUTO:  # their recipes had a number, with which they go on
        earlier["learning_rate"] = AUTO
    keys = {*now, *(key for key in earlier if key not in replaced)}
    return sorted(key for key in keys if earlier.get(key) != now.get(key))


def _identity(settings: Settings) -> dict[str, Any]:
    given = _essential(settings.given) | {"processes": settings.training.world_size}
    return dict(json.loads(json.dumps(given, default=str)))


def _essential(flags: dict[str, Any]) -> dict[str, Any]:
    return {
        key: value
        for key, value in flags.items()
        if key not in _INCIDENTAL and not key.startswith(_INCIDENTAL_PREFIXES)
    }
