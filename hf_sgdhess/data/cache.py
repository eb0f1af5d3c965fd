"""Prepared splits as Arrow files, written in bounded batches and named after everything they depend on."""

import errno
import hashlib
import json
import shutil
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import datasets
import pyarrow as pa
from datasets import Dataset, Features
from filelock import FileLock

from hf_sgdhess.errors import UsageError

Row = dict[str, Any]

# Raising this also drops the cached hub data. When only a reader changes, raise the version in its own keys.
_FORMAT = 1
DISK_IS_FULL = (errno.ENOSPC, errno.EDQUOT)
_BATCH_ROWS = 2000
_BATCH_BYTES = 16 << 20
_HASHED_BYTES = 64 << 20


def digest(key: object) -> str:
    return hashlib.sha256(json.dumps([_FORMAT, key], default=str).encode()).hexdigest()[:32]


def file_key(path: Path) -> list[Any]:
    """Return a key that changes when the file does. Clocks can be coarse, so all but large files are hashed too."""
    try:
        stat = path.stat()
        if stat.st_size > _HASHED_BYTES:
            return [path.resolve(), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns]
        with path.open("rb") as file:
            return [path.resolve(), hashlib.file_digest(file, "sha1").hexdigest()]
    except OSError as error:
        raise UsageError(f"{path} cannot be read: {error.strerror}.") from None


def _batches(rows: Iterable[Row]) -> Iterator[list[Row]]:
    batch, size = [], 0
    for row in rows:
        batch.append(row)
        for value in row.values():
            if isinstance(value, dict):
                size += len(value.get("bytes") or b"")
            elif isinstance(value, str | bytes):
                size += len(value)
        if len(batch) == _BATCH_ROWS or size > _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


@dataclass(frozen=True)
class Cache:
    folder: Path

    @classmethod
    def at(cls, cache_dir: str | None) -> "Cache":
        return cls(Path(cache_dir or datasets.config.HF_DATASETS_CACHE).expanduser().absolute() / "hf_sgdhess")

    @contextmanager
    def _writing(self, path: Path) -> Iterator[Path]:
        """A scratch file that takes `path`'s name only once it is complete."""
        scratch = path.with_name(f"{uuid.uuid4().hex}.partial")
        try:
            yield scratch
            scratch.replace(path)
        except OSError as error:
            if error.errno not in DISK_IS_FULL:
                raise
            raise UsageError(f"The disk of the cache {self.folder} is full. Free space, or set --cache_dir.") from None
        finally:
            shutil.rmtree(scratch) if scratch.is_dir() else scratch.unlink(missing_ok=True)

    def _path(self, key: object, suffix: str) -> Path:
        return self.folder / f"{digest(key)}{suffix}"

    def _lock(self, key: object) -> FileLock:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._path(key, ".lock").touch()
        except OSError as error:
            raise UsageError(
                f"The cache {self.folder} cannot be written: {error.strerror}. Set --cache_dir to a writable folder."
            ) from None
        return FileLock(self._path(key, ".lock"))

    def recall(self, key: object) -> Any:
        path = self._path(key, ".json")
        return json.loads(path.read_bytes()) if path.exists() else None

    def remember(self, key: object, value: Any) -> None:
        if self.recall(key) == value:
            return
        with self._lock([key, "note"]), self._writing(self._path(key, ".json")) as scratch:
            scratch.write_text(json.dumps(value))

    def value(self, key: object, compute: Callable[[], Any]) -> Any:
        """A JSON value, computed once."""
        if self.recall(key) is None:
            with self._lock(key):
                if self.recall(key) is None:
                    self.remember(key, compute())
        return self.recall(key)

    def tree(self, key: object, name: str, fill: Callable[[Path], None]) -> Path:
        """A folder of that name, filled once."""
        path = self._path(key, ".files")
        with self._lock(key):
            if not path.exists():
                with self._writing(path) as scratch:
                    (scratch / name).mkdir(parents=True)
                    fill(scratch / name)
        return path / name

    def tables(self, key: object, features: Features, batches: Callable[[], Iterable[pa.RecordBatch]]) -> Dataset:
        """A memory-mapped data set, written once."""
        path = self._path(key, ".arrow")
        if not path.exists():
            with self._lock(key):
                if not path.exists():
                    with (
                        self._writing(path) as scratch,
                        pa.ipc.new_stream(str(scratch), features.arrow_schema) as writer,
                    ):
                        for batch in batches():
                            writer.write(batch)
        return Dataset.from_file(str(path))

    def rows(
        self, key: object, features: Features, rows: Callable[[Counter[str]], Iterable[Row]]
    ) -> tuple[Dataset, dict[str, int]]:
        """Like `tables`, from single rows. `rows` may count what it drops; the counts are kept with the data."""

        def batches() -> Iterator[pa.RecordBatch]:
            counts: Counter[str] = Counter()
            schema = features.arrow_schema
            for batch in _batches(rows(counts)):
                yield pa.RecordBatch.from_pylist(batch, schema)
            self.remember(key, counts)

        return self.tables(key, features, batches), self.recall(key) or {}
