"""Which files in a folder belong to which split."""

import re
from collections.abc import Callable
from pathlib import Path

from hf_sgdhess.errors import UsageError

_SPLIT_WORDS = {
    "train": ("train", "training"),
    "validation": ("validation", "valid", "val", "dev"),
    "test": ("test", "testing"),
}
_LITTER = {"thumbs.db", "ehthumbs.db", "desktop.ini", "__macosx", "__pycache__", "@eadir", "$recycle.bin", "icon\r"}


def is_litter(name: str) -> bool:
    return name.startswith((".", "~$")) or name.endswith("~") or name.lower() in _LITTER


def entries(folder: Path) -> list[Path]:
    """A folder's contents in a fixed order, without hidden files and desktop litter."""
    try:
        return sorted((path for path in folder.iterdir() if not is_litter(path.name)), key=lambda path: path.name)
    except OSError as error:
        raise UsageError(f"{folder} cannot be read: {error.strerror}.") from None


def natural_order(name: str) -> list[tuple[int, int, str]]:
    """A sort key that puts 2 before 10."""
    return [(0, int(part), part) if part.isdecimal() else (1, 0, part) for part in re.split(r"(\d+)", name)]


def split_named(name: str) -> str | None:
    """The split that `name` spells exactly, in any case."""
    return next((split for split, words in _SPLIT_WORDS.items() if name.strip().lower() in words), None)


def split_mentioned(name: str) -> str | None:
    """The split that a file's name mentions, as in train-00001.parquet or corpus.dev2010.de."""
    return next(filter(None, map(split_named, re.findall("[a-z]+", name.lower()))), None)


def split_folders(folder: Path) -> dict[str, Path]:
    found: dict[str, Path] = {}
    for path in entries(folder):
        if path.is_dir() and (split := split_named(path.name)):
            if split in found:
                raise UsageError(f"Both {found[split]} and {path} look like the {split} split. Move one of them away.")
            found[split] = path
    return found


def files_by_split(folder: Path, wanted: Callable[[Path], bool]) -> dict[str, list[Path]]:
    """Group the wanted files by split folder or file name. If none names a split, all are training data."""
    found: dict[str, list[Path]] = {}
    unnamed = []
    for split, subfolder in split_folders(folder).items():
        if files := [path for path in entries(subfolder) if path.is_file() and wanted(path)]:
            found[split] = files
    for path in entries(folder):
        if not path.is_dir() and wanted(path):
            if named := split_mentioned(path.name):
                found.setdefault(named, []).append(path)
            else:
                unnamed.append(path)
    if unnamed and not found:
        found["train"] = unnamed
    return {split: sorted(files, key=lambda path: natural_order(path.name)) for split, files in found.items()}


def data_folder(folder: Path, config: str | None, has_data: Callable[[Path], bool]) -> Path:
    """The folder itself or, as in a clone of a hub repository, its sub-folder for `config`, `data` or the only one."""
    if has_data(folder):
        return folder
    inner = {path.name: path for path in entries(folder) if path.is_dir() and has_data(path)}
    if config in inner:
        return inner[config]
    if len(inner) > 1:
        raise UsageError(f"{folder} holds several data sets: {', '.join(inner)}. Pick one with --dataset_config_name.")
    return next(iter(inner.values()), folder)
