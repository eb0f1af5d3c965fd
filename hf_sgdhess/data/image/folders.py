"""Local image data: class folders, with or without split folders, and parquet files."""

import hashlib
import logging
import os
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

from datasets import Features, Image, Value
from PIL.Image import OPEN, registered_extensions

from hf_sgdhess.data.arguments import ImageDataArguments
from hf_sgdhess.data.cache import Cache
from hf_sgdhess.data.layout import data_folder, entries, files_by_split, require_shards, split_folders
from hf_sgdhess.data.parquet import is_parquet, open_parquet
from hf_sgdhess.data.part import Opener, Part
from hf_sgdhess.errors import UsageError

logger = logging.getLogger(__name__)

# Pillow knows these by name, but they are documents, videos or scientific data that may lie beside the images.
_NOT_PICTURES = {"BUFR", "EPS", "GRIB", "HDF5", "MPEG", "WMF"}


@cache
def _suffixes() -> frozenset[str]:
    readable = {suffix for suffix, kind in registered_extensions().items() if kind in OPEN.keys() - _NOT_PICTURES}
    # Phone photos count even where Pillow cannot read them, so that they are reported and not passed over.
    return frozenset(readable | {".heic", ".heif", ".avif", ".webp", ".jxl"})


def _is_image(path: Path) -> bool:
    return path.suffix.lower() in _suffixes()


def _images(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """All images under a folder, in a fixed order. Links are followed, but not in a circle."""
    if (real := folder.resolve()) in above:
        return
    for path in entries(folder):
        if path.is_dir():
            yield from _images(path, (*above, real))
        elif _is_image(path):
            yield path


def _has_images(folder: Path) -> bool:
    return next(_images(folder), None) is not None


def _class_folders(folder: Path) -> list[Path]:
    return [path for path in entries(folder) if path.is_dir() and _has_images(path)]


def _labelled(folder: Path) -> Iterator[tuple[Path, str | None]]:
    classes = _class_folders(folder)
    if not classes:
        yield from ((path, None) for path in _images(folder))
    for subfolder in classes:
        yield from ((path, subfolder.name) for path in _images(subfolder))


def _listing_key(folder: Path) -> str:
    listing = hashlib.sha1()
    for path, _ in _labelled(folder):
        try:
            listing.update(str(path).encode())
            stat = path.stat()
        except UnicodeEncodeError:
            raise UsageError(f"The name of {os.fsencode(path)!r} is not valid UTF-8. Rename it.") from None
        except OSError:  # a broken link: the check for corrupt images names it
            continue
        listing.update(f"\0{stat.st_size} {stat.st_mtime_ns} {stat.st_ctime_ns}\0".encode())
    return listing.hexdigest()


class ImageFolders:
    def __init__(self, args: ImageDataArguments, cache: Cache) -> None:
        self.args, self.cache = args, cache

    def from_folder(self, folder: Path) -> dict[str, Opener]:
        config = [self.args.dataset_config_name]
        tables = files_by_split(
            data_folder(folder, config, lambda at: bool(files_by_split(at, is_parquet))), is_parquet
        )
        if tables:
            return {split: partial(self._parquet, split, paths) for split, paths in tables.items()}
        # Unpacking an archive often adds one folder around the data.
        while len(inner := _class_folders(folder)) == 1 and not split_folders(folder) and _class_folders(inner[0]):
            folder = inner[0]
        if not _has_images(folder):
            raise UsageError(f"{folder} has no images or parquet files. Expected CLASS/*.jpg or train/CLASS/*.jpg.")
        splits = {split: path for split, path in split_folders(folder).items() if _has_images(path)}
        others = [path for path in inner if path not in splits.values()]
        # "train" is also a vehicle: beside other classes, a folder of loose images is a class.
        if splits and (not others or any(map(_class_folders, splits.values()))):
            if others:
                logger.warning(f"{folder}: not used, as they name no split: {', '.join(p.name for p in others)}.")
            return {split: partial(self._folder, path) for split, path in splits.items()}
        return {"train" if inner else "test": partial(self._folder, folder)}

    def from_file(self, split: str, path: Path) -> Part:
        if not path.exists():
            raise UsageError(f"--{split}_file {path} does not exist. Check the path.")
        if path.is_dir():
            tables = [file for file in entries(path) if is_parquet(file)]
            return self._parquet(split, tables) if tables else self._folder(path)
        if not is_parquet(path):
            raise UsageError(f"--{split}_file {path} must be a parquet file or a folder of images. Unpack any archive.")
        return self._parquet(split, [path])

    def _parquet(self, split: str, paths: list[Path]) -> Part:
        require_shards(split, paths)
        return open_parquet(paths, self.cache, self.args.streaming)

    def _folder(self, folder: Path) -> Part:
        folder = folder.absolute()
        if not _has_images(folder):
            raise UsageError(f"{folder} has no images. Expected one folder for each class, as in cat/1.jpg.")
        loose = [path for path in entries(folder) if _is_image(path) and not path.is_dir()]
        if loose and _class_folders(folder):
            logger.warning(
                f"{folder}: {len(loose)} images outside any class folder are not used, such as {loose[0].name}."
            )
        # Named as the flags say, so that a recipe written for a hub data set's columns reads folders too.
        image, label = self.args.image_column_name or "image", self.args.label_column_name or "label"
        key = ["folder", _listing_key(folder), image, label]
        rows, _ = self.cache.rows(
            key,
            Features({image: Image(decode=False), label: Value("string")}),
            lambda _: ({image: {"bytes": None, "path": str(path)}, label: name} for path, name in _labelled(folder)),
        )
        return Part(str(folder), key, rows)
