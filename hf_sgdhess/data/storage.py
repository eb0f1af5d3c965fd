"""Splits as `datasets` holds them: read from its own formats, or written once into its cache."""

import glob
import hashlib
import json
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import datasets
import pyarrow.parquet as pq
from datasets import Dataset, Features, Image, IterableDataset
from datasets.arrow_writer import ArrowWriter
from filelock import FileLock

from hf_sgdhess.data.layout import entries, require_shards, split_folders
from hf_sgdhess.errors import UsageError, explained

Row = dict[str, Any]
Rows: TypeAlias = Dataset | IterableDataset

_VERSION = 2  # of all that is cached. Raise it when a reader's output changes
_HASHED_BYTES = 64 << 20
_DONE = ".done"
_BATCH_ROWS = 100  # that are in memory at once. A row may be a photo


def digest(values: Iterable[object]) -> str:
    hashed = hashlib.sha256()
    for value in values:
        hashed.update(value if isinstance(value, bytes) else json.dumps(value, default=str).encode())
    return hashed.hexdigest()[:32]


def file_key(path: Path) -> list[Any]:
    """Return a key that changes when the file does. Clocks can be coarse, so all but large files are hashed too."""
    with explained(f"{path} cannot be read", "Check the path and its permissions."), path.open("rb") as file:
        if (stat := path.stat()).st_size > _HASHED_BYTES:
            return [path.absolute(), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns]
        return [path.absolute(), hashlib.file_digest(file, "sha1").hexdigest()]


class Cache:
    """Each entry is named after a key, which holds everything that the entry depends on."""

    def __init__(self, cache_dir: str | None) -> None:
        self.folder = Path(cache_dir or datasets.config.HF_DATASETS_CACHE).expanduser().absolute() / "hf_sgdhess"

    @contextmanager
    def entry(self, key: object) -> Iterator[Path]:
        """Lock an entry's folder. If its first filling failed or was killed, it is emptied."""
        folder = self.folder / digest([_VERSION, key])
        with explained(f"The cache {self.folder} cannot be written", "Free space, or set --cache_dir.", OSError):
            self.folder.mkdir(parents=True, exist_ok=True)
            with FileLock(folder.with_suffix(".lock")), ExitStack() as on_failure:
                if not (folder / _DONE).exists():
                    shutil.rmtree(folder, ignore_errors=True)
                    on_failure.callback(shutil.rmtree, folder, ignore_errors=True)
                    folder.mkdir()
                yield folder
                (folder / _DONE).touch()
                on_failure.pop_all()

    def rows(self, key: object, features: Features, rows: Callable[[], Iterable[Row]]) -> Dataset:
        """A memory-mapped data set, written once."""
        with self.entry(key) as folder:
            if not (file := folder / "rows.arrow").exists():
                with ArrowWriter(features=features, path=str(file), writer_batch_size=_BATCH_ROWS) as writer:
                    for row in rows():
                        writer.write(features.encode_example(row))
                    writer.finalize()
            return Dataset.from_file(str(file))

    def value(self, key: object, compute: Callable[[], Any]) -> Any:
        """A JSON value, computed once."""
        with self.entry(key) as folder:
            if not (file := folder / "value.json").exists():
                file.write_text(json.dumps(compute()))
            return json.loads(file.read_text())


class Stream(NamedTuple):
    """What is known of a stream without reading it."""

    size: int | None = None
    version: object = None  # it changes if a row does
    read_column: Callable[[str], Rows] | None = None


@dataclass(frozen=True)
class Split:
    """One split, with a name for messages and a key that changes whenever its rows do."""

    name: str
    key: object
    rows: Rows
    cache: Cache
    files: str | None = None  # all the files that it was read from, if `name` does not list them
    is_labelled_by_folders: bool = False
    is_pairs: bool = False  # it has checked `source` and `target` columns already
    stream: Stream = Stream()

    @property
    def is_stream(self) -> bool:
        return isinstance(self.rows, IterableDataset)

    def with_rows(self, why: object, rows: Rows) -> "Split":
        return replace(self, key=[self.key, why], rows=rows)

    def stored(self, why: object, features: Features, rows: Callable[[], Iterable[Row]]) -> "Split":
        return self.with_rows(why, self.cache.rows([self.key, why], features, rows))

    def value(self, why: object, compute: Callable[[], Any]) -> Any:
        return self.cache.value([self.key, why], compute)


# Called only for the splits that are needed, so that no other is read or downloaded.
Opener = Callable[[], Split]


def undecoded(rows: Rows) -> Rows:
    """The same rows, with each image as a record of its bytes or its path."""
    if isinstance(rows, IterableDataset):
        return rows._resolve_features().decode(False)  # a stream of JSON or CSV learns its columns from its first rows
    for name in [name for name, kind in rows.features.items() if isinstance(kind, Image)]:
        rows = rows.cast_column(name, Image(decode=False))
    return rows


def is_parquet(path: Path) -> bool:
    return path.suffix.lower() in (".parquet", ".pq")


def open_parquet(split: str, paths: list[Path], cache: Cache, streaming: bool) -> Split:
    require_shards(split, paths)
    name, key = str(paths[0]) if len(paths) == 1 else f"{paths[0]} to {paths[-1].name}", list(map(file_key, paths))
    fault = (f"{name} is not a readable parquet file", "Copy it again; in a git clone, run `git lfs pull`.")
    with cache.entry([key, streaming]) as folder, explained(*fault):
        features, *others = (Features.from_arrow_schema(pq.read_schema(path)) for path in paths)
        if any(other != features for other in others):
            raise UsageError(f"The files {name} differ in their columns or classes. One split needs one schema.")
        files = [glob.escape(str(path.absolute())) for path in paths]
        options = {"split": "train", "cache_dir": str(folder), "batch_size": _BATCH_ROWS, "streaming": streaming}
        read = partial(Dataset.from_parquet, files, **options)
        if not streaming:
            return Split(name, key, undecoded(read()), cache)
        footers = [pq.read_metadata(path).to_dict() for path in paths]  # they have each column's size and range
        stream = Stream(sum(footer["num_rows"] for footer in footers), digest(footers), lambda x: read(columns=[x]))
        return Split(name, key, undecoded(read()), cache, stream=stream)


def saved_splits(folder: Path, cache: Cache) -> dict[str, Opener]:
    """The splits of a folder from `save_to_disk`. Any other folder has none."""

    def open_split(path: Path) -> Split:
        with explained(f"{path} is not a complete saved data set", "Save or copy it again."):
            rows = undecoded(datasets.load_from_disk(str(path)))
        return Split(str(path), [file_key(file) for file in entries(path) if file.is_file()], rows, cache)

    if (folder / "dataset_dict.json").is_file():
        return {split: partial(open_split, path) for split, path in split_folders(folder).items()}
    is_saved = (folder / "state.json").is_file() and (folder / "dataset_info.json").is_file()
    return {"train": partial(open_split, folder)} if is_saved else {}
