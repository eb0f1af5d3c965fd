"""A split's images and their classes: from a label file where there is one, and else from their folders."""

import logging
from collections.abc import Callable, Collection
from pathlib import Path
from typing import NamedTuple

from hf_sgdhess.data.arguments import ImageDataArguments
from hf_sgdhess.data.image.label_files import LabelFile, candidates, names_of, read_label_file
from hf_sgdhess.data.image.split_folders import Place
from hf_sgdhess.data.image.tree import images_under, innermost_folder, loose_images, subfolders
from hf_sgdhess.data.layout import split_mentioned
from hf_sgdhess.errors import UsageError

logger = logging.getLogger(__name__)

Labels = dict[Path, str | None]


class Listing(NamedTuple):
    labels: Labels
    files: list[LabelFile]  # those that the labels come from

    def by_split(self) -> dict[str, "Listing"]:
        """The splits that the label files name, for images that lie together. Empty if they name none."""
        splits = {image: split for file in self.files for image, split in file.splits.items() if split}
        parts = {
            split: {image: self.labels[image] for image in self.labels if splits.get(image) == split}
            for split in set(splits.values())
        }
        return {split: Listing(labels, self.files) for split, labels in parts.items()}


def listing_of(
    place: Place, args: ImageDataArguments, split: str | None = None, taken: Callable[[], Collection[str]] = tuple
) -> Listing:
    """List a folder's images. With a `split`, label files above it count too, except for names in `taken`."""
    folder = place.folder if place.inner else innermost_folder(place.folder)
    labels = _by_folders(folder, place.inner)
    near = [folder, *(above for above in folder.parents if above.is_relative_to(place.folder))]
    near += [place.folder.parent] * (split is not None) + subfolders(folder) * (len(set(labels.values())) == 1)
    files = []
    if paths := [path for path in candidates(near) if split is None or split_mentioned(path.name) in (None, split)]:
        names = names_of(labels, near)
        for path in paths:
            is_shared = path.parent == place.folder.parent and split_mentioned(path.name) is None
            usable = {name: names[name] for name in names.keys() - taken()} if is_shared else names
            if (file := read_label_file(path, usable, args)) is not None and _beats_folders(file, labels):
                files.append(file)
    if not files:
        if labels and None not in labels.values() and (loose := loose_images(folder)):
            logger.warning(
                f"{folder}: {len(loose)} images outside any class folder are not used, such as {loose[0].name}."
            )
        return Listing(labels, [])
    return Listing(_merged(files, labels), files)


def _by_folders(folder: Path, inner: tuple[Path, ...]) -> Labels:
    classes = inner or subfolders(folder)
    if not classes:
        return dict.fromkeys(images_under(folder))
    return {image: path.relative_to(folder).parts[0] for path in classes for image in images_under(path)}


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
    return ", ".join(sorted(map(str, names))[:5]) + (", ..." if len(names) > 5 else "")
