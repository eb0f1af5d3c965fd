"""Files that give images their classes, such as metadata.csv or val_annotations.txt. They are detected by content."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from hf_sgdhess.data import tables
from hf_sgdhess.data.arguments import ImageDataArguments
from hf_sgdhess.data.files import plain_name, read_lines
from hf_sgdhess.data.image.tree import is_image
from hf_sgdhess.data.languages import folded
from hf_sgdhess.data.layout import entries, split_mentioned, split_named
from hf_sgdhess.errors import UsageError

LABEL_COLUMNS = ("label", "labels", "fine_label", "class", "target", "cls", "class_name", "category")
_SUFFIXES = (".csv", ".tsv", ".jsonl", ".txt")
_SURELY_ABOUT_LABELS = re.compile(r"metadata|label|annotation")
_SPLIT_COLUMNS = ("split", "set", "subset")
_Rows = list[list[str]]


class LabelFile(NamedTuple):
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
    pairs = [(name, image) for image in images for name in spellings_of(image, folders)]
    uses = Counter(name for name, _ in pairs)
    return {name: image for name, image in pairs if uses[name] == 1}


def read_label_file(path: Path, images: dict[str, Path], args: ImageDataArguments) -> LabelFile | None:
    """Read a label file, or return None if it gives no class to any of these images."""
    rows: _Rows = []
    try:
        rows.extend(_rows(path, args.encoding))
    except UsageError:  # it matters only in a label file, which its name or the rows so far show
        if _SURELY_ABOUT_LABELS.search(plain_name(path)) or _labels_in(path, rows, images, args):
            raise
        return None
    return _labels_in(path, rows, images, args)


def _labels_in(path: Path, rows: _Rows, images: dict[str, Path], args: ImageDataArguments) -> LabelFile | None:
    if (found := _file_column(rows, images)) is None:
        return None
    at, header, rows = found
    if (column := _label_column(at, header, rows, args.label_column_name)) is None:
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


def _file_column(rows: _Rows, images: dict[str, Path]) -> tuple[int, list[str], _Rows] | None:
    """The column that names the most images, the header if there is one, and the rows under it."""
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    hits = [{row[at] for row in rows if len(row) > at and _as_name(row[at]) in images} for at in range(width)]
    # A row's number, or a class's, can pass for the stem of a file. A name with its suffix cannot.
    ranks = [(any(is_image(Path(cell)) for cell in islice(cells, 10)), len(cells)) for cells in hits]
    if width < 2 or not max(ranks)[1]:
        return None
    at = ranks.index(max(ranks))
    rows = [row + [""] * (width - len(row)) for row in rows if len(row) > at]
    first = next(n for n, row in enumerate(rows) if row[at] in hits[at] or is_image(Path(row[at])) or row[at].isdigit())
    headers = [row for row in rows[:first] if sum(map(bool, row)) > 1]
    if not headers and not ranks[at][0]:
        return None
    return at, headers[0] if headers else [], rows[first:]


def _label_column(at: int, header: list[str], rows: _Rows, given: str | None) -> tuple[int, bool] | None:
    if not header:
        is_list_of_splits = all(split_named(row[1]) for row in rows)
        return (1, len(rows[0]) == 2) if at == 0 and not is_list_of_splits else None
    names = [folded(name) for name in header]
    for wanted in (*([folded(given)] if given else []), *LABEL_COLUMNS):
        if wanted in names:
            return names.index(wanted), True
    # Captions, sizes and numbers of rows hardly repeat.
    others = [index for index, name in enumerate(names) if index != at and name not in _SPLIT_COLUMNS]
    repeating = [index for index in others if 1 < len({row[index] for row in rows}) <= max(0.9 * len(rows), 2)]
    return (repeating[0], False) if len(repeating) == 1 else None


def _rows(path: Path, encoding: str | None) -> Iterator[list[str]]:
    if plain_name(path).endswith(".jsonl"):
        records = [record for _, record in tables.read_records(path, encoding) if isinstance(record, dict)]
        yield (names := list(dict.fromkeys(name for record in records for name in record)))
        yield from (["" if record.get(name) is None else str(record[name]) for name in names] for record in records)
        return
    head = tables.head_of(path, encoding)
    skip = next((number for number, line in head.items() if line.startswith("sep=")), 0)  # Excel's hint
    mark = max(tables.DELIMITERS, key=lambda mark: sum(mark in line for line in head.values()))
    if 2 * sum(mark in line for line in head.values()) <= len(head):  # a name, a space and a class
        yield from (line.rsplit(None, 1) for line in read_lines(path, encoding) if line.strip())
        return
    rows: Iterable[tuple[int, list[str]]] = tables.read_rows(path, encoding, mark, mark != "\t", skip)
    if mark == "\t":
        with suppress(UsageError):  # in a TSV file, quotes are text unless each one is closed
            rows = list(tables.read_rows(path, encoding, mark, True, skip))
    yield from (cells for _, cells in rows)


def spellings_of(image: Path, folders: Sequence[Path]) -> set[str]:
    return {image.name, image.stem, *(image.relative_to(x).as_posix() for x in folders if image.is_relative_to(x))}


def _as_name(cell: str) -> str:
    return cell.replace("\\", "/").removeprefix("./")
