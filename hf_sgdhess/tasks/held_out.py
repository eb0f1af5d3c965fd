"""Keeps the rows that a model was trained on out of the scores that are called held out.

A model records, for each of its runs, which rows were held out and a few hashes of the rows that were trained on.
Those hashes tell whether other data is that run's, even if it has grown or is now streamed.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal, TypeVar

import numpy as np

from hf_sgdhess.data.sources import HELD_OUT, LoadedData
from hf_sgdhess.errors import UsageError

Notes = dict[str, Any]
Use = Literal["score", "train", "resume"]
Data = TypeVar("Data", bound=LoadedData)

_SAMPLED_ROWS = 32  # from the start, which is all that a stream shows, and as many from all over
_ROWS_IN_COMMON = 3  # two unrelated corpora may share a "Thank you."


def load_unseen(load: Callable[[Any], Data], args: Any, notes: Notes, is_split_given: bool) -> Data:
    """Load the data. If it is that of the model's last run, hold out what that did, unless the user says otherwise."""
    data = load(args)
    split = notes.get("train_val_split")
    if (
        is_split_given
        or split in (None, 0, args.train_val_split)
        or not _may_be_seen(data, notes, unless_recorded=True)
    ):
        return data
    with suppress(UsageError):  # other data may be too small for that hold-out
        again = load(replace(args, train_val_split=split))
        if again.held_out == notes["held_out"]:
            args.train_val_split = split
            return again
    return data


def require_unseen(data: LoadedData, notes: Notes, model: object, use: Use) -> None:
    """Refuse to score held-out rows that the model may have been trained on.

    Args:
        data: The data to score.
        notes: What the model records of its runs.
        model: Its name.
        use: What the command does with it.
    """
    if data.held_out is None or "validation" not in data.splits:
        return
    is_same = notes.get("held_out") == data.held_out
    if _may_be_seen(data, notes, use == "resume") or (use == "score" and "held_out" in notes and not is_same):
        split = notes.get("held_out") and notes.get("train_val_split")
        raise UsageError(
            f"The data has no validation split, and {model} may have been trained on the rows that would be held out: "
            "its run held out other rows, or none. Name the examples to score with --validation_file or --test_file"
            + (f", or give that run's data, its --streaming and --train_val_split {split:g}." if split else ".")
        )
    if not is_same and "trained_on" not in notes and (use == "score" or "held_out" in notes):
        lines = data.account.understood
        doubt = "of the training data. The model does not record whether it was trained on them"
        lines["validation"] = lines["validation"].replace(HELD_OUT, doubt)


def notes_after(data: LoadedData, notes: Notes, use: Use) -> Notes:
    """Return what a model with these notes must record once it is trained on the data."""
    held_out = None if _may_be_seen(data, notes, use == "resume") else data.held_out
    keys = data.row_keys.get("train", np.empty(0, "<u8"))
    spread = keys[:: max(1, len(keys) // _SAMPLED_ROWS)][:_SAMPLED_ROWS]
    run = {"held_out": held_out, "rows": np.union1d(keys[:_SAMPLED_ROWS], spread).astype("<u8").tobytes().hex()}
    earlier = [each for each in notes.get("trained_on", []) if each != run]
    return {"held_out": held_out, "trained_on": [*earlier, run]}


def _may_be_seen(data: LoadedData, notes: Notes, unless_recorded: bool) -> bool:
    """Whether an earlier run had this data, and held out other rows or none.

    With `unless_recorded`, the data counts as the last run's if the model has no hashes that could tell.
    """
    if data.held_out is None:
        return False
    if "trained_on" not in notes:
        return unless_recorded and notes.get("held_out", data.held_out) != data.held_out
    for run in notes["trained_on"]:
        sample = np.frombuffer(bytes.fromhex(run["rows"]), "<u8")
        common = np.isin(sample, np.concatenate(list(data.row_keys.values()))).sum()
        if run["held_out"] != data.held_out and common >= min(_ROWS_IN_COMMON, max(len(sample), 1)):
            return True
    return False
