"""Finds the image that a cell of a label file names."""

import posixpath
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path

from hf_sgdhess.data.image.tree import image_suffixes

_MOST_FOLDERS = 32


def has_image_suffix(cell: str) -> bool:
    return bool(_stem_and_suffix(cell)[1])


class ImageIndex:
    """The images under a folder, by the ends of their paths.

    A cell fits an image if it is the end of the image's path, or if that path is its end. So cat/1.jpg is named by 1,
    1.jpg, cat/1 and C:\\pets\\cat\\1.jpg, but not by dog/1.jpg.

    Args:
        folder: Where the paths start.
        images: Those under it.
        splits: The split of each image that lies in a split's folder.
    """

    def __init__(self, folder: Path, images: Iterable[Path], splits: Mapping[Path, str] | None = None) -> None:
        self._splits = splits or {}
        self._split_folders: set[str | None] = set()
        self._by_end: dict[str, list[Path]] = {}
        self._by_path: dict[str, list[Path]] = {}
        self.size = 0
        start = len(folder.parts)
        for image in images:
            stem = _stem_and_suffix("/".join(image.parts[start:]))[0]
            self._by_path.setdefault(stem, []).append(image)
            for end in _ends(stem):
                self._by_end.setdefault(end, []).append(image)
            self._split_folders.add(self._splits.get(image))
            self.size += 1

    def __contains__(self, cell: str) -> bool:
        return bool(self._by_stem(_stem_and_suffix(cell)[0]))

    def find(self, cell: str, split: str | None = None) -> list[Path]:
        """Return the images that fit. `split` is the row's, if it has one."""
        stem, suffix = _stem_and_suffix(cell)
        found = [image for image in self._by_stem(stem) if not suffix or image.suffix.lower() == suffix]
        if "/" in stem and len(found) == 1:
            return found
        # Each split's folder may number its images from 0. A row without a split then means the training image.
        if split is not None and split in self._split_folders:
            return [image for image in found if self._splits.get(image) == split]
        return [image for image in found if self._splits.get(image) == "train"] or found

    def _by_stem(self, stem: str) -> list[Path]:
        if found := self._by_path.get(stem) or self._by_end.get(stem):
            return found
        return next(filter(None, map(self._by_path.get, _ends(stem))), [])


def _stem_and_suffix(cell: str) -> tuple[str, str]:
    # macOS stores accented names decomposed.
    name = unicodedata.normalize("NFC", cell).replace("\\", "/").removeprefix("./")
    stem, suffix = posixpath.splitext(name)
    return (stem, suffix.lower()) if suffix.lower() in image_suffixes() else (name, "")


def _ends(stem: str) -> list[str]:
    """The path, and what is left after each of its folders."""
    parts = stem.rsplit("/", _MOST_FOLDERS)
    return ["/".join(parts[start:]) for start in range(len(parts))]
