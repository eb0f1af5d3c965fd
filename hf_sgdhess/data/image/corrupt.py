"""Finds images that cannot be decoded before training starts, and remembers the answer."""

import logging
import os
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain

import numpy as np
from datasets import Dataset, IterableDataset
from datasets.utils import tqdm

from hf_sgdhess.data.cache import Cache, Row
from hf_sgdhess.data.image.pixels import decode_or_explain
from hf_sgdhess.data.part import Part
from hf_sgdhess.data.subsets import select
from hf_sgdhess.errors import UsageError

logger = logging.getLogger(__name__)

_CHUNK = 128
_MAX_THREADS = 16
_NAMED = 5


def _fault(record: Row | None, fallback_name: str) -> str | None:
    cause = decode_or_explain(record, draft=True)
    return f"{(record or {}).get('path') or fallback_name} ({cause})" if isinstance(cause, str) else None


def _find(rows: Dataset) -> list[tuple[int, str]]:
    tables = rows.with_format("arrow")

    def check(start: int) -> list[tuple[int, str]]:
        records = enumerate(tables[start : start + _CHUNK]["image"].to_pylist(), start)
        return [(index, fault) for index, record in records if (fault := _fault(record, f"image {index + 1}"))]

    starts = range(0, len(rows), _CHUNK)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # Pillow decodes without the GIL. Its size warning would only precede our own message.
    with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(min(cores, _MAX_THREADS)) as pool:
        chunks = tqdm(pool.map(check, starts), "Checking images", len(starts), leave=False, delay=2, unit_scale=_CHUNK)
        return list(chain.from_iterable(chunks))


def _is_sound(where: str, row: Row) -> bool:
    if fault := _fault(row["image"], "an image"):
        logger.warning(f"{where}: skipped {fault}.")
    return fault is None


def without_corrupt(part: Part, skip: bool, cache: Cache, counts: dict[str, int]) -> Part:
    """Stop at corrupt images or, with `skip`, drop and count them. A stream can be checked only as it is read."""
    if isinstance(part.rows, IterableDataset):
        return Part(part.name, part.key, part.rows.filter(partial(_is_sound, part.name))) if skip else part
    corrupt = cache.value([part.key, "corrupt"], lambda: _find(part.rows))
    if not corrupt:
        return part
    named = "; ".join(fault for _, fault in corrupt[:_NAMED]) + ("; ..." if len(corrupt) > _NAMED else "")
    problem = f"{part.name}: {len(corrupt)} of {len(part.rows)} images cannot be decoded: {named}."
    if not skip:
        raise UsageError(f"{problem} Replace them, or pass --skip_corrupt_images.")
    logger.warning(f"{problem} They are skipped.")
    counts["skipped_corrupt_images"] += len(corrupt)
    return select(part, np.delete(np.arange(len(part.rows)), [index for index, _ in corrupt]), "sound")
