"""Decodes every image once before training, to find the corrupt ones and the bit depth of the others."""

import logging
import os
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from datasets import Dataset, IterableDataset
from tqdm.auto import tqdm

from hf_sgdhess.data.cache import Cache, Row
from hf_sgdhess.data.image.pixels import decode_or_explain
from hf_sgdhess.data.raw_split import RawSplit
from hf_sgdhess.data.subsets import on_disk, select
from hf_sgdhess.errors import UsageError

logger = logging.getLogger(__name__)

_CHUNK = 128
_MAX_THREADS = 16
_NAMED = 5
_STREAM_SAMPLE = 256


def _finding(record: Row | None, fallback_name: str) -> str | int:
    """What is wrong with an image, or else the bits that it needs."""
    found = decode_or_explain(record, draft=True)
    return f"{(record or {}).get('path') or fallback_name} ({found})" if isinstance(found, str) else found.bits


def _run_checks(rows: Dataset) -> dict[str, Any]:
    tables = rows.with_format("arrow")

    def check(start: int) -> list[tuple[int, str | int]]:
        records = enumerate(tables[start : start + _CHUNK]["image"].to_pylist(), start)
        return [(index, found) for index, record in records if (found := _finding(record, f"image {index + 1}"))]

    starts = range(0, len(rows), _CHUNK)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # Pillow decodes without the GIL. Its size warning would only precede our own message.
    with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(min(cores, _MAX_THREADS)) as pool:
        bar = {"leave": False, "delay": 2, "unit_scale": _CHUNK, "disable": None}
        findings = list(chain.from_iterable(tqdm(pool.map(check, starts), "Checking images", len(starts), **bar)))
    return {
        "corrupt": [(index, found) for index, found in findings if isinstance(found, str)],
        "bits": max((found for _, found in findings if isinstance(found, int)), default=0),
    }


def _examined(part: RawSplit, cache: Cache) -> dict[str, Any]:
    return dict(cache.value([part.key, "examined"], lambda: _run_checks(part.rows)))


def bits_needed(part: RawSplit, cache: Cache) -> int:
    """Return the bits that the brightest sample above 8 bits needs, or 0. A stream is judged by its start."""
    return int(_examined(on_disk(part, cache, _STREAM_SAMPLE), cache)["bits"])


def _is_sound(where: str, row: Row) -> bool:
    if isinstance(found := _finding(row["image"], "an image"), str):
        logger.warning(f"{where}: skipped {found}.")
    return not isinstance(found, str)


def without_corrupt(part: RawSplit, skip: bool, cache: Cache, counts: dict[str, int]) -> RawSplit:
    """Stop at corrupt images or, with `skip`, drop and count them. A stream can be checked only as it is read."""
    if isinstance(part.rows, IterableDataset):
        return RawSplit(part.name, part.key, part.rows.filter(partial(_is_sound, part.name))) if skip else part
    return _sound(part, _examined(part, cache)["corrupt"], skip, counts)


def examined_paths(paths: list[Path], skip: bool) -> tuple[Dataset, int | None]:
    """Files as rows, without a cache, and the bits that they need."""
    try:
        rows = Dataset.from_dict({"image": [{"bytes": None, "path": str(path)} for path in paths]})
    except UnicodeEncodeError as error:
        raise UsageError(f"The name {os.fsencode(error.object)!r} is not valid UTF-8. Rename it.") from None
    found = _run_checks(rows)
    return _sound(RawSplit("The files given", None, rows), found["corrupt"], skip, Counter()).rows, found[
        "bits"
    ] or None


def _sound(part: RawSplit, corrupt: list[tuple[int, str]], skip: bool, counts: dict[str, int]) -> RawSplit:
    if not corrupt:
        return part
    named = "; ".join(fault for _, fault in corrupt[:_NAMED]) + ("; ..." if len(corrupt) > _NAMED else "")
    problem = f"{part.name}: {len(corrupt)} of {len(part.rows)} images cannot be decoded: {named}."
    if not skip:
        raise UsageError(f"{problem} Replace them, or pass --skip_corrupt_images.")
    logger.warning(f"{problem} They are skipped.")
    counts["skipped_corrupt_images"] += len(corrupt)
    return select(part, np.delete(np.arange(len(part.rows)), [index for index, _ in corrupt]), "sound")
