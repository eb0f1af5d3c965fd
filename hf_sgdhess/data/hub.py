"""Hub data sets, pinned to one commit and fetched one split at a time."""

import glob
import json
import logging
import re
import tempfile
from collections.abc import Callable, Iterable
from contextlib import chdir
from functools import partial
from pathlib import Path
from typing import Any

import datasets
from datasets import Dataset

from hf_sgdhess.data.account import Account
from hf_sgdhess.data.arguments import DataArguments
from hf_sgdhess.data.hub_api import LOG_IN, Unreachable, describe
from hf_sgdhess.data.layout import split_named
from hf_sgdhess.data.storage import Cache, Found, Split, Stream, undecoded
from hf_sgdhess.errors import UsageError, explained, listed
from hf_sgdhess.utils.files import write_json
from hf_sgdhess.utils.overriding import overridden

logger = logging.getLogger(__name__)

_CONVERTED_BRANCH = "refs/convert/parquet"
_CONVERTED_FILE = re.compile(r"([^/]+)/(partial-)?([^/]+?)(?:-part\d+)?/[^/]+\.parquet")
_LOCAL_COPY = "pass a local copy as --dataset_name FOLDER, or your own files as --train_file or --test_file"


def open_hub(args: DataArguments, likely_configs: list[str], account: Account) -> dict[str, Found]:
    """The splits of `args.dataset_name`. `likely_configs` settle the configuration when none is named."""
    dataset = _HubDataset(args, likely_configs, account)
    try:
        return dataset.online()
    except Unreachable as trouble:
        return dataset.cached(trouble)


