"""Local image data: finds each split's images, and their classes in a label file or else in their folders' names."""

import logging
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import NamedTuple

from datasets import ClassLabel, Features, Value

from hf_sgdhess.data.arguments import ImageDataArguments
from hf_sgdhess.data.image import binary, tree
from hf_sgdhess.data.image.label_files import LabelFile, candidates, names_of, read_label_file, spellings_of
from hf_sgdhess.data.image.tree import Place
from hf_sgdhess.data.layout import NoData, data_folder, entries, files_by_split, split_mentioned
from hf_sgdhess.data.storage import Cache, Opener, Split, digest, file_key, is_parquet, open_parquet
from hf_sgdhess.errors import UsageError, explained, listed

logger = logging.getLogger(__name__)

# Not datasets' `Image`, which drops the bytes if the working directory has a file of that path.
RECORD = {"bytes": Value("binary"), "path": Value("string")}
Labels = dict[Path, str | None]


class Listing(NamedTuple):
    labels: Labels
    files: list[LabelFile]  # those that the labels come from

    def by_split(self) -> dict[str, "Listing"]:
        """The splits that the label files name, for images that lie together. Empty if they name none."""
        splits = {image: split for file in self.files for image, split in file.splits.items() if split}
        parts: dict[str, Listing] = {}
        for image in filter(splits.get, self.labels):
            parts.setdefault(splits[image], Listing({}, self.files)).labels[image] = self.labels[image]
        return parts


class ImageFolders:
    def __init__(self, args: ImageDataArguments, cache: Cache) -> None:
        self.args, self.cache = args, cache
        self._parquet = partial(open_parquet, cache=cache, streaming=args.streaming)
        # Named as the flags say, so that a recipe written for a hub data set's columns reads folders too.
        self._image, self._label = args.image_column_name or "image", args.label_column_name or "label"

    def from_folder(self, folder: Path) -> dict[str, Opener]:
        folder, config = folder.absolute(), self.args.dataset_config_name
        parquet_files = partial(files_by_split, wanted=is_parquet)
        for find, read in ((parquet_files, self._parquet), (binary.files_by_split, self._binary)):
            if found := find(data_folder(folder, [config], find)):
                return {split: partial(read, split, paths) for split, paths in found.items()}
        if not tree.has_images(folder):
            raise NoData(f"{folder} has no images or parquet files. Expected CLASS/*.jpg or train/CLASS/*.jpg.")
        if places := tree.find_splits(folder, config, certain=True):
            return {split: partial(self._open, places, split) for split in places}
        listing = listing_of(Place(folder), self.args)
        if not listing.files:
            tree.find_splits(folder, config)  # raises if the folders may be splits after all
        parts = listing.by_split() or {"train" if listing.files or tree.subfolders(folder) else "test": listing}
        return {split: partial(self.stored, folder, part) for split, part in parts.items()}

    def from_file(self, split: str, path: Path) -> Split:
        if not path.exists():
            raise UsageError(f"--{split}_file {path} does not exist. Check the path.")
        if is_parquet(path) and not path.is_dir():
            return self._parquet(split, [path])
        if not path.is_dir():
            raise UsageError(f"--{split}_file {path} must be a parquet file, a folder of images or an archive of one.")
        if tables := [file for file in entries(path) if is_parquet(file)]:
            return self._parquet(split, tables)
        if not tree.has_images(folder := path.absolute()):
            raise UsageError(f"{folder} has no images. Expected one folder for each class, as in cat/1.jpg.")
        if places := tree.find_splits(folder, certain=True):
            if split not in places and len(places) > 1:
                raise UsageError(f"{folder} holds the splits {', '.join(places)}. Name one of them as --{split}_file.")
            return self._open(places, split if split in places else next(iter(places)))
        listing = listing_of(Place(folder), self.args)
        return self.stored(folder, listing.by_split().get(split, listing))

    def _open(self, places: dict[str, Place], split: str) -> Split:
        def training_names() -> set[str]:
            train = [places["train"].folder] if split != "train" and "train" in places else []
            return {
                name for folder in train for image in tree.images_under(folder) for name in spellings_of(image, train)
            }

        return self.stored(places[split].folder, listing_of(places[split], self.args, split, training_names))

    def _binary(self, split: str, paths: list[Path]) -> Split:
        names, image, label = binary.class_names(paths[0]), self._image, self._label
        key = [[file_key(file) for path in paths for file in (path, *binary.companions(path))], image, label]
        features = Features({image: RECORD, label: ClassLabel(names=names) if names else Value("int64")})
        rows = ({image: {"bytes": data, "path": None}, label: n} for path in paths for data, n in binary.read(path))
        return Split(listed(list(map(str, paths)), 1), key, self.cache.rows(key, features, lambda: rows), self.cache)

    def stored(self, folder: Path | str, listing: Listing) -> Split:
        image, label = self._image, self._label
        key = [digest((path, name, _stamp(path)) for path, name in listing.labels.items()), image, label]
        rows = ({image: {"bytes": None, "path": str(path)}, label: name} for path, name in listing.labels.items())
        stored = self.cache.rows(key, Features({image: RECORD, label: Value("string")}), lambda: rows)
        files = " + ".join([str(folder), *(file.path.name for file in listing.files)])
        return Split(str(folder), key, stored, self.cache, files, is_labelled_by_folders=not listing.files)


