"""Which files in a folder belong to which split."""

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from hf_sgdhess.errors import UsageError

_SPLIT_WORDS = {
    "train": ("train", "training"),
    "validation": ("validation", "valid", "val", "dev"),
    "test": ("test", "testing", "tst", "newstest"),
}
_ABOUT_THE_DATA = re.compile(r"(readme|licen[cs]e|metadata|dataset_infos?|dict|vocab)\b", re.IGNORECASE)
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
    # The last mention, as in test_corpus.train.de.
    return next(filter(None, map(split_named, reversed(re.findall("[a-z]+", name.lower())))), None)


def split_folders(folder: Path) -> dict[str, Path]:
    found: dict[str, Path] = {}
    for path in entries(folder):
        if path.is_dir() and (split := split_named(path.name)):
            if split in found:
                raise UsageError(f"Both {found[split]} and {path} look like the {split} split. Move one of them away.")
            found[split] = path
    return found


def files_by_split(folder: Path, wanted: Callable[[Path], bool]) -> dict[str, list[Path]]:
    """Group the wanted files by split folder or file name. With no training files, those that name no split are."""
    found: dict[str | None, list[Path]] = {}
    for place, subfolder in [(None, folder), *split_folders(folder).items()]:
        for path in entries(subfolder):
            if not path.is_dir() and not _ABOUT_THE_DATA.match(path.name) and wanted(path):
                found.setdefault(place or split_mentioned(path.name), []).append(path)
    if "train" in found:
        found.pop(None, None)
    return {
        split or "train": sorted(paths, key=lambda path: natural_order(path.name)) for split, paths in found.items()
    }


def require_shards(split: str, paths: list[Path]) -> None:
    """Files are joined only if their names differ in numbers alone. Others may be two versions of the same data."""
    patterns = [re.sub(r"\d+", "0", re.sub(r"-[0-9a-f]{16}\b", "", str(path))) for path in paths]
    for path, pattern in zip(paths, patterns, strict=True):
        if pattern != patterns[0]:
            raise UsageError(
                f"Both {paths[0]} and {path} look like the {split} split. "
                f"Move one away, or name one with --{split}_file."
            )


def data_folder(folder: Path, configs: Sequence[str | None], has_data: Callable[[Path], bool]) -> Path:
    """The folder itself or, as in a clone of a hub repository, the sub-folder of a configuration or the only one."""
    if has_data(folder):
        return folder
    inner = {
        path.name: path for path in entries(folder) if path.is_dir() and os.access(path, os.R_OK) and has_data(path)
    }
    for config in configs:
        if config in inner:
            return inner[config]
    if len(inner) > 1:
        raise UsageError(f"{folder} holds several data sets: {', '.join(inner)}. Pick one with --dataset_config_name.")
    return next(iter(inner.values()), folder)