class _HubDataset:
    def __init__(self, args: DataArguments, likely_configs: list[str], account: Account) -> None:
        self.account = account
        self.args, self.name, self.revision = args, str(args.dataset_name), args.dataset_revision
        self.likely_configs, self.cache = likely_configs, Cache(args.cache_dir)
        self.load = partial(datasets.load_dataset, cache_dir=str(self.cache.folder.parent))
        self.fix = f"Try again, or {_LOCAL_COPY}. If it is gated, accept its terms on the hub, and {LOG_IN}."

    def online(self) -> dict[str, Found]:
        if (info := describe("dataset", self.name, self.revision)) is None:
            at = f", or has no revision {self.revision!r}" if self.revision else ""
            problem = f"{self.name} is neither a local folder nor a data set on the hub{at}"
            raise UsageError(f"{problem}. Check the spelling; if it is private, {LOG_IN}.")
        if f"{info['id'].rpartition('/')[2]}.py" in _files_of(info):
            problem = f"{self.name} is a loading script, which datasets no longer runs"
            if self.revision not in (None, "main"):
                raise UsageError(f"{problem}, and its parquet copy follows only main. Drop --dataset_revision.")
            if (info := describe("dataset", self.name, _CONVERTED_BRANCH)) is None:
                raise UsageError(f"{problem}, and the hub has no parquet copy of it. Instead, {_LOCAL_COPY}.")
            return self._converted(info)
        if self.revision and all(map(_CONVERTED_FILE.fullmatch, _files_of(info))) or self.revision == _CONVERTED_BRANCH:
            return self._converted(info)
        with explained(f"{self.name} could not be loaded", self.fix):
            return self._native(info)

    def _converted(self, info: dict[str, Any]) -> dict[str, Found]:
        """List one configuration's files in the hub's parquet branch, which holds all configurations together."""
        matches = list(filter(None, map(_CONVERTED_FILE.fullmatch, _files_of(info))))
        config, files = self._config(sorted({match[1] for match in matches})), dict[str, list[str]]()
        for match in (match for match in matches if match[1] == config):
            if match[2] and match[3] not in files:
                logger.warning(f"The hub's parquet copy of {self.name} has only the start of the {match[3]} split.")
            files.setdefault(match[3], []).append(f"hf://datasets/{info['id']}@{info['sha']}/{match[0]}")
        return self._openers(files, partial(self.load, "parquet"), {}, is_parquet=True)

    def _native(self, info: dict[str, Any]) -> dict[str, Found]:
        entries = (info.get("cardData") or {}).get("configs") or []
        card = {str(entry.get("config_name", "default")): entry for entry in entries}
        default = next((name for name, entry in card.items() if entry.get("default") or name == "default"), None)
        config = self._config(list(card), default) if card else None
        where = {"path": info["id"], "name": config, "revision": info["sha"]}
        builder = _from_the_hub(datasets.load_dataset_builder, **where, **self.load.keywords)
        options = {"keep_default_na": False} if builder.name == "csv" else {}
        load = partial(_from_the_hub, self.load, **where, **options, features=builder.info.features)
        sizes = {str(name): split.num_examples for name, split in (builder.info.splits or {}).items()}
        files = {str(name): list(urls) for name, urls in builder.config.data_files.items()}
        return self._openers(files, load, sizes, builder.name == "parquet")

    def _config(self, configs: list[str], default: str | None = None) -> str:
        wanted = None if configs == ["default"] else self.args.dataset_config_name
        likely = [name for tag in self.likely_configs for name in configs if f"-{name}".endswith(f"-{tag}")]
        for choice in [wanted] if wanted else [*likely, default, configs[0] if len(configs) == 1 else None]:
            if choice in configs:
                return str(choice)
        problem = "has several configurations" if wanted is None else f"has no configuration {wanted!r}"
        raise UsageError(f"{self.name} {problem}. Set --dataset_config_name to one of: {listed(configs, 30)}.")

    def _openers(self, files: dict[str, list[str]], load: Callable, sizes: dict, is_parquet: bool) -> dict[str, Found]:
        def open_split(split: str, theirs: str) -> Split:
            name, urls = f"{self.name} ({theirs})", files[theirs]  # each holds the commit
            data_files = {split: list(map(glob.escape, urls))}
            read = partial(load, data_files=data_files, split=split, verification_mode="no_checks")
            with explained(f"{name} could not be loaded", self.fix):
                rows = undecoded(read(streaming=self.args.streaming))
            if isinstance(rows, Dataset):
                self._downloaded({split: [file["filename"] for file in rows.cache_files]})
                return Split(name, urls, rows, self.cache)
            column = (lambda one: read(streaming=True, columns=[one], features=None)) if is_parquet else None
            return Split(name, urls, rows, self.cache, stream=Stream(sizes.get(theirs), urls, column))

        names, known = _by_split(files), self._downloaded({})
        self._downloaded({split: [] for split in names if split not in known})
        others = [name for name in files if name not in names.values()]
        self.account.leave_out(len(others), "split", "named neither for training, validation nor testing", others)
        return {split: Found(partial(open_split, split, theirs)) for split, theirs in names.items()}

    def _downloaded(self, more: dict[str, list[str]]) -> dict[str, list[str]]:
        """Our note of each split's Arrow files. Offline, `datasets` finds only data sets that were loaded whole."""
        key = [self.name, self.args.dataset_config_name or sorted(self.likely_configs), self.revision]
        with self.cache.entry(key) as folder:
            known = json.loads(note.read_bytes()) if (note := folder / "files.json").exists() else {}
            if more:
                write_json(note, known | more)
        return known | more

    def cached(self, trouble: Unreachable) -> dict[str, Found]:
        missing = f"is not a local folder or in the cache, and {trouble}. Try again, or {_LOCAL_COPY}."

        def open_split(split: str, files: list[str]) -> Split:
            if not files or not all(Path(file).exists() for file in files):
                raise UsageError(f"The {split} split of {self.name} {missing}")
            logger.warning(f"As {trouble}, using the cached {split} split of {self.name}.")
            rows = datasets.concatenate_datasets(list(map(Dataset.from_file, files)))
            return Split(f"{self.name} ({split})", files, undecoded(rows), self.cache)

        ours, whole = self._downloaded({}), self._loaded_whole()
        if not (found := ours | {split: files for split, files in whole.items() if not ours.get(split)}):
            raise UsageError(f"{self.name} {missing}")
        return {split: Found(partial(open_split, split, files)) for split, files in found.items()}

    def _loaded_whole(self) -> dict[str, list[str]]:
        """The files that a plain `load_dataset` left in the cache. It does not record revisions."""
        try:
            with overridden(datasets.config, "HF_HUB_OFFLINE", True):
                found = self.load(self.name, self.args.dataset_config_name) if self.revision in (None, "main") else {}
        except (OSError, ValueError):
            return {}
        return {ours: [file["filename"] for file in found[name].cache_files] for ours, name in _by_split(found).items()}


def _from_the_hub(load: Callable[..., Any], **options: Any) -> Any:
    """`datasets` prefers a local folder of the same name. That can exist if the hub has renamed what the user named."""
    if not Path(options["path"]).exists():
        return load(**options)
    with tempfile.TemporaryDirectory() as empty, chdir(empty):
        return load(**options)


def _files_of(info: dict[str, Any]) -> list[str]:
    return sorted(file["rfilename"] for file in info["siblings"] if not file["rfilename"].startswith("."))


def _by_split(names: Iterable[str]) -> dict[str, str]:
    """Our name for each of the data set's splits. One that has our name exactly wins."""
    ordered = sorted(map(str, names), key=lambda name: name == split_named(name))
    return {split: name for name in ordered if (split := split_named(name))}
