"""Walks folders of images. Contents decide whether a sub-folder is a split or a class, and its name which split."""

import os
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from PIL.Image import OPEN, registered_extensions

from hf_sgdhess.data.layout import entries, is_system_file, split_named, splits_of, walk
from hf_sgdhess.errors import UsageError, listed

_NEARLY_ALL = 0.8
# Pillow knows these by name, but they are documents, videos or scientific data that may lie beside the images.
_NOT_PICTURES = {"BUFR", "EPS", "GRIB", "HDF5", "MPEG", "WMF"}


@cache
def image_suffixes() -> frozenset[str]:
    readable = {suffix for suffix, kind in registered_extensions().items() if kind in OPEN.keys() - _NOT_PICTURES}
    # Phone photos count even where Pillow cannot read them, so that they are reported and not passed over.
    return frozenset(readable | {".heic", ".heif", ".avif", ".webp", ".jxl"})


def is_image(path: Path) -> bool:
    return path.suffix.lower() in image_suffixes()


def images_under(folder: Path) -> Iterator[Path]:
    """Yield the images in a fixed order."""
    return images_among(walk(folder))


def images_among(paths: Iterable[Path]) -> Iterator[Path]:
    for path in paths:
        if is_system_file(path):
            continue
        if is_image(path):
            yield path
        elif not os.access(path, os.R_OK) and path.is_dir():  # it may be a class
            raise UsageError(f"{path} cannot be read. Check its permissions.")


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


class Place(NamedTuple):
    """Where a split lies: in `folder`, or with `inner` in those sub-folders of its class folders."""

    folder: Path
    inner: tuple[Path, ...] = ()


def find_splits(folder: Path, config: str | None = None, *, certain: bool = False) -> dict[str, Place]:
    """Return the split folders, or nothing if the sub-folders are classes.

    An ambiguous layout raises, unless `certain` is set and no folder is named for a split.
    """
    children = subfolders(folder)
    classes = {child: frozenset(path.name for path in subfolders(innermost_folder(child))) for child in children}
    named = splits_of(children)
    if _are_splits(named, classes):
        return {split: Place(path) for split, path in named.items()}
    if len(children) == 1 and classes[children[0]]:
        return find_splits(children[0], config, certain=certain)
    inner = {child: found for child in children if "train" in (found := splits_of(subfolders(innermost_folder(child))))}
    if len(inner) == len(children) > 1 and not any(subfolders(found["train"]) for found in inner.values()):
        splits = dict.fromkeys(split for found in inner.values() for split in found)
        folders = {split: tuple(found[split] for found in inner.values() if split in found) for split in splits}
        return {split: Place(folder, paths) for split, paths in folders.items()}
    if sets := [child for child, found in inner.items() if len(found) > 1 or subfolders(found["train"])]:
        if len(chosen := [child for child in sets if child.name == config] or sets) > 1:
            raise UsageError(f"{folder} holds several data sets: {_names(sets)}. Pick one with --dataset_config_name.")
        return find_splits(chosen[0], config, certain=certain)
    if not certain:
        _refuse_if_ambiguous(folder, classes)
    return {}


def _are_splits(named: dict[str, Path], classes: dict[Path, frozenset[str]]) -> bool:
    """Whether these folders are splits. A class can be called "train" or "steam_train" too."""
    others = [names for child, names in classes.items() if child not in named.values()]
    if len(named) > max(len(others), 1) or (named and not others and all(split_named(p.name) for p in named.values())):
        return True
    nested = [path for path in named.values() if classes[path]]
    is_like_the_others = all(not names or any(names & classes[path] for path in nested) for names in others)
    return bool(nested) and (is_like_the_others or len(named) > 1 or any(split_named(path.name) for path in nested))


def _refuse_if_ambiguous(folder: Path, classes: dict[Path, frozenset[str]]) -> None:
    nested = [child for child, names in classes.items() if len(names) > 1 and not loose_images(child)]
    if not nested or len(classes) < 2:
        return
    sizes = {child: sum(1 for _ in images_under(child)) for child in classes}
    largest = max(nested, key=sizes.__getitem__)
    twins = [child for child in nested if child != largest and len(classes[child] & classes[largest]) > 1]
    if sum(sizes[child] for child in (largest, *twins)) >= _NEARLY_ALL * sum(sizes.values()):
        rest = f" --test_file {twins[0]}" if twins else ""
        raise UsageError(
            f"{folder} can be read in two ways. If the classes are {_names(list(classes))}, pass --train_file "
            f"{folder}. If they are {', '.join(sorted(classes[largest])[:8])}, pass --train_file {largest}{rest}."
        )


def _names(paths: Sequence[Path]) -> str:
    return listed([path.name for path in paths])
