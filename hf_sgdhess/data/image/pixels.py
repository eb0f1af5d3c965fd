"""From an image record to upright RGB pixels."""

import io
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from PIL import Image, UnidentifiedImageError

from hf_sgdhess.errors import UsageError

MAX_PIXELS = 120_000_000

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


def _to_rgb(image: Image.Image) -> Image.Image:
    if image.mode.startswith(("I", "F")):
        # Pillow would clip these at 255, which turns a 16-bit image white.
        values: np.ndarray = np.nan_to_num(np.asarray(image, dtype=np.float32))
        if image.mode.startswith("I;16") or values.max() > 255:
            values = values / 257
        elif image.mode == "F" and values.max() <= 1:
            values = values * 255
        return Image.fromarray(values.round().clip(0, 255).astype(np.uint8)).convert("RGB")
    if image.has_transparency_data:
        # The colour under a transparent pixel is arbitrary; viewers show white.
        return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA")).convert("RGB")
    return image if image.mode == "RGB" else image.convert("RGB")


def decode_or_explain(record: Mapping[str, Any] | None, draft: bool = False) -> Image.Image | str:
    """The image, or why there is none. A draft still reads all of a JPEG, but at an eighth of its size."""
    if not record or not (record.get("bytes") or record.get("path")):
        return "it is empty"
    too_large = f"it is over the limit of {MAX_PIXELS:,} pixels"
    try:
        source = io.BytesIO(record["bytes"]) if record.get("bytes") else record["path"]
        with Image.open(source) as file:
            if file.width * file.height > MAX_PIXELS:
                return too_large
            if draft:
                file.draft(None, (1, 1))
            file.load()
            turn = _turn(file)
            image = _to_rgb(file)
            return image if turn is None else image.transpose(turn)
    except Image.DecompressionBombError:
        return too_large
    except UnidentifiedImageError:
        return "it is damaged, or not in a format that Pillow reads"
    except Exception as error:  # each of Pillow's decoders has its own
        return getattr(error, "strerror", None) or str(error) or type(error).__name__


def decode_image(record: Mapping[str, Any]) -> Image.Image:
    """Decode a `{"bytes", "path"}` record of any mode to RGB, turned upright."""
    image = decode_or_explain(record)
    if isinstance(image, str):
        name = (record or {}).get("path") or "An image"
        raise UsageError(f"{name} cannot be decoded: {image}. Replace it, or pass --skip_corrupt_images.")
    return image
