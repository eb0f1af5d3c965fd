"""Where each split comes from: a `*_file` flag, a local folder or the hub."""

import logging
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hf_sgdhess.data.archives import is_archive, unpacked
from hf_sgdhess.data.arguments import SPLITS, DataArguments
from hf_sgdhess.data.hub import open_hub
from hf_sgdhess.data.layout import NoData, entries
from hf_sgdhess.data.storage import Cache, Opener, Rows, Split, saved_splits
from hf_sgdhess.data.subsets import content_of, iterate, on_disk
from hf_sgdhess.errors import UsageError

logger = logging.getLogger(__name__)

_STREAM_SHARDS = 64


@dataclass
class LoadedData:
    """The splits that a command asked for, and what was understood of them."""

    splits: dict[str, Rows] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)  # of the rows that were dropped, by their reason
    summary: dict[str, str] = field(default_factory=dict)  # printed before training, so that a wrong reading shows
    digests: dict[str, dict[str, Any]] = field(default_factory=dict)  # of each split: its `rows` and `content`
    held_out: str | None = None  # the digest of the rows that were set aside from the training split


class Sources:
    def __init__(
        self,
        args: DataArguments,
        splits: Iterable[str],
        from_file: Callable[[str, Path], Split],
        from_folder: Callable[[Path], dict[str, Opener]],
        likely_configs: Iterable[str] = (),
    ) -> None:
        self.args = args
        self.wanted = list(dict.fromkeys(splits))
        self._files = args.files()
        self._from_file, self._from_folder, self._cache = from_file, from_folder, Cache(args.cache_dir)
        self._places: dict[str, str] = {}  # of the splits that have been opened
        self._openers: dict[str, Opener] = {}
        self._origin = "The files given"
        name = str(args.dataset_name or "")
        if name and ((path := Path(name).expanduser()).is_dir() or is_archive(path)):
            self._openers, self._origin = self._splits_in(path), str(path)
        elif not self._files:
            if not name:
                raise UsageError("No data was given. Pass --dataset_name (a hub id or a folder) or --train_file.")
            if path.exists():
                raise UsageError(f"--dataset_name {name} is a file. Give its folder, or pass it as --train_file.")
            if not re.fullmatch(r"\w[\w.-]*(/\w[\w.-]*)?", name, re.ASCII):
                raise UsageError(f"--dataset_name {name} is neither a folder nor a hub id such as owner/name.")
            self._openers, self._origin = open_hub(args, list(likely_configs)), name
        for split in self.wanted:
            self._require(split)

    def __contains__(self, split: str) -> bool:
        return split in self._files or split in self._openers

    @property
    def holds_out(self) -> bool:
        """Whether validation rows come out of train. It must not depend on which splits are asked for."""
        return "validation" not in self and "train" in self and self.args.train_val_split > 0

    def _require(self, split: str) -> None:
        if split in self or (split == "validation" and self.holds_out):
            return
        fix = f"Pass --{split}_file"
        if split == "validation" and "train" in self:
            fix += ", or set --train_val_split above 0"
        present = ", ".join(other for other in SPLITS if other in self) or "none"
        raise UsageError(f"{self._origin}: there is no {split} split (found: {present}). {fix}.")

    def open(self, split: str) -> Split:
        part = self._named_file(split) if split in self._files else self._of_data_set(split)
        self._places[split] = f"from {part.files or part.name}"
        return part

    def deliver(self, data: LoadedData, split: str, part: Split, unit: str) -> None:
        """Add the split to `data`, in the form that callers get: only `train` is ever a stream."""
        streams = self.args.streaming and split == "train"
        rows = (part := part if streams else on_disk(part)).rows
        if next(iterate(rows), None) is None:
            raise UsageError(f"{part.name} has no usable examples for the {split} split. Is it the right data?")
        size = "a stream" if streams else f"{len(rows):,} {unit}"
        data.summary[split] = f"{size}, {self._places.get(split, 'held out of the training data')}"
        data.digests[split] = {"rows": 0 if part.is_stream else len(rows), "content": content_of(part)}
        is_made_a_stream = streams and not part.is_stream
        data.splits[split] = rows.to_iterable_dataset(min(_STREAM_SHARDS, len(rows))) if is_made_a_stream else rows

    def _splits_in(self, path: Path) -> dict[str, Opener]:
        folder = unpacked([path], self._cache) if is_archive(path) else path
        try:
            return saved_splits(folder, self._cache) or self._from_folder(folder)
        except NoData:
            if not any(map(is_archive, files := [file for file in entries(folder) if file.is_file()])):
                raise
        return self._from_folder(unpacked(files, self._cache))

    def _named_file(self, split: str) -> Split:
        if not is_archive(path := Path(self._files[split]).expanduser()):
            return self._from_file(split, path)
        found = self._splits_in(path)
        if split not in found and len(found) > 1:
            raise UsageError(f"{path} holds the splits {', '.join(found)}, and no {split}. Pass it as --dataset_name.")
        return found.get(split, next(iter(found.values())))()

    def _of_data_set(self, split: str) -> Split:
        part = self._openers[split]()
        expected = self.args.expected_sizes().get(split)
        size = part.stream.size if part.is_stream else len(part.rows)
        if expected is not None and size and size != expected:
            logger.warning(
                f"The {split} split of {self._origin} has {size:,} rows where the recipe expects {expected:,}, "
                "so scores may not be comparable with published ones."
            )
        return part
