"""Files that give images their classes, such as metadata.csv or val_annotations.txt. They are detected by content."""

import csv
import json
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from hf_sgdhess.data.arguments import ImageDataArguments
from hf_sgdhess.data.image.tree import is_image
from hf_sgdhess.data.languages import folded
from hf_sgdhess.data.layout import entries, split_mentioned, split_named
from hf_sgdhess.data.lines import plain_name, read_lines
from hf_sgdhess.errors import UsageError

LABEL_COLUMNS = ("label", "labels", "fine_label", "class", "target", "cls", "class_name", "category")
_SUFFIXES = (".csv", ".tsv", ".jsonl", ".txt")
_SURELY_ABOUT_LABELS = re.compile(r"metadata|label|annotation")
_SPLIT_COLUMNS = ("split", "set", "subset")


@dataclass(frozen=True)
class LabelFile:
    path: Path
    column: str  # empty without a header
    is_certain: bool  # that the column holds classes, by its name or its place
    labels: dict[Path, str]
    splits: dict[Path, str | None]


def candidates(folders: Sequence[Path]) -> list[Path]:
    """List possible label files. Kaggle's sample_submission.csv looks like one, but its labels are made up."""
    files = (path for folder in dict.fromkeys(folders) for path in entries(folder))
    return [p for p in files if plain_name(p).endswith(_SUFFIXES) and "submission" not in plain_name(p) and p.is_file()]


def names_of(images: Collection[Path], folders: Sequence[Path]) -> dict[str, Path]:
    """Index the images by each name that is unique: the path from one of the folders, the file name, and the stem."""
    pairs = [(name, image) for image in images for name in {image.name, image.stem, *_paths_from(folders, image)}]
    uses = Counter(name for name, _ in pairs)
    return {name: image for name, image in pairs if uses[name] == 1}


def read_label_file(path: Path, images: dict[str, Path], args: ImageDataArguments) -> LabelFile | None:
    """Read a label file, or return None if it gives no class to any of these images."""
    try:
        rows = _rows(path, args.encoding)
    except UsageError:
        if _SURELY_ABOUT_LABELS.search(plain_name(path)):
            raise
        return None
    if (found := _file_column(rows, images)) is None:
        return None
    at, header, rows = found
    if (column := _label_column(path, at, header, rows, args.label_column_name)) is None:
        return None
    label, is_certain = column
    split = next((index for index, name in enumerate(header) if folded(name) in _SPLIT_COLUMNS), None)
    labels: dict[Path, str] = {}
    splits: dict[Path, str | None] = {}
    for row in rows:
        if (image := images.get(_as_name(row[at]))) is not None:
            splits[image] = split_mentioned(path.name if split is None else row[split])
            if labels.setdefault(image, row[label]) != row[label] or row[label].startswith("["):
                raise UsageError(f"{path} gives {row[at]} several classes. Keep one for each image.")
    return LabelFile(path, header[label] if header else "", is_certain, labels, splits)


def _file_column(rows: list[list[str]], images: dict[str, Path]) -> tuple[int, list[str], list[list[str]]] | None:
    """The column that names the most images, the header if there is one, and the rows under it."""
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    hits = [{row[at] for row in rows if len(row) > at and _as_name(row[at]) in images} for at in range(width)]
    # A row's number, or a class's, can pass for the stem of a file. A name with its suffix cannot.
    ranks = [(any(is_image(Path(cell)) for cell in islice(cells, 10)), len(cells)) for cells in hits]
    if width < 2 or not max(ranks)[1]:
        return None
    at = ranks.index(max(ranks))
    rows = [row + [""] * (width - len(row)) for row in rows if len(row) > at]
    first = next(
        index for index, row in enumerate(rows) if row[at] in hits[at] or is_image(Path(row[at])) or row[at].isdigit()
    )
    headers = [row for row in rows[:first] if sum(map(bool, row)) > 1]
    if not headers and not ranks[at][0]:
        return None
    return at, headers[0] if headers else [], rows[first:]


def _label_column(
    path: Path, at: int, header: list[str], rows: list[list[str]], given: str | None
) -> tuple[int, bool] | None:
    if not header:
        is_list_of_splits = all(split_named(row[1]) for row in rows)
        return (1, len(rows[0]) == 2) if at == 0 and not is_list_of_splits else None
    names = [folded(name) for name in header]
    for wanted in (*([folded(given)] if given else []), *LABEL_COLUMNS):
        if wanted in names:
            return names.index(wanted), True
    # Captions, sizes and numbers of rows hardly repeat.
    repeating = [
        index
        for index, name in enumerate(names)
        if index != at
        and name not in _SPLIT_COLUMNS
        and 1 < len({row[index] for row in rows}) <= max(0.9 * len(rows), 2)
    ]
    return (repeating[0], False) if len(repeating) == 1 else None


def _rows(path: Path, encoding: str | None) -> list[list[str]]:
    lines = [(number, line) for number, line in enumerate(read_lines(path, encoding), 1) if line.strip(" \t,;")]
    if plain_name(path).endswith(".jsonl"):
        records = [_record(path, number, line) for number, line in lines]
        names = list(dict.fromkeys(name for record in records for name in record))
        return [
            names,
            *(["" if record.get(name) is None else str(record[name]) for name in names] for record in records),
        ]
    texts = [line for _, line in lines if not line.startswith("sep=")]
    mark = max("\t,;|", key=lambda mark: sum(mark in line for line in texts[:50]))
    if 2 * sum(mark in line for line in texts) <= len(texts):
        return [line.rsplit(None, 1) for line in texts]
    try:
        return [[cell.strip() for cell in row] for row in csv.reader(texts, delimiter=mark, skipinitialspace=True)]
    except csv.Error as error:
        raise UsageError(f"{path} is not a table ({error}). Save it as CSV UTF-8.") from None


def _record(path: Path, number: int, line: str) -> dict[str, object]:
    try:
        return dict(json.loads(line))
    except (ValueError, TypeError, RecursionError):
        raise UsageError(f"{path}, line {number}: not a JSON record. Write one complete record on each line.") from None


def _paths_from(folders: Sequence[Path], image: Path) -> list[str]:
    return [image.relative_to(folder).as_posix() for folder in folders if image.is_relative_to(folder)]


def _as_name(cell: str) -> str:
    return cell.replace("\\", "/").removeprefix("./")
