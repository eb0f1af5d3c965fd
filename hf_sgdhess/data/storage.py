"""Splits as `datasets` holds them: read from its own formats, or written once into its cache."""

import glob
import hashlib
import json
import shutil
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import datasets
import pyarrow.parquet as pq
from datasets import Dataset, Features, Image, IterableDataset
from datasets.arrow_writer import ArrowWriter

from hf_sgdhess.data.account import Tally
from hf_sgdhess.data.layout import entries, require_shards, split_folders
from hf_sgdhess.errors import UsageError, explained
from hf_sgdhess.utils.locks import locked
from hf_sgdhess.utils.writing import writing

Row = dict[str, Any]
Rows: TypeAlias = Dataset | IterableDataset

_VERSION = 3  # of all that is cached. Raise it when a reader's output changes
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
        with writing(self.folder, "or set --cache_dir"):
            self.folder.mkdir(parents=True, exist_ok=True)
            with locked(folder.with_suffix(".lock")), ExitStack() as on_failure:
                if not (folder / _DONE).exists():
                    shutil.rmtree(folder, ignore_errors=True)
                    on_failure.callback(shutil.rmtree, folder, ignore_errors=True)
                    folder.mkdir()
                yield folder
                (folder / _DONE).touch()
                on_failure.pop_all()

    def rows(
        self, key: object, features: Features, rows: Callable[[], Iterable[Row]], tally: Tally | None = None
    ) -> Dataset:
        """A memory-mapped data set, written once. What `rows` notes in `tally` is kept with it, and put back."""
        tally = tally or Tally()
        with self.entry(key) as folder:
            if not (file := folder / "rows.arrow").exists():
                with ArrowWriter(features=features, path=str(file), writer_batch_size=_BATCH_ROWS) as writer:
                    for row in rows():
                        writer.write(features.encode_example(row))
                    writer.finalize()
                (folder / "tally.json").write_text(json.dumps(vars(tally)))
            noted = json.loads((folder / "tally.json").read_text())
            vars(tally).update(noted, dropped=Counter(noted["dropped"]))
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
    paths: Sequence[Path] = ()  # the user's files that it was read from
    tally: Tally = field(default_factory=Tally)

    @property
    def is_stream(self) -> bool:
        return isinstance(self.rows, IterableDataset)

    def with_rows(self, why: object, rows: Rows) -> "Split":
        return replace(self, key=[self.key, why], rows=rows)

    def stored(self, why: object, features: Features, rows: Callable[[], Iterable[Row]]) -> "Split":
        return self.with_rows(why, self.cache.rows([self.key, why], features, rows))

    def value(self, why: object, compute: Callable[[], Any]) -> Any:
        return self.cache.value([self.key, why], compute)


class Found(NamedTuple):
    """A split that is not read yet. Only those that are needed are opened, so that no other is read or downloaded."""

    open: Callable[[], Split]
    paths: Sequence[Path] = ()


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
            return Split(name, key, undecoded(read()), cache, paths=paths)
        footers = [pq.read_metadata(path).to_dict() for path in paths]  # they have each column's size and range
        stream = Stream(sum(footer["num_rows"] for footer in footers), digest(footers), lambda x: read(columns=[x]))
        return Split(name, key, undecoded(read()), cache, stream=stream, paths=paths)


def saved_splits(folder: Path, cache: Cache) -> dict[str, Found]:
    """The splits of a folder from `save_to_disk`. Any other folder has none."""

    def open_split(path: Path, files: list[Path]) -> Split:
        with explained(f"{path} is not a complete saved data set", "Save or copy it again."):
            rows = undecoded(datasets.load_from_disk(str(path)))
        return Split(str(path), list(map(file_key, files)), rows, cache, paths=files)

    def found(path: Path) -> Found:
        files = [file for file in entries(path) if file.is_file()]
        return Found(partial(open_split, path, files), files)

    if (folder / "dataset_dict.json").is_file():
        return {split: found(path) for split, path in split_folders(folder).items()}
    is_saved = (folder / "state.json").is_file() and (folder / "dataset_info.json").is_file()
    return {"train": found(folder)} if is_saved else {}
