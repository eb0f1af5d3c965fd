"""Walks folders of images."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

from PIL.Image import OPEN, registered_extensions

from hf_sgdhess.data.layout import entries

# Pillow knows these by name, but they are documents, videos or scientific data that may lie beside the images.
_NOT_PICTURES = {"BUFR", "EPS", "GRIB", "HDF5", "MPEG", "WMF"}


@cache
def _suffixes() -> frozenset[str]:
    readable = {suffix for suffix, kind in registered_extensions().items() if kind in OPEN.keys() - _NOT_PICTURES}
    # Phone photos count even where Pillow cannot read them, so that they are reported and not passed over.
    return frozenset(readable | {".heic", ".heif", ".avif", ".webp", ".jxl"})


def is_image(path: Path) -> bool:
    return path.suffix.lower() in _suffixes()


def images_under(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Yield the images in a fixed order. Links are followed, but not in a circle."""
    if (real := folder.resolve()) in above:
        return
    for path in entries(folder):
        if path.is_dir():
            yield from images_under(path, (*above, real))
        elif is_image(path):
            yield path


def has_images(folder: Path) -> bool:
    return next(images_under(folder), None) is not None


def subfolders(folder: Path) -> list[Path]:
    return [path for path in entries(folder) if path.is_dir() and has_images(path)]


def loose_images(folder: Path) -> list[Path]:
    return [path for path in entries(folder) if is_image(path) and not path.is_dir()]


def innermost_folder(folder: Path) -> Path:
    """Skip folders that hold only one folder of folders, as in train/images/cat or an unpacked archive."""
    while len(inner := subfolders(folder)) == 1 and subfolders(inner[0]) and not loose_images(inner[0]):
        folder = inner[0]
    return folder
