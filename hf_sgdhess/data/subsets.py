"""Held-out rows and `max_*_samples`. No choice here depends on the training seed."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import IO

import numpy as np
from datasets import IterableDataset

from hf_sgdhess.data.storage import Row, Rows, Split, digest
from hf_sgdhess.errors import UsageError, explained

# A stream cannot be sampled as a whole, so samples come from this many rows at its start.
STREAM_POOL = 10_000
STREAM_SAMPLE = 256  # the rows by which a stream is checked and recognised


def spread(total: int, count: int) -> np.ndarray:
    """Pick a random row from each of `count` equal ranges. That is fair to both sorted and alternating classes."""
    edges = np.arange(count + 1, dtype=np.int64) * total // count
    # RandomState, because its numbers are the same in every NumPy version.
    return edges[:-1] + (np.random.RandomState(0).random_sample(count) * np.diff(edges)).astype(np.int64)


def filtered(stream: IterableDataset, test: Callable[[Row], bool]) -> IterableDataset:
    """Like `filter`, which in datasets 4.0 fails on a stream that knows its features."""
    return stream.map(partial(_passing, test), batched=True, batch_size=1, features=stream.features)


def _passing(test: Callable[[Row], bool], batch: dict[str, list]) -> dict[str, list]:
    return batch if test({name: values[0] for name, values in batch.items()}) else {name: [] for name in batch}


def iterate(rows: Rows) -> Iterator[Row]:
    if isinstance(rows, IterableDataset):
        with explained("The stream could not be read", "Check the data, and repeat the command."):
            yield from rows
    else:
        for table in rows.with_format("arrow").iter(256):
            yield from table.to_pylist()


def on_disk(part: Split, first: int | None = None) -> Split:
    """A stream's first rows, or all of them, as a Dataset. Any other split is returned as it is."""
    if not part.is_stream:
        return part
    return part.stored(["first", first], part.rows.features, lambda: islice(iterate(part.rows), first))


def without(part: Split, indices: list[int] | np.ndarray, why: object) -> Split:
    kept = np.delete(np.arange(len(part.rows)), indices) if len(indices) else None
    return part if kept is None else part.with_rows(why, part.rows.select(kept))


def hold_out(part: Split, amount: float) -> tuple[Split, Split]:
    """Divide into training and validation rows, both in their first order."""
    pool = on_disk(part, max(STREAM_POOL, 2 * int(amount)))
    total = len(pool.rows)
    count = int(amount) if amount >= 1 else max(1, round(amount * total))
    if count >= total:
        raise UsageError(
            f"{part.name} has {total} usable examples, too few to hold {count} out for validation. "
            "Lower --train_val_split (0 holds out none), or pass --validation_file."
        )
    held = spread(total, count)
    validation = pool.with_rows(["held out", count], pool.rows.select(held))
    if not part.is_stream:
        return without(part, held, ["kept", count]), validation
    # By content: positions change when a stream's shards are shuffled or shared among workers.
    kept = filtered(part.rows, partial(_is_kept, frozenset(_key(_cells(row)) for row in iterate(validation.rows))))
    return part.with_rows(["kept", count], kept), validation


def fingerprints(part: Split) -> tuple[str, np.ndarray]:
    """Return a digest of the rows, wherever their files lie, and a key for each row that its copies share.

    A stream is known by its start and its version.
    """
    sample = on_disk(part, STREAM_SAMPLE)
    version = part.stream.version if part.is_stream else None

    def identities(keys: IO[bytes]) -> Iterator[str]:
        for cells in map(_cells, iterate(sample.rows)):
            keys.write(_key(cells))
            yield digest(cells.values())

    with part.cache.entry([sample.key, "fingerprints"]) as folder:
        if not (folder / "content").exists():
            with (folder / "keys").open("wb") as keys:
                (folder / "content").write_text(digest(chain([version], identities(keys))))
        return (folder / "content").read_text(), np.fromfile(folder / "keys", "<u8")


def _cells(row: Row) -> Row:
    return {
        name: cell["bytes"] or _file(cell["path"]) if isinstance(cell, dict) else cell for name, cell in row.items()
    }


def _key(cells: Row) -> bytes:
    """An image is the same under any label, and a pair in either direction."""
    content = [cells["image"]] if "image" in cells else sorted([cells["source"], cells["target"]])
    return bytes.fromhex(digest(content))[:8]


def _file(path: str | None) -> bytes | str | None:
    return Path(path).read_bytes() if path and Path(path).is_file() else path


def _is_kept(held: frozenset[bytes], row: Row) -> bool:
    return _key(_cells(row)) not in held


def limited(part: Split, limit: int | None, *, spread_out: bool = False) -> Split:
    """At most `limit` rows: the first ones, or ones from all over the split."""
    if limit is None:
        return part
    part = on_disk(part, max(limit, STREAM_POOL) if spread_out else limit)
    if limit >= len(part.rows):
        return part
    return part.with_rows(limit, part.rows.select(spread(len(part.rows), limit) if spread_out else range(limit)))
