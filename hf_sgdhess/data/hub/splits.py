"""Hub data sets, pinned to one commit and fetched one split at a time."""

import glob
import logging
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import datasets
from datasets import Dataset, Image, IterableDataset
from datasets.utils.file_utils import xopen
from huggingface_hub import DatasetInfo

from hf_sgdhess.data.arguments import DataArguments
from hf_sgdhess.data.cache import Cache
from hf_sgdhess.data.hub.access import LOCAL_ALTERNATIVE, Unreachable, describe, explained
from hf_sgdhess.data.layout import split_named
from hf_sgdhess.data.raw_split import Opener, RawSplit
from hf_sgdhess.errors import UsageError

logger = logging.getLogger(__name__)

CONVERTED_BRANCH = "refs/convert/parquet"
_CONVERTED_FILE = re.compile(r"([^/]+)/(partial-)?([^/]+?)(?:-part\d+)?/[^/]+\.parquet")


def fetch(url: str) -> bytes:
    """Download a streamed image whose row holds only its address."""
    with xopen(url, "rb") as file:
        return file.read()


def _undecoded(rows: Dataset | IterableDataset) -> Dataset | IterableDataset:
    if isinstance(rows, IterableDataset):
        # A stream of JSON or CSV learns its columns from its first rows.
        return rows._resolve_features().decode(False)
    for name, kind in rows.features.items():
        if isinstance(kind, Image):
            rows = rows.cast_column(name, Image(decode=False))
    return rows


def _by_split(names: Any) -> dict[str, str]:
    """Our name for each of the data set's splits. One that has our name exactly wins."""
    return {
        split: str(name)
        for name in sorted(names, key=lambda name: name == split_named(name))
        if (split := split_named(name))
    }