def _stamp(path: Path) -> tuple[int, ...] | None:
    """What changes when the file does. A broken link has none, and the check for corrupt images names it."""
    with explained(f"The name {str(path)!a} is not valid UTF-8", "Rename it."):
        str(path).encode()
    return ((stat := path.stat()).st_size, stat.st_mtime_ns, stat.st_ctime_ns) if path.exists() else None


def listing_of(
    place: Place, args: ImageDataArguments, split: str | None = None, taken: Callable[[], Collection[str]] = tuple
) -> Listing:
    """List a folder's images. With a `split`, label files above it count too, except for names in `taken`."""
    folder = place.folder if place.inner else tree.innermost_folder(place.folder)
    labels = _by_folders(folder, place.inner)
    near = [folder, *(above for above in folder.parents if above.is_relative_to(place.folder))]
    near += [place.folder.parent] * (split is not None) + tree.subfolders(folder) * (len(set(labels.values())) == 1)
    files = []
    if paths := [path for path in candidates(near) if split is None or split_mentioned(path.name) in (None, split)]:
        names = names_of(labels, near)
        for path in paths:
            is_shared = path.parent == place.folder.parent and split_mentioned(path.name) is None
            usable = {name: names[name] for name in names.keys() - taken()} if is_shared else names
            if (file := read_label_file(path, usable, args)) is not None and _beats_folders(file, labels):
                files.append(file)
    if not files and labels and None not in labels.values() and (loose := tree.loose_images(folder)):
        logger.warning(f"{folder}: {len(loose)} images outside any class folder are not used, such as {loose[0].name}.")
    return Listing(_merged(files, labels) if files else labels, files)


def _by_folders(folder: Path, inner: tuple[Path, ...]) -> Labels:
    classes = inner or tree.subfolders(folder)
    if not classes:
        return dict.fromkeys(tree.images_under(folder))
    return {image: path.relative_to(folder).parts[0] for path in classes for image in tree.images_under(path)}


def _beats_folders(file: LabelFile, by_folders: Labels) -> bool:
    folders = set(by_folders.values())
    if not file.labels or len(folders) == 1:
        return bool(file.labels)
    pairs = {(label, by_folders[image]) for image, label in file.labels.items()}
    agrees = len(pairs) == len({label for label, _ in pairs}) == len({name for _, name in pairs})
    if agrees:  # the folders' names say more than numbers
        return file.is_certain and bool(file.column) and not all(label.isdecimal() for label, _ in pairs)
    if file.column and not file.is_certain:
        raise UsageError(
            f"The classes may be the folders ({_some(folders)}) or the column {file.column} of {file.path} "
            f"({_some(set(file.labels.values()))}). Pass --label_column_name {file.column}, or move that file away."
        )
    return file.is_certain


def _merged(files: list[LabelFile], by_folders: Labels) -> Labels:
    """Merge the label files, in their order. An image that none lists has no class."""
    labels: Labels = {}
    for file in files:
        for image, label in file.labels.items():
            if labels.get(image) not in (None, label):
                raise UsageError(f"{files[0].path} and {file.path} give {image} different classes. Move one away.")
            labels[image] = label or None
    return labels | {image: None for image in by_folders if image not in labels}


def _some(names: Collection[str | None]) -> str:
    return listed(sorted(map(str, names)), most=5)
