"""Local image data: finds each split, and stores its rows."""

import hashlib
import os
from functools import cache, partial
from pathlib import Path

from datasets import ClassLabel, Features, Image, Value

from hf_sgdhess.data.arguments import ImageDataArguments
from hf_sgdhess.data.cache import Cache, file_key
from hf_sgdhess.data.image import binary
from hf_sgdhess.data.image.listing import Labels, Listing, listing_of
from hf_sgdhess.data.image.split_folders import Place, find_splits
from hf_sgdhess.data.image.tree import has_images, images_under, subfolders
from hf_sgdhess.data.layout import NoData, data_folder, entries, files_by_split, require_shards
from hf_sgdhess.data.parquet import is_parquet, open_parquet
from hf_sgdhess.data.raw_split import Opener, RawSplit
from hf_sgdhess.errors import UsageError


class ImageFolders:
    def __init__(self, args: ImageDataArguments, cache: Cache) -> None:
        self.args, self.cache = args, cache
        # Named as the flags say, so that a recipe written for a hub data set's columns reads folders too.
        self._image, self._label = args.image_column_name or "image", args.label_column_name or "label"

    def from_folder(self, folder: Path) -> dict[str, Opener]:
        folder, config = folder.absolute(), self.args.dataset_config_name
        for find, read in (
            (partial(files_by_split, wanted=is_parquet), self._parquet),
            (binary.files_by_split, self._binary),
        ):
            if found := find(data_folder(folder, [config], find)):
                return {split: partial(read, split, paths) for split, paths in found.items()}
        if not has_images(folder):
            raise NoData(f"{folder} has no images or parquet files. Expected CLASS/*.jpg or train/CLASS/*.jpg.")
        if places := find_splits(folder, config, certain=True):
            return self._openers(places)
        listing = listing_of(Place(folder), self.args)
        if not listing.files:
            find_splits(folder, config)  # raises if the folders may be splits after all
        parts = listing.by_split() or {"train" if listing.files or subfolders(folder) else "test": listing}
        return {split: partial(self._stored, folder, part) for split, part in parts.items()}

    def from_file(self, split: str, path: Path) -> RawSplit:
        if not path.exists():
            raise UsageError(f"--{split}_file {path} does not exist. Check the path.")
        if is_parquet(path) and not path.is_dir():
            return self._parquet(split, [path])
        if not path.is_dir():
            raise UsageError(f"--{split}_file {path} must be a parquet file, a folder of images or an archive of one.")
        if tables := [file for file in entries(path) if is_parquet(file)]:
            return self._parquet(split, tables)
        if not has_images(folder := path.absolute()):
            raise UsageError(f"{folder} has no images. Expected one folder for each class, as in cat/1.jpg.")
        if places := find_splits(folder, certain=True):
            if split not in places and len(places) > 1:
                raise UsageError(
                    f"{folder} holds the splits {', '.join(places)}. Name one of its folders as --{split}_file."
                )
            return self._openers(places)[split if split in places else next(iter(places))]()
        listing = listing_of(Place(folder), self.args)
        return self._stored(folder, listing.by_split().get(split, listing))

    def _openers(self, places: dict[str, Place]) -> dict[str, Opener]:
        @cache
        def training_names() -> set[str]:
            train = places["train"].folder if "train" in places else None
            images = [] if train is None else list(images_under(train))
            return {
                name for image in images for name in (image.name, image.stem, image.relative_to(train or "").as_posix())
            }

        def open_split(split: str) -> RawSplit:
            taken = set if split == "train" else training_names
            return self._stored(places[split].folder, listing_of(places[split], self.args, split, taken))

        return {split: partial(open_split, split) for split in places}

    def _parquet(self, split: str, paths: list[Path]) -> RawSplit:
        require_shards(split, paths)
        return open_parquet(paths, self.cache, self.args.streaming)

    def _binary(self, split: str, paths: list[Path]) -> RawSplit:
        names = binary.class_names(paths[0].parent)
        files = [file for path in paths for file in (path, *binary.companions(path))]
        key = ["binary", [file_key(file) for file in files], self._image, self._label]
        features = Features(
            {self._image: Image(decode=False), self._label: ClassLabel(names=names) if names else Value("int64")}
        )
        rows = (
            {self._image: {"bytes": data, "path": None}, self._label: label}
            for path in paths
            for data, label in binary.read(path)
        )
        name = str(paths[0]) if len(paths) == 1 else f"{paths[0]} to {paths[-1].name}"
        return RawSplit(name, key, self.cache.rows(key, features, lambda _: rows)[0])

    def _stored(self, folder: Path, listing: Listing) -> RawSplit:
        key = ["folder", _key_of(listing.labels), self._image, self._label]
        rows = (
            {self._image: {"bytes": None, "path": str(path)}, self._label: name}
            for path, name in listing.labels.items()
        )
        stored, _ = self.cache.rows(
            key, Features({self._image: Image(decode=False), self._label: Value("string")}), lambda _: rows
        )
        files = " + ".join([str(folder), *(file.path.name for file in listing.files)])
        return RawSplit(str(folder), key, stored, files=files, is_labelled_by_folders=not listing.files)


def _key_of(labels: Labels) -> str:
    listing = hashlib.sha1()
    for path, label in labels.items():
        try:
            listing.update(f"{path}\0{label!r}".encode())
            stat = path.stat()
        except UnicodeEncodeError:
            raise UsageError(f"The name of {os.fsencode(path)!r} is not valid UTF-8. Rename it.") from None
        except OSError:  # a broken link: the check for corrupt images names it
            continue
        listing.update(f"\0{stat.st_size} {stat.st_mtime_ns} {stat.st_ctime_ns}\0".encode())
    return listing.hexdigest()