class _HubDataset:
    def __init__(self, args: DataArguments, likely_configs: list[str]) -> None:
        self.args, self.name, self.cache = args, str(args.dataset_name), Cache.at(args.cache_dir)
        self.revision = None if args.dataset_revision is None else str(args.dataset_revision)
        self.likely_configs = likely_configs
        self.cache_dir = str(self.cache.folder.parent)
        self.note = ["hub", self.name, args.dataset_config_name or sorted(likely_configs), self.revision]

    def _config(self, configs: list[str], default: str | None) -> str:
        wanted = self.args.dataset_config_name
        if wanted in configs:
            return str(wanted)
        if wanted is None:
            likely = [
                name for tag in self.likely_configs for name in configs if name == tag or name.endswith(f"-{tag}")
            ]
            if choice := likely[0] if likely else default or (configs[0] if len(configs) == 1 else None):
                return choice
        elif configs == ["default"]:
            logger.warning(f"{self.name} has no configurations, so --dataset_config_name {wanted} is not used.")
            return "default"
        problem = "has several configurations" if wanted is None else f"has no configuration {wanted!r}"
        shown = ", ".join(configs[:30]) + (", ..." if len(configs) > 30 else "")
        raise UsageError(f"{self.name} {problem}. Set --dataset_config_name to one of: {shown}.")

    def online(self) -> dict[str, Opener]:
        info = describe(self.name, self.revision)
        if info is None:
            raise UsageError(f"{self.name} has no revision {self.revision!r}. Check --dataset_revision.")
        files = [file.rfilename for file in info.siblings or []]
        if f"{info.id.rpartition('/')[2]}.py" in files:
            problem = f"{self.name} is a loading script, which datasets no longer runs"
            if self.revision not in (None, "main"):
                raise UsageError(f"{problem}, and its parquet copy follows only main. Drop --dataset_revision.")
            if (converted := describe(self.name, CONVERTED_BRANCH)) is None:
                raise UsageError(f"{problem}, and the hub has no parquet copy of it. Instead, {LOCAL_ALTERNATIVE}.")
            return self._converted(converted)
        visible = [file for file in files if not file.startswith(".")]
        if self.revision == CONVERTED_BRANCH or (self.revision and all(map(_CONVERTED_FILE.fullmatch, visible))):
            return self._converted(info)
        with explained(self.name):
            return self._native(info)

    def _converted(self, info: DatasetInfo) -> dict[str, Opener]:
        """List one configuration's files in the hub's parquet branch, which holds all configurations together."""
        matches = list(filter(None, (_CONVERTED_FILE.fullmatch(file.rfilename) for file in info.siblings or [])))
        config = self._config(sorted({match[1] for match in matches}), None)
        files: dict[str, list[str]] = {}
        for match in sorted((match for match in matches if match[1] == config), key=lambda match: match[0]):
            if match[2] and match[3] not in files:
                logger.warning(f"The hub's parquet copy of {self.name} has only the start of the {match[3]} split.")
            files.setdefault(match[3], []).append(f"hf://datasets/{info.id}@{info.sha}/{match[0]}")
        return self._openers([info.sha, config], files, partial(datasets.load_dataset, "parquet"), {}, True)

    def _native(self, info: DatasetInfo) -> dict[str, Opener]:
        card = (info.card_data and info.card_data.get("configs")) or []
        configs = [str(entry.get("config_name", "default")) for entry in card] or ["default"]
        marked = (name for name, entry in zip(configs, card, strict=False) if entry.get("default") or name == "default")
        config = self._config(configs, next(marked, None))
        # The prefix keeps a local folder or a built-in format of the same name out of it.
        where = {"path": f"hf://datasets/{info.id}", "name": config if card else None, "revision": info.sha}
        builder = datasets.load_dataset_builder(**where, cache_dir=self.cache_dir)
        load = partial(datasets.load_dataset, **where, features=builder.info.features)
        if builder.name == "csv":
            load = partial(load, keep_default_na=False)
        sizes = {str(name): split.num_examples for name, split in (builder.info.splits or {}).items()}
        files = {str(name): list(urls) for name, urls in builder.config.data_files.items()}
        return self._openers([info.sha, config], files, load, sizes, builder.name == "parquet")

    def _openers(
        self, version: list[Any], files: dict[str, list[str]], load: Callable, sizes: dict[str, int], columnar: bool
    ) -> dict[str, Opener]:
        names = _by_split(files)
        self.cache.remember(self.note, {"version": version, "splits": list(names)})

        def open_split(split: str) -> RawSplit:
            name, key = f"{self.name} ({names[split]})", ["hub", self.name, version, split]
            read = partial(
                load,
                data_files={split: [glob.escape(url) for url in files[names[split]]]},  # or they are read as patterns
                split=split,
                cache_dir=self.cache_dir,
                verification_mode="no_checks",
            )
            with explained(name):
                rows = _undecoded(read(streaming=self.args.streaming))
            if isinstance(rows, Dataset):
                self.cache.remember([key, "files"], [file["filename"] for file in rows.cache_files])
                return RawSplit(name, key, rows)

            def read_column(column: str) -> Iterator[Any]:
                with explained(name):
                    yield from (row[column] for row in read(streaming=True, columns=[column], features=None))

            size = sizes.get(names[split]) or None
            return RawSplit(name, key, rows, declared_size=size, read_column=read_column if columnar else None)

        return {split: partial(open_split, split) for split in names}

    def cached(self, cause: Unreachable) -> dict[str, Opener]:
        def missing(what: str) -> UsageError:
            return UsageError(
                f"{what} is not a local folder or in the cache, and {cause}. {cause.fix}, or {LOCAL_ALTERNATIVE}."
            )

        def open_split(version: list[Any], split: str) -> RawSplit:
            key = ["hub", self.name, version, split]
            files = self.cache.recall([key, "files"])
            if not files or not all(Path(file).exists() for file in files):
                if split in (openers := self._cached_by_datasets()):
                    return openers[split]()
                raise missing(f"The {split} split of {self.name}")
            logger.warning(f"As {cause}, using the cached {split} split of {self.name}.")
            rows = datasets.concatenate_datasets([Dataset.from_file(file) for file in files])
            return RawSplit(f"{self.name} ({split})", key, _undecoded(rows))

        if note := self.cache.recall(self.note):
            return {split: partial(open_split, note["version"], split) for split in note["splits"]}
        if openers := self._cached_by_datasets():
            return openers
        raise missing(self.name)

    def _cached_by_datasets(self) -> dict[str, Opener]:
        """What a plain `load_dataset` call left in the cache. It does not record revisions."""
        if self.revision not in (None, "main"):
            return {}
        was_offline, datasets.config.HF_HUB_OFFLINE = datasets.config.HF_HUB_OFFLINE, True
        try:
            found = datasets.load_dataset(self.name, self.args.dataset_config_name, cache_dir=self.cache_dir)
        except (OSError, ValueError):
            return {}
        finally:
            datasets.config.HF_HUB_OFFLINE = was_offline
        return {
            split: partial(
                RawSplit, f"{self.name} ({name})", ["cached", found[name]._fingerprint], _undecoded(found[name])
            )
            for split, name in _by_split(found).items()
        }


def open_hub(args: DataArguments, likely_configs: list[str]) -> dict[str, Opener]:
    """The splits of `args.dataset_name`. `likely_configs` settle the configuration when none is named."""
    dataset = _HubDataset(args, likely_configs)
    try:
        return dataset.online()
    except Unreachable as error:
        return dataset.cached(error)
