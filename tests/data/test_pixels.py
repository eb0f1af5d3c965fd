import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from hf_sgdhess.data.image.pixels import decode_image
from hf_sgdhess.errors import UsageError
from tests.data.samples import encoded


def decoded(data):
    return decode_image({"bytes": data, "path": "photo.img"})


@pytest.mark.parametrize(
    ("mode", "colour", "format", "expected"),
    [
        ("RGB", (1, 2, 3), "BMP", (1, 2, 3)),
        ("1", 1, "PNG", (255, 255, 255)),
        ("L", 90, "PNG", (90, 90, 90)),
        ("P", (10, 20, 30), "GIF", (10, 20, 30)),
        ("RGBA", (10, 20, 30, 255), "PNG", (10, 20, 30)),
        ("RGBA", (10, 20, 30, 0), "PNG", (255, 255, 255)),
        ("LA", (0, 51), "PNG", (204, 204, 204)),
        ("CMYK", (255, 0, 0, 0), "TIFF", (0, 255, 255)),
        ("I;16", 100 * 257, "PNG", (100, 100, 100)),
        ("I;16B", 100 * 257, "TIFF", (100, 100, 100)),
        ("I", 100 * 257, "TIFF", (100, 100, 100)),
        ("F", 0.2, "TIFF", (51, 51, 51)),
    ],
)
def test_modes(tmp_path, mode, colour, format, expected):
    data = encoded(Image.new(mode, (3, 2), colour), format)
    (tmp_path / "image").write_bytes(data)
    for image in (decoded(data), decode_image({"bytes": None, "path": str(tmp_path / "image")})):
        assert image.mode == "RGB"
        np.testing.assert_array_equal(np.asarray(image), np.full((2, 3, 3), expected))


def test_a_transparent_palette_entry_is_white():
    assert decoded(encoded(Image.new("P", (1, 1), (9, 9, 9)), transparency=0)).getpixel((0, 0)) == (255, 255, 255)


STORED = np.array([[1, 2, 3], [4, 5, 6]], np.uint8)
UPRIGHT = {
    1: STORED,
    2: STORED[:, ::-1],
    3: STORED[::-1, ::-1],
    4: STORED[::-1],
    5: STORED.T,
    6: np.rot90(STORED, -1),
    7: STORED[::-1, ::-1].T,
    8: np.rot90(STORED),
}


@pytest.mark.parametrize("format", ["PNG", "TIFF"])
@pytest.mark.parametrize("orientation", UPRIGHT)
def test_exif_orientation(orientation, format):
    exif = Image.Exif()
    exif[0x0112] = orientation
    image = decoded(encoded(Image.fromarray(STORED), format, exif=exif))
    np.testing.assert_array_equal(np.asarray(image)[..., 0], UPRIGHT[orientation])


@pytest.mark.filterwarnings("ignore:Corrupt EXIF")
@pytest.mark.parametrize("format", ["JPEG", "PNG"])
@pytest.mark.parametrize("block", [b"Exif\0\0nonsense", b"Exif\0\0II*\0\x08\0\0\0\xff\xff\x12"])
def test_bad_exif_is_ignored(block, format):
    assert decoded(encoded(Image.new("RGB", (3, 2)), format, exif=block)).size == (3, 2)


def test_decoding_is_silent_and_does_not_make_other_warnings_repeat():
    # In a process of its own, as pytest replaces the warning filters.
    data = encoded(Image.new("RGB", (3, 2)), "JPEG", exif=b"Exif\0\0II*\0\x08\0\0\0\xff\xff\x12")
    code = (
        "import warnings; from hf_sgdhess.data.image.pixels import decode_image\n"
        f"for _ in range(3): decode_image(dict(bytes={data!r})); warnings.warn('other')"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("Warning:"), done.stderr.count("Warning: other")) == (0, 1, 1)


@pytest.mark.filterwarnings("ignore::PIL.Image.DecompressionBombWarning")
@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"<html>", "damaged"),
        (encoded(Image.effect_noise((64, 64), 50), "JPEG")[:900], "truncated"),
        (b"P5 12000 11000 255 ", "limit of 120,000,000 pixels"),
        (b"P5 90000 90000 255 ", "limit of 120,000,000 pixels"),
    ],
    ids=["no image", "cut off", "large", "huge"],
)
def test_unreadable_images_are_named(data, cause):
    with pytest.raises(UsageError, match=rf"photo\.img cannot be decoded: .*{cause}"):
        decoded(data)
