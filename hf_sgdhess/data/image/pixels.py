"""From an image record to upright RGB pixels."""

import io
import re
import sys
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from hf_sgdhess.errors import UsageError, explained, listed

MAX_PIXELS = 120_000_000
CORRUPT = "that cannot be decoded"  # the reason in an account

_DEEP_COLOUR = re.compile(r"(RGB[AX]?);16([BLN])")

# Complaints about EXIF blocks. Not catch_warnings around each image: that makes all other warnings repeat.
warnings.filterwarnings("ignore", category=UserWarning, module=r"PIL\.TiffImagePlugin")


def _with_low_bytes(image: Any, source: Any) -> np.ndarray | None:
    """The samples of a 16-bit colour image that is not yet loaded. Pillow keeps only their high bytes."""
    if not (tiles := image.tile) or not (layout := _DEEP_COLOUR.search(str(tiles[0].args))):
        return None
    is_big_endian = layout[2] == "B" or (layout[2] == "N" and sys.byteorder == "big")
    swapped = f"{layout[1]};16{'L' if is_big_endian else 'B'}"
    with Image.open(source()) as low:  # told the other byte order, it gives the low ones
        low.tile = [x._replace(args=(swapped, *x.args[1:]) if isinstance(x.args, tuple) else swapped) for x in low.tile]
        return (np.asarray(_upright(image)).astype(np.uint16) << 8 | np.asarray(_upright(low)))[..., :3]


def _upright(image: Image.Image) -> Image.Image:
    image.load()
    with suppress(Exception):  # Pillow raises many types for a damaged EXIF block
        ImageOps.exif_transpose(image, in_place=True)
    return image


def _from_values(values: np.ndarray, brightest: float) -> Image.Image:
    """Pillow would clip them at 255, which turns a 16-bit image white."""
    scaled = np.nan_to_num(values.astype(np.float32)) / np.float32(brightest / 255)
    return Image.fromarray(scaled.round().clip(0, 255).astype(np.uint8)).convert("RGB")


def _to_rgb(image: Image.Image) -> Image.Image:
    if image.mode == "F":
        values = np.asarray(image)
        largest = np.nan_to_num(values).max()
        return _from_values(values, 1 if largest <= 1 else 255 if largest <= 255 else 65535)
    if image.has_transparency_data:
        # The colour under a transparent pixel is arbitrary; viewers show white.
        return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA")).convert("RGB")
    return image if image.mode == "RGB" else image.convert("RGB")


def decoded(record: Mapping[str, Any] | None, bits: int | None = None, side: int = 0) -> tuple[Image.Image, int]:
    """The image, and the bits that its brightest sample needs if it is stored in more than 8."""
    if not record or not (record.get("bytes") or record.get("path")):
        raise ValueError("it is empty")

    def source() -> Any:
        return io.BytesIO(record["bytes"]) if record.get("bytes") else record["path"]

    too_large = f"it is over the limit of {MAX_PIXELS:,} pixels"
    try:
        file = Image.open(source())
    except (Image.DecompressionBombError, UnidentifiedImageError) as error:
        unknown = "it is damaged, or not in a format that Pillow reads"
        raise ValueError(unknown if isinstance(error, UnidentifiedImageError) else too_large) from None
    with file:
        if file.width * file.height > MAX_PIXELS:
            raise ValueError(too_large)
        file.draft(None, (side, side) if side else None)
        values = np.asarray(_upright(file)) if file.mode.startswith("I") else _with_low_bytes(file, source)
        if values is None:
            return _to_rgb(_upright(file)), 0
        needed = min(max(int(values.max()).bit_length(), 8), 16)
        usual = 8 if file.mode == "I" and needed == 8 else 16
        return _from_values(values, 2 ** (bits or usual) - 1), needed


def decode_image(record: Mapping[str, Any], bits: int | None = None, side: int = 0) -> Image.Image:
    """Decode a record to RGB. 16-bit samples are scaled from `bits`, and a JPEG may be shrunk down to `side`."""
    name = (record or {}).get("path") or "An image"
    with explained(f"{name} cannot be decoded", "Replace it, or pass --skip_corrupt_images."):
        return decoded(record, bits, side)[0]


def finding(record: Mapping[str, Any] | None, fallback_name: str) -> str | int:
    """Return what is wrong with an image, or else the bits that it needs."""
    try:
        return decoded(record, side=1)[1]
    except Exception as error:  # each of Pillow's decoders has its own
        return f"{(record or {}).get('path') or fallback_name} ({error})"


def corrupt_images(where: str, findings: list[str], total: int) -> UsageError:
    return UsageError(
        f"{where}: {len(findings)} of {total} images cannot be decoded: {listed(findings, most=5)}. "
        "Replace them, or pass --skip_corrupt_images."
    )
