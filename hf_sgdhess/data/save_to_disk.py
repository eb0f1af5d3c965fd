"""Folders written by datasets' `save_to_disk`."""

from functools import partial
from pathlib import Path

import pyarrow as pa
from datasets import load_from_disk

from hf_sgdhess.data.cache import Cache, file_key
from hf_sgdhess.data.layout import entries, split_folders
from hf_sgdhess.data.parquet import undecoded
from hf_sgdhess.data.raw_split import Opener, RawSplit
from hf_sgdhess.errors import UsageError


def _is_saved(folder: Path) -> bool:
    return (folder / "state.json").is_file() and (folder / "dataset_info.json").is_file()


def _open(folder: Path, cache: Cache) -> RawSplit:
    try:
        rows = load_from_disk(str(folder))
    except (OSError, ValueError, KeyError, pa.ArrowException) as error:
        raise UsageError(f"{folder} is not a complete saved data set ({error}). Save or copy it again.") from None
    key = ["saved", [file_key(path) for path in entries(folder) if path.is_file()]]
    features = undecoded(rows.features)
    # A copy, because datasets writes the results of `map` beside the files it reads.
    return RawSplit(str(folder), key, cache.tables(key, features, rows.data.table.to_batches))


def saved_splits(folder: Path, cache: Cache) -> dict[str, Opener]:
    folders = (
        {"train": folder}
        if _is_saved(folder)
        else split_folders(folder)
        if (folder / "dataset_dict.json").is_file()
        else {}
    )
    return {split: partial(_open, path, cache) for split, path in folders.items()}
