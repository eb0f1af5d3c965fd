"""Local parquet files, copied to Arrow or streamed."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from datasets import Features, Image, IterableDataset

from hf_sgdhess.data.cache import Cache, Row, file_key
from hf_sgdhess.data.raw_split import RawSplit
from hf_sgdhess.errors import UsageError


def is_parquet(path: Path) -> bool:
    return path.suffix.lower() in (".parquet", ".pq")


def undecoded(features: Features) -> Features:
    return Features({name: Image(decode=False) if isinstance(kind, Image) else kind for name, kind in features.items()})


@contextmanager
def _open(path: Path) -> Iterator[pq.ParquetFile]:
    try:
        # Without a buffer size, a whole row group is read at once.
        with pq.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False) as file:
            yield file
    except (pa.ArrowException, OSError) as error:
        raise UsageError(
            f"{path} is not a readable parquet file ({error}). Copy it again; in a git clone, run `git lfs pull`."
        ) from None


def _features(path: Path) -> Features:
    with _open(path) as file:
        try:
            return undecoded(Features.from_arrow_schema(file.schema_arrow))
        except (ValueError, TypeError) as error:
            raise UsageError(f"{path} has a column of an unsupported type ({error}). Save it without that.") from None


def _batches(paths: list[Path], schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    for path in paths:
        with _open(path) as file:
            for batch in file.iter_batches(64, columns=schema.names, use_threads=False):
                yield batch.select(schema.names).cast(schema)


def _rows(paths: list[Path], schema: pa.Schema) -> Iterator[Row]:
    for batch in _batches(paths, schema):
        yield from batch.to_pylist()


def _column(paths: list[Path], schema: pa.Schema, name: str) -> Iterator[Any]:
    return (row[name] for row in _rows(paths, pa.schema([schema.field(name)])))


def open_parquet(paths: list[Path], cache: Cache, streaming: bool) -> RawSplit:
    key = ["parquet", [file_key(path) for path in paths]]
    features = _features(paths[0])
    for path in paths[1:]:
        if _features(path) != features:
            raise UsageError(f"{paths[0]} and {path} differ in their columns or classes. One split needs one schema.")
    name = str(paths[0]) if len(paths) == 1 else f"{paths[0]} to {paths[-1].name}"
    schema = features.arrow_schema
    if streaming:
        rows = IterableDataset.from_generator(_rows, features, {"paths": paths, "schema": schema})
        size = sum(pq.read_metadata(path).num_rows for path in paths)
        return RawSplit(name, key, rows, declared_size=size, read_column=partial(_column, paths, schema))
    return RawSplit(name, key, cache.tables(key, features, lambda: _batches(paths, schema)))
