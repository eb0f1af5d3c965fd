"""Held-out rows and `max_*_samples`. No choice here depends on the training seed."""

import hashlib
from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np
from datasets import Dataset, IterableDataset

from hf_sgdhess.data.cache import Cache, Row
from hf_sgdhess.data.hub.access import explained
from hf_sgdhess.data.raw_split import RawSplit
from hf_sgdhess.errors import UsageError

# A stream cannot be sampled as a whole, so samples come from this many rows at its start.
STREAM_POOL = 10_000
_STREAM_SHARDS = 64


def spread(total: int, count: int) -> np.ndarray:
    """Pick a random row from each of `count` equal ranges. That is fair to both sorted and alternating classes."""
    edges = np.arange(count + 1, dtype=np.int64) * total // count
    # RandomState, because its numbers are the same in every NumPy version.
    return edges[:-1] + (np.random.RandomState(0).random_sample(count) * np.diff(edges)).astype(np.int64)


def iterate(rows: Dataset | IterableDataset) -> Iterator[Row]:
    if isinstance(rows, IterableDataset):
        yield from rows
    else:
        for table in rows.with_format("arrow").iter(256):
            yield from table.to_pylist()


def head(part: RawSplit, count: int | None) -> Iterator[Row]:
    with explained(part.name):
        yield from islice(part.rows, count)


def on_disk(part: RawSplit, cache: Cache, first: int | None = None) -> RawSplit:
    """A stream's first rows, or all of them, as a Dataset."""
    if isinstance(part.rows, Dataset):
        return part
    key = [part.key, "first", first]
    return RawSplit(part.name, key, cache.rows(key, part.rows.features, lambda _: head(part, first))[0])


def select(part: RawSplit, indices: np.ndarray, why: object) -> RawSplit:
    return RawSplit(part.name, [part.key, why], part.rows.select(indices))


def _identity(row: Row) -> bytes:
    values = [value["bytes"] or value["path"] if isinstance(value, dict) else value for value in row.values()]
    return hashlib.sha1(b"\0".join(v if isinstance(v, bytes) else str(v).encode() for v in values)).digest()


def _is_kept(held: frozenset[bytes], row: Row) -> bool:
    return _identity(row) not in held


def hold_out(part: RawSplit, amount: float, cache: Cache) -> tuple[RawSplit, RawSplit]:
    """Divide into training and validation rows, both in their first order."""
    pool = on_disk(part, cache, max(STREAM_POOL, 2 * int(amount)))
    total = len(pool.rows)
    count = int(amount) if amount >= 1 else max(1, round(amount * total))
    if count >= total:
        raise UsageError(
            f"{part.name} has {total} usable examples, too few to hold {count} out for validation. "
            "Lower --train_val_split (0 holds out none), or pass --validation_file."
        )
    held = spread(total, count)
    validation = select(pool, held, ["held out", count])
    if pool is part:
        return select(part, np.delete(np.arange(total), held), ["kept", count]), validation
    # By content: positions change when a stream's shards are shuffled or shared among workers.
    kept = part.rows.filter(partial(_is_kept, frozenset(map(_identity, iterate(validation.rows)))))
    return RawSplit(part.name, [part.key, "kept", count], kept), validation


def first_rows(part: RawSplit, limit: int | None, cache: Cache) -> RawSplit:
    if limit is None:
        return part
    part = on_disk(part, cache, limit)
    return part if limit >= len(part.rows) else RawSplit(part.name, [part.key, limit], part.rows.select(range(limit)))


def spread_rows(part: RawSplit, limit: int | None, cache: Cache) -> RawSplit:
    if limit is None:
        return part
    part = on_disk(part, cache, max(limit, STREAM_POOL))
    return part if limit >= len(part.rows) else select(part, spread(len(part.rows), limit), ["spread", limit])


def deliver(part: RawSplit, split: str, streaming: bool, cache: Cache) -> Dataset | IterableDataset:
    """The split in the form that callers get: only `train` is ever a stream."""
    stream = streaming and split == "train"
    if stream and isinstance(part.rows, IterableDataset):
        if list(head(part, 1)):
            return part.rows
    elif len(rows := on_disk(part, cache).rows):
        return rows.to_iterable_dataset(min(_STREAM_SHARDS, len(rows))) if stream else rows
    raise UsageError(f"{part.name} has no usable examples for the {split} split. Check that it is the right data.")
