"""From an image record to upright RGB pixels."""

import io
import re
import sys
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, UnidentifiedImageError

from hf_sgdhess.errors import UsageError

MAX_PIXELS = 120_000_000

_DEEP_COLOUR = re.compile(r"(RGB[AX]?);16([BLN])")
_ORIENTATION_TAG = 0x0112
_TO_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}

# Complaints about EXIF blocks. Not catch_warnings around each image: that makes all other warnings repeat.
warnings.filterwarnings("ignore", category=UserWarning, module=r"PIL\.TiffImagePlugin")


def _turn(image: Image.Image) -> Image.Transpose | None:
    # Not ImageOps.exif_transpose: it writes the EXIF block back, which fails on many real photos.
    if image.info.keys().isdisjoint(("exif", "xmp", "Raw profile type exif")):
        return None
    try:
        return _TO_UPRIGHT.get(image.getexif().get(_ORIENTATION_TAG, 1))
    except Exception:  # Pillow raises many types for a damaged block
        return None


def _deep_values(file: Image.Image, source: Any, wants_colour: bool) -> np.ndarray | None:
    """The samples of an image that has more than 8 bits for each. Call it before the image is loaded."""
    if file.mode.startswith("I"):
        return np.asarray(file)
    tiles = getattr(file, "tile", None) or []
    if not wants_colour or not tiles or not (layout := _DEEP_COLOUR.fullmatch(_raw_mode(tiles[0].args))):
        return None
    # Pillow keeps only the high bytes of colour. Told the other byte order, it gives the low ones.
    is_big_endian = layout[2] == "B" or (layout[2] == "N" and sys.byteorder == "big")
    swapped = f"{layout[1]};16{'L' if is_big_endian else 'B'}"
    with Image.open(source()) as low:
        low.tile = [tile._replace(args=_with_raw_mode(tile.args, swapped)) for tile in low.tile]
        return (np.asarray(file).astype(np.uint16) << 8 | np.asarray(low))[..., :3]


def _raw_mode(args: Any) -> str:
    return str(args[0] if isinstance(args, tuple) and args else args)


def _with_raw_mode(args: Any, mode: str) -> Any:
    return (mode, *args[1:]) if isinstance(args, tuple) else mode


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


class Decoded(NamedTuple):
    image: Image.Image
    bits: int  # that its brightest sample needs; 0 if it is stored in 8


def decode_or_explain(record: Mapping[str, Any] | None, bits: int | None = None, draft: bool = False) -> Decoded | str:
    """The image, or why there is none. A draft still reads all of a JPEG, but at an eighth of its size."""
    if not record or not (record.get("bytes") or record.get("path")):
        return "it is empty"
    too_large = f"it is over the limit of {MAX_PIXELS:,} pixels"

    def source() -> Any:
        return io.BytesIO(record["bytes"]) if record.get("bytes") else record["path"]

    try:
        with Image.open(source()) as file:
            if file.width * file.height > MAX_PIXELS:
                return too_large
            if draft:
                file.draft(None, (1, 1))
            values = _deep_values(file, source, wants_colour=draft or bits not in (None, 16))
            file.load()
            needed = 0 if values is None else min(max(int(values.max()).bit_length(), 8), 16)
            usual = 8 if file.mode == "I" and needed == 8 else 16
            image = _to_rgb(file) if values is None else _from_values(values, 2 ** (bits or usual) - 1)
            return Decoded(image if (turn := _turn(file)) is None else image.transpose(turn), needed)
    except Image.DecompressionBombError:
        return too_large
    except UnidentifiedImageError:
        return "it is damaged, or not in a format that Pillow reads"
    except Exception as error:  # each of Pillow's decoders has its own
        return getattr(error, "strerror", None) or str(error) or type(error).__name__


def decode_image(record: Mapping[str, Any], bits: int | None = None) -> Image.Image:
    """Decode a `{"bytes", "path"}` record of any mode to RGB, turned upright. 16-bit samples are scaled from `bits`."""
    decoded = decode_or_explain(record, bits)
    if isinstance(decoded, str):
        name = (record or {}).get("path") or "An image"
        raise UsageError(f"{name} cannot be decoded: {decoded}. Replace it, or pass --skip_corrupt_images.")
    return decoded.image
