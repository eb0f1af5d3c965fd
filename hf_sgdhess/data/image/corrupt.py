"""Decodes every image once before training, to find the corrupt ones and the bit depth of the others."""

import logging
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain
from typing import Any

from datasets import Dataset
from tqdm.auto import tqdm

from hf_sgdhess.data.image.pixels import CORRUPT, corrupt_images, finding
from hf_sgdhess.data.sources import LoadedData
from hf_sgdhess.data.storage import Row, Split
from hf_sgdhess.data.subsets import STREAM_SAMPLE, filtered, on_disk, without

logger = logging.getLogger(__name__)

_CHUNK = 128


def examined(part: Split) -> dict[str, Any]:
    """The `corrupt` rows, and the `bits` of the brightest sample above 8 bits. A stream is judged by its start."""
    part = on_disk(part, STREAM_SAMPLE)
    return dict(part.value("examined", lambda: _examine(part.rows.with_format("arrow"))))


def _examine(rows: Dataset) -> dict[str, Any]:
    def check(start: int) -> list[tuple[int, str | int]]:
        records = enumerate(rows[start : start + _CHUNK]["image"], start)
        return [(index, finding(record.as_py(), f"image {index + 1}")) for index, record in records]

    starts, bar = range(0, len(rows), _CHUNK), {"leave": False, "delay": 2, "unit_scale": _CHUNK, "disable": None}
    # Pillow decodes without the GIL. Its size warning would only precede our own message.
    with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(8) as pool:
        findings = list(chain.from_iterable(tqdm(pool.map(check, starts), "Checking images", len(starts), **bar)))
    return {
        "corrupt": [(index, found) for index, found in findings if isinstance(found, str)],
        "bits": max((found for _, found in findings if isinstance(found, int)), default=0),
    }


def without_corrupt(part: Split, skip: bool, data: LoadedData) -> Split:
    """Stop at corrupt images or, with `skip`, drop and count them. A stream can be checked only as it is read."""
    if part.is_stream and skip:
        data.account.leave_out(None, "image", CORRUPT)
        return part.with_rows("sound", filtered(part.rows, partial(_is_sound, part.name)))
    if part.is_stream:
        return part
    corrupt = dict(examined(part)["corrupt"])
    if corrupt and not skip:
        raise corrupt_images(part.name, list(corrupt.values()), len(part.rows))
    data.account.leave_out(len(corrupt), "image", CORRUPT, corrupt.values())
    data.counts["skipped_corrupt_images"] += len(corrupt)
    return without(part, list(corrupt), "sound")


def _is_sound(where: str, row: Row) -> bool:
    if isinstance(found := finding(row["image"], "an image"), str):
        logger.warning(f"{where}: skipped {found}.")
    return not isinstance(found, str)
