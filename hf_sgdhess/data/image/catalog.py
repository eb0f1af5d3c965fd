"""Gives each image under a folder its split and its class, from the folders' names and the tables beside them.

Every table under the folder is read. One that could give splits or classes is used, or else refused.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from functools import cache
from itertools import groupby
from pathlib import Path

from hf_sgdhess.data.account import Account, undecided
from hf_sgdhess.data.arguments import ImageDataArguments
from hf_sgdhess.data.files import plain_name
from hf_sgdhess.data.image import tree
from hf_sgdhess.data.image.label_files import ABOUT_LABELS, ABOUT_SPLITS, SUFFIXES, LabelFile, read_label_file
from hf_sgdhess.data.image.names import ImageIndex
from hf_sgdhess.data.layout import splits_mentioned
from hf_sgdhess.errors import UsageError, listed

Labels = dict[Path, str | None]

# Formats in which splits and labels are published, and which we do not read.
_UNREAD_SUFFIXES = (".xlsx", ".xls", ".ods", ".mat", ".npy", ".npz", ".pkl", ".pickle", ".xml", ".parquet")


@dataclass
class Listing:
    """One split."""

    folder: Path
    labels: Labels = field(default_factory=dict)
    files: list[LabelFile] = field(default_factory=list)  # those that give its images their split or their classes
    is_labelled_by_folders: bool = True


class Catalog:
    """The images under a folder.

    Args:
        root: The folder.
        args: The data's flags.
        account: It learns why each image and table that belongs to no split is left out.
        is_one_split: Whether a file flag named the folder, so that its sub-folders are classes if in doubt.
    """

    def __init__(self, root: Path, args: ImageDataArguments, account: Account, is_one_split: bool = False) -> None:
        self._root = root
        self._args = args
        self._account = account
        paths = account.files_in(root)
        self._images_under = _by_ancestor(root, tree.images_among(paths))
        config = None if is_one_split else args.dataset_config_name
        self._places = tree.find_splits(root, config, certain=True)
        self._folder_splits: dict[Path, str] = {}
        self._folder_classes: Labels = {}
        self._read_folders()
        self._columns: dict[Path, str] = {}  # of the files whose classes are used
        self._files = self._read_tables(paths)
        self._splits = self._listed_splits()
        self._classes = self._listed_classes()
        for file in self._files:
            self._settle(file)
        if not (self._places or self._splits or self._classes or is_one_split):
            tree.find_splits(root, config)  # raises if the folders may be splits after all

    def listings(self) -> dict[str, Listing]:
        """Return each split's images: first those of the label files, in their order."""
        listed_splits = set(self._splits.values())
        # A place is a split's folder, or None where the images lie together.
        places_with_files = set(map(self._folder_splits.get, self._classes))
        places_with_folders = {self._folder_splits.get(image) for image, name in self._folder_classes.items() if name}
        usual = None if self._places else "train" if self._classes or places_with_folders else "test"
        parts: dict[str, Listing] = {}
        for image in dict.fromkeys([*self._classes, *self._folder_classes]):
            place = self._folder_splits.get(image)
            split = self._splits.get(image, place or usual)
            label = (self._classes if place in places_with_files else self._folder_classes).get(image)
            is_loose = image not in self._classes and place in places_with_folders and not self._folder_classes[image]
            is_unlisted = image not in self._splits and split in listed_splits
            lacks_its_label = place is not None and label is None  # which is an error, and no reason to drop it
            if is_loose:
                self._account.unless_used([image], "outside the folders of the classes")
            elif split is None or (is_unlisted and not lacks_its_label):
                self._account.unless_used([image], "in none of the splits that the lists give")
            else:
                if split not in parts:
                    parts[split] = Listing(self._places[split].folder if split in self._places else self._root)
                parts[split].labels[image] = label
        for split, part in parts.items():
            part.files = [file for file in self._files if self._is_used(file) and _concerns(file, split, part.labels)]
            part.is_labelled_by_folders = not any(file.path in self._columns for file in part.files)
        return parts

    def report(self, split: str, part: Listing) -> None:
        """Add to the account what the split's files hold besides its images. Refuse images that are absent."""
        for file in part.files:
            name = file.path.relative_to(self._root).as_posix()
            missing = [*file.missing.get(split, ()), *file.missing.get(None, ())]
            if missing and not self._args.skip_missing_images:
                raise UsageError(
                    f"{file.path} names {len(missing):,} images that are not in {self._root}: {listed(missing, 3)}. "
                    "Add them, or pass --skip_missing_images."
                )
            self._account.leave_out(len(missing), "row", f"of {name} without the image", missing)
            self._account.leave_out(file.other_lines, "line", f"of {name} without an image's name")
            column = self._columns.get(file.path)
            unused = [other for other in file.columns if other != column]
            self._account.leave_out(len(unused), "column", f"of {name}", unused)
        by_files = [
            f"{self._columns[file.path]} in {file.path.name}" for file in part.files if file.path in self._columns
        ]
        if any(part.labels.values()):
            self._account.remark(split, f"classes: from {listed(by_files, 3) or 'the names of the folders'}")

    def _read_folders(self) -> None:
        for split, place in (self._places or {"": tree.Place(self._root)}).items():
            folder = place.folder if place.inner else tree.innermost_folder(place.folder)
            depth = len(folder.parts)
            for start in place.inner or [place.folder]:
                for image in self._images_under.get(start, ()):
                    is_in_a_class = len(image.parts) > depth + 1 and image.parts[:depth] == folder.parts
                    self._folder_classes[image] = image.parts[depth] if is_in_a_class else None
                    if split:
                        self._folder_splits[image] = split

    def _read_tables(self, paths: list[Path]) -> list[LabelFile]:
        """A table names the images of its own folder or, if that has none, of the nearest folder above."""

        @cache
        def index_of(folder: Path) -> ImageIndex | None:
            images = self._images_under[folder]
            is_part_of_the_data = any(image in self._folder_classes for image in images)
            return ImageIndex(folder, images, self._folder_splits) if is_part_of_the_data else None

        tables = [path for path in paths if plain_name(path).endswith(SUFFIXES + _UNREAD_SUFFIXES)]
        stems = {image.stem for image in self._folder_classes} if tables else set()
        files = []
        for path in tables:
            if path.stem in stems and not (splits_mentioned(path.name) or ABOUT_LABELS.search(plain_name(path))):
                self._account.unless_used([path], "about a single image")
            elif "submission" in plain_name(path):  # Kaggle's sample looks like a label file
                self._account.unless_used([path], "with the made-up labels of a sample submission")
            elif index := index_of(next(folder for folder in path.parents if folder in self._images_under)):
                is_readable = plain_name(path).endswith(SUFFIXES)
                files.append(read_label_file(path, index, self._args) if is_readable else LabelFile(path))
        return files

    def _listed_splits(self) -> dict[Path, str | None]:
        splits: dict[Path, str | None] = {}
        for file in self._files:
            for image, split in file.splits.items():
                if splits.setdefault(image, split) != split:
                    other = next(other for other in self._files if image in other.splits)
                    doubt = f"puts {image.name} in another split than {other.path.name} does"
                    raise undecided(file.path, doubt, "Keep each image in one split")
        return splits

    def _listed_classes(self) -> Labels:
        classes: Labels = {}
        folders_of: dict[str | None, set[str | None]] = {}
        for image, name in self._folder_classes.items():
            folders_of.setdefault(self._folder_splits.get(image), set()).add(name)
        for file in sorted(self._files, key=lambda file: not file.is_certain):
            if not (file.classes and file.images) or (
                not file.is_certain and all(image in classes for image in file.images)
            ):
                continue
            places = set(map(self._folder_splits.get, file.images))
            folders = {name for place in places for name in folders_of.get(place, ()) if name}
            if (column := self._class_column(file, folders)) is None:
                continue
            self._columns[file.path] = column
            for image, label in file.classes[column].items():
                if classes.get(image) not in (None, label):
                    raise undecided(file.path, f"gives {image} another class than an earlier file", "Keep one")
                classes[image] = label or None
        return classes

    def _class_column(self, file: LabelFile, folders: Collection[str]) -> str | None:
        """Return the file's column that gives the classes, or None if the folders do."""
        first = next(iter(file.classes))
        if len(folders) > 1:
            for labels in file.classes.values():
                pairs = {(label, self._folder_classes.get(image)) for image, label in labels.items()}
                if len(pairs) == len({label for label, _ in pairs}) == len({name for _, name in pairs} - {None}):
                    # The column agrees with the folders, whose names say more than numbers do.
                    says_more = not all(label.isdecimal() for label, _ in pairs)
                    return first if file.is_certain and file.has_header and says_more else None
        if file.is_certain or (len(folders) < 2 and len(file.classes) == 1):
            return first
        if not file.has_header:  # such as the boxes of Tiny ImageNet
            return None
        choices = [f"the folders ({_some(folders)})"] if len(folders) > 1 else []
        choices += [f"the column {name} ({_some(set(labels.values()))})" for name, labels in file.classes.items()]
        doubt = f"leaves the classes open: {' or '.join(choices[:5])}"
        raise undecided(file.path, doubt, f"Name one column for each image's class, as in --label_column_name {first}")

    def _is_used(self, file: LabelFile) -> bool:
        return bool(file.splits) or file.path in self._columns

    def _settle(self, file: LabelFile) -> None:
        """Refuse a file that is not used, if it may hold splits or classes that nothing else gives."""
        if self._is_used(file):
            self._account.unless_used([file.path], "of a split that is not needed here")
            return
        name = plain_name(file.path)
        mentioned = set(splits_mentioned(file.path.name))
        known = {*self._places, *self._splits.values()}
        if not known and (mentioned - {"train"} or ABOUT_SPLITS.search(name)):
            raise undecided(
                file.path,
                "may give the splits, but is not understood",
                "List each split's images in train.txt and test.txt",
            )
        count = len(self._folder_classes)
        has_a_row_for_each = (
            not name.endswith(SUFFIXES) or file.rows == count or (file.width > 1 and 2 * file.rows >= count)
        )
        may_label = (bool(file.missing) and file.width > 1) or (bool(ABOUT_LABELS.search(name)) and has_a_row_for_each)
        is_for_us = not mentioned or not known or bool(mentioned & known)
        if may_label and is_for_us and not file.images and not self._classes:
            examples = [cell for cells in file.missing.values() for cell in cells]
            cause = (
                f"none of its images is here ({listed(examples, 2)})" if examples else "no image's name was found in it"
            )
            raise undecided(
                file.path, f"may give the classes, but {cause}", "Save it as a CSV file with file_name and label"
            )
        self._account.unless_used([file.path], "with no further classes or splits of these images")


def _by_ancestor(root: Path, images: Iterable[Path]) -> dict[Path, list[Path]]:
    """The images under each folder that has any."""
    found: dict[Path, list[Path]] = {root: []}
    for folder, group in groupby(images, lambda image: image.parent):
        siblings = list(group)
        for above in (folder, *folder.parents)[: len(folder.parts) - len(root.parts) + 1]:
            found.setdefault(above, []).extend(siblings)
    return found


def _concerns(file: LabelFile, split: str, labels: Labels) -> bool:
    return split in file.missing or any(image in labels for image in file.images)


def _some(names: Collection[str]) -> str:
    return listed(sorted(names), most=5)
