"""Which files in a folder belong to which split."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from hf_sgdhess.errors import UsageError, explained

_SPLIT_WORDS = {
    "train": ("train", "training"),
    "validation": ("validation", "valid", "val", "dev", "newsdev"),
    "test": ("test", "testing", "tst", "newstest"),
}
SPLIT_COLUMNS = ("split", "set", "subset", "partition")
_STAND_INS = {"devtest": "test"}  # FLORES withholds its test set
SPLIT_WORD = f"(?:{'|'.join([*(word for words in _SPLIT_WORDS.values() for word in words), *_STAND_INS])})"
_ABOUT_THE_DATA = re.compile(r"_?(readme|licen[cs]e|metadata|dataset_infos?|dict|vocab|about)(?![a-z])", re.IGNORECASE)
_SYSTEM_FILE = re.compile(
    r"(\.|~\$).*|.*~|(eh)?thumbs\.db|desktop\.ini|__macosx|__pycache__|@eadir|\$recycle\.bin|icon\r"
)


class NoData(UsageError):
    """A folder holds nothing that a reader knows."""


def is_system_file(path: Path) -> bool:
    return _SYSTEM_FILE.fullmatch(path.name.lower()) is not None


def walk(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Yield all files in a fixed order. A hidden or unreadable folder counts as one, and links form no circle."""
    real = folder.resolve()
    if real in above:
        return
    with explained(f"{folder} cannot be read", "Check its permissions."), os.scandir(folder) as found:
        children = sorted((entry.name, entry.is_dir()) for entry in found)
    for name, is_folder in children:
        path = folder / name
        if is_folder and not is_system_file(path) and os.access(path, os.R_OK):
            yield from walk(path, (*above, real))
        else:
            yield path


def entries(folder: Path) -> list[Path]:
    """A folder's contents in a fixed order, without hidden files and system files such as Thumbs.db."""
    with explained(f"{folder} cannot be read", "Check its permissions."):
        return sorted((path for path in folder.iterdir() if not is_system_file(path)), key=str)


def natural_order(name: str) -> list[tuple[int, int, str]]:
    """A sort key that puts 2 before 10."""
    return [(0, int(part), part) if part.isdecimal() else (1, 0, part) for part in re.split(r"(\d+)", name)]


def split_named(name: str) -> str | None:
    """The split that `name` spells exactly, in any case."""
    return next((split for split, words in _SPLIT_WORDS.items() if name.strip().lower() in words), None)


def splits_mentioned(name: str) -> list[str]:
    """The splits that a name mentions, as in train-00001.parquet, corpus.dev2010.de, TrainImages or testset."""
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return list(filter(None, (split_named(re.sub("(set|data)$", "", word)) for word in words)))


def split_mentioned(name: str) -> str | None:
    """The last split that a name mentions, as train is in test_corpus.train.de."""
    return next(reversed(splits_mentioned(name)), None)


def splits_of(folders: Sequence[Path]) -> dict[str, Path]:
    """Map splits to paths. An exact name wins over a mention, and a split that several paths mention gets none."""
    found: dict[str, Path] = {}
    for path in folders:
        if split := split_named(path.name):
            if split in found:
                raise UsageError(f"Both {found[split]} and {path} look like the {split} split. Move one of them away.")
            found[split] = path
    for split in _SPLIT_WORDS.keys() - found.keys():
        mentions = [path for path in folders if (split_mentioned(path.name) or _stand_in(path.name)) == split]
        found |= {split: mentions[0]} if len(mentions) == 1 else {}
    return found


def split_folders(folder: Path) -> dict[str, Path]:
    return splits_of([path for path in entries(folder) if path.is_dir()])


def files_by_split(folder: Path, wanted: Callable[[Path], bool]) -> dict[str, list[Path]]:
    """Group the wanted files by split. If none is named for training, those that name no split are used for it."""
    found: dict[str | None, list[Path]] = {}
    for place, subfolder in [(None, folder), *split_folders(folder).items()]:
        # A folder that only mentions a split, as training-parallel does, is ignored if files are named for that split.
        if place is None or split_named(subfolder.name) or place not in found:
            for path in entries(subfolder):
                if not path.is_dir() and not _ABOUT_THE_DATA.match(path.name) and wanted(path):
                    found.setdefault(place or split_mentioned(path.name), []).append(path)
    unnamed = found.pop(None, [])
    standing_in = [path for path in unnamed if _stand_in(path.name)]
    for split, paths in (("test", standing_in), ("train", [path for path in unnamed if path not in standing_in])):
        if paths:
            found.setdefault(split, paths)
    return {str(split): sorted(paths, key=lambda path: natural_order(path.name)) for split, paths in found.items()}


def _stand_in(name: str) -> str | None:
    return next(filter(None, map(_STAND_INS.get, re.findall("[a-z]+", name.lower()))), None)


def require_shards(split: str, paths: list[Path]) -> None:
    """Files are joined only if their names differ in numbers alone. Others may be two versions of the same data.

    Test sets that differ in a year or a version are scored apart, so there the numbers must count from 0 or 1.
    """
    names = [re.sub(r"-[0-9a-f]{16}\b", "", str(path)) for path in paths]
    columns = zip(*(re.findall(r"(v?)(\d+)", name) for name in names), strict=False)
    varying = [column for column in columns if len(set(column)) > 1]
    are_counted = all(not column[0][0] and min(int(number) for _, number in column) <= 1 for column in varying)
    for path, name in zip(paths[1:], names[1:], strict=True):
        may_be_joined = split != "test" or are_counted or re.search(r"\d-of-\d", path.name)
        if re.sub(r"\d+", "0", name) != re.sub(r"\d+", "0", names[0]) or not may_be_joined:
            problem = f"Both {paths[0]} and {path} look like the {split} split"
            raise UsageError(f"{problem}. Move one away, or name one with --{split}_file.")


def data_folder(folder: Path, configs: Sequence[str | None], has_data: Callable[[Path], object]) -> Path:
    """The folder itself or, as in a clone of a hub repository, the sub-folder of a configuration or the only one."""
    if has_data(folder):
        return folder
    folders = [path for path in entries(folder) if path.is_dir() and os.access(path, os.R_OK)]
    inner = {path.name: path for path in folders if has_data(path)}
    for config in configs:
        if config in inner:
            return inner[config]
    if len(inner) > 1:
        raise UsageError(f"{folder} holds several data sets: {', '.join(inner)}. Pick one with --dataset_config_name.")
    if not inner and len(folders) == 1 and not folders[0].is_symlink():  # as an archive is often wrapped
        return deeper if has_data(deeper := data_folder(folders[0], configs, has_data)) else folder
    return next(iter(inner.values()), folder)
