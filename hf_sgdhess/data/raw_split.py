"""One split as a source delivers it, before it is checked and subsampled."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from datasets import Dataset, IterableDataset


@dataclass(frozen=True)
class RawSplit:
    """One split, with a name for messages and a key that changes whenever its rows do."""

    name: str
    key: object
    rows: Dataset | IterableDataset
    files: str | None = None  # all the files that it was read from, if `name` does not list them
    is_labelled_by_folders: bool = False
    # Already checked `source` and `target` columns.
    is_pairs: bool = False
    # For a stream: its length if declared, and a way to read one column without the others if the format has one.
    declared_size: int | None = None
    read_column: Callable[[str], Iterable[Any]] | None = None


# Called only for the splits that are needed, so that no other is read or downloaded.
Opener = Callable[[], RawSplit]
