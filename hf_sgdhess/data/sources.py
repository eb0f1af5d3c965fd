"""Where each split comes from: a `*_file` flag, a local folder or the hub."""

import logging
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hf_sgdhess.data.account import Account, of_unused_split
from hf_sgdhess.data.archives import is_archive, unpacked
from hf_sgdhess.data.arguments import LIMIT_FLAGS, SPLITS, DataArguments
from hf_sgdhess.data.hub import open_hub
from hf_sgdhess.data.layout import NoData, entries
from hf_sgdhess.data.split_column import own_rows
from hf_sgdhess.data.storage import Cache, Found, Rows, Split, saved_splits
from hf_sgdhess.data.subsets import fingerprints, hold_out, iterate, limited, on_disk, without
from hf_sgdhess.errors import UsageError

logger = logging.getLogger(__name__)

HELD_OUT = "held out of the training data"
_STREAM_SHARDS = 64


@dataclass
class LoadedData:
    """The splits that a command asked for, and what was understood of them."""

    account: Account
    splits: dict[str, Rows] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)  # of the rows that were dropped, for the results
    digests: dict[str, dict[str, Any]] = field(default_factory=dict)  # of each split: its `rows` and `content`
    row_keys: dict[str, np.ndarray] = field(default_factory=dict)  # of each split: a hash of each row
    held_out: str | None = None  # the digest of the rows that were set aside from the training split


class Sources:
    def __init__(
        self,
        args: DataArguments,
        splits: Iterable[str],
        account: Account,
        from_file: Callable[[str, Path], Split],
        from_folder: Callable[[Path], dict[str, Found]],
        likely_configs: Iterable[str] = (),
    ) -> None:
        self.args = args
        self.account = account
        self.wanted = list(dict.fromkeys(splits))
        self._files = args.files()
        self._from_file, self._from_folder, self._cache = from_file, from_folder, Cache(args.cache_dir)
        self._places: dict[str, str] = {}  # of the splits that have been opened
        self._found: dict[str, Found] = {}
        self._origin = "The files given"
        self._held_keys: np.ndarray | None = None
        name = str(args.dataset_name or "")
        if name and ((path := Path(name).expanduser()).is_dir() or is_archive(path)):
            self._found, self._origin = self._splits_in(path), str(path)
        elif not self._files:
            if not name:
                raise UsageError("No data was given. Pass --dataset_name (a hub id or a folder) or --train_file.")
            if path.exists():
                raise UsageError(f"--dataset_name {name} is a file. Give its folder, or pass it as --train_file.")
            if not re.fullmatch(r"\w[\w.-]*(/\w[\w.-]*)?", name, re.ASCII):
                raise UsageError(f"--dataset_name {name} is neither a folder nor a hub id such as owner/name.")
            self._found, self._origin = open_hub(args, list(likely_configs), account), name
        for split in self.wanted:
            self._require(split)

    def __contains__(self, split: str) -> bool:
        return split in self._files or split in self._found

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
        self.account.use(part.paths)
        return own_rows(part, split, self.account)

    def hold_out(self, data: LoadedData, part: Split) -> dict[str, Split]:
        """Divide the training split into training and validation rows."""
        train, validation = hold_out(part, self.args.train_val_split)
        data.held_out, self._held_keys = fingerprints(validation)
        if "validation" not in self.wanted:
            self.account.leave_out(len(validation.rows), "train row", "held out by --train_val_split")
        return {"train": train, "validation": validation}

    def limited(self, split: str, part: Split, *, spread_out: bool = False) -> Split:
        """The rows that the split's `max_*_samples` allows."""
        kept = limited(part, self.args.limit(split), spread_out=spread_out)
        if kept is not part:
            count = None if part.is_stream else len(part.rows) - len(kept.rows)
            self.account.leave_out(count, f"{split} row", f"beyond --{LIMIT_FLAGS[split]}")
        return kept

    def deliver(self, data: LoadedData, split: str, part: Split, unit: str) -> None:
        """Add the split to `data`, in the form that callers get: only `train` is ever a stream."""
        streams = self.args.streaming and split == "train"
        part = part if streams else on_disk(part)
        content, keys = fingerprints(part)
        data.digests[split] = {"rows": 0 if part.is_stream else len(part.rows), "content": content}
        if split == "train" and self._held_keys is not None and not part.is_stream:  # a stream holds out by content
            copies = np.flatnonzero(np.isin(keys, self._held_keys))
            self.account.leave_out(len(copies), "train row", "with a copy among the held-out rows")
            part = without(part, copies, ["without copies", data.held_out])
            keys = np.delete(keys, copies)
        rows = part.rows
        if next(iterate(rows), None) is None:
            raise UsageError(f"{part.name} has no usable examples for the {split} split. Is it the right data?")
        size = "a stream" if streams else f"{len(rows):,} {unit}"
        self.account.understood[split] = f"{size}, {self._places.get(split, HELD_OUT)}"
        if split != "train" and (seen := np.isin(keys, data.row_keys.get("train", ())).sum()):
            self.account.remark(split, f"{seen:,} of them are in the training split too")
        data.row_keys[split] = keys
        is_made_a_stream = streams and not part.is_stream
        data.splits[split] = rows.to_iterable_dataset(min(_STREAM_SHARDS, len(rows))) if is_made_a_stream else rows

    def close(self) -> None:
        """Complete the account with the splits and files that were not read."""
        unread = [split for split in SPLITS if split in self and split not in self._places]
        unlisted = [split for split in unread if split in self._files or not self._found[split].paths]
        self.account.leave_out(len(unlisted), "split", "not needed here", unlisted)
        self.account.close()

    def _splits_in(self, path: Path) -> dict[str, Found]:
        folder = unpacked([path], self._cache) if is_archive(path) else path
        try:
            found = saved_splits(folder, self._cache) or self._from_folder(folder)
        except NoData:
            if not any(map(is_archive, files := [file for file in entries(folder) if file.is_file()])):
                raise
            self.account.use(files)
            self.account.files_in(folder)
            folder = unpacked(files, self._cache)
            found = self._from_folder(folder)
        self.account.files_in(folder)
        for split, each in found.items():
            self.account.unless_used(each.paths, of_unused_split(split))
        return found

    def _named_file(self, split: str) -> Split:
        if not is_archive(path := Path(self._files[split]).expanduser()):
            return self._from_file(split, path)
        found = self._splits_in(path)
        if split not in found and len(found) > 1:
            raise UsageError(f"{path} holds the splits {', '.join(found)}, and no {split}. Pass it as --dataset_name.")
        self.account.use([path])
        return found.get(split, next(iter(found.values()))).open()

    def _of_data_set(self, split: str) -> Split:
        part = self._found[split].open()
        expected = self.args.expected_sizes().get(split)
        size = part.stream.size if part.is_stream else len(part.rows)
        if expected is not None and size and size != expected:
            logger.warning(
                f"The {split} split of {self._origin} has {size:,} rows where the recipe expects {expected:,}, "
                "so scores may not be comparable with published ones."
            )
        return part
