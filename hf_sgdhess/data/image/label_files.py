"""Reads a table or a list that names images, such as metadata.csv or test.txt, and may give them classes or splits."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import compress
from pathlib import Path
from typing import Any

from hf_sgdhess.data import tables
from hf_sgdhess.data.account import undecided
from hf_sgdhess.data.arguments import ImageDataArguments
from hf_sgdhess.data.files import plain_name, read_lines
from hf_sgdhess.data.image.names import ImageIndex, has_image_suffix
from hf_sgdhess.data.languages import folded
from hf_sgdhess.data.layout import SPLIT_COLUMNS, split_mentioned, split_named, splits_mentioned
from hf_sgdhess.errors import UsageError, listed

LABEL_COLUMNS = ("label", "labels", "fine_label", "class", "target", "cls", "class_name", "category")
SUFFIXES = (".csv", ".tsv", ".txt", ".jsonl", ".json")
ABOUT_LABELS = re.compile(r"metadata|label|annotation|ground.?truth")
ABOUT_SPLITS = re.compile(r"split|partition|(?<![a-z])folds?(?![a-z])")
_SIZE_COLUMNS = ("width", "height")
_FLAG = re.compile(r"[01]([.,]0*)?(e[+-]?0+)?|true|false", re.IGNORECASE)
_Rows = list[list[str]]


@dataclass
class LabelFile:
    """What a file says of the images. One that names none has only its size."""

    path: Path
    rows: int = 0
    width: int = 0
    images: list[Path] = field(default_factory=list)
    missing: dict[str | None, list[str]] = field(default_factory=dict)  # the names that fit no image, by their split
    other_lines: int = 0  # titles, totals and the like
    splits: dict[Path, str | None] = field(default_factory=dict)  # None where the cell names no split that we know
    classes: dict[str, dict[Path, str]] = field(default_factory=dict)  # by each column that may hold them
    is_certain: bool = False  # that its one such column does, by its name or its form
    has_header: bool = False
    columns: list[str] = field(default_factory=list)  # all but those of the images and the splits


def read_label_file(path: Path, index: ImageIndex, args: ImageDataArguments) -> LabelFile:
    rows: _Rows = []
    try:
        rows.extend(_rows(path, args.encoding, index))
    except UsageError as error:  # it matters only in a label file, which its name or the rows so far show
        if (
            ABOUT_LABELS.search(plain_name(path))
            or splits_mentioned(path.name)
            or _image_column(rows, index) is not None
        ):
            raise UsageError(f"{error} If it is no label file, pass --ignore_files {path.name}.") from None
        return LabelFile(path)
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    file = LabelFile(path, len(rows), width)
    at = _image_column(rows, index)
    if at is None:
        return file
    header, body = _header_and_body(rows, at, width, index)
    file.has_header = bool(header)
    file.other_lines = len(rows) - len(body) - file.has_header
    names = [name or f"column {number}" for number, name in enumerate(header or [""] * width, 1)]
    columns = {name: [row[number] if number < len(row) else "" for row in body] for number, name in enumerate(names)}
    cells = [row[at] for row in body]
    columns.pop(names[at], None)
    if all(map(str.isdecimal, cells)) and not _numbers_are_images(path, columns, file.has_header):
        return file

    splits = _splits(path, columns, len(body))
    images = [
        _image(file, index, cell, split) for cell, split in zip(cells, splits or [None] * len(cells), strict=True)
    ]
    file.images = [image for image in images if image is not None]
    for image, split in zip(images, splits, strict=False):
        if image is not None and file.splits.setdefault(image, split) != split:
            raise undecided(path, f"puts {image.name} in two splits", "Keep one")
    file.columns = list(columns)
    is_present = [image is not None for image in images]
    present = {name: list(compress(cells, is_present)) for name, cells in columns.items()}
    _read_classes(file, present, args.label_column_name)
    return file


def _image_column(rows: _Rows, index: ImageIndex) -> int | None:
    """Return the column that names the most images. A row's number can pass for a stem, so suffixes count first."""
    ranks = []
    for at in range(Counter(map(len, rows)).most_common(1)[0][0] if rows else 0):
        cells = {row[at] for row in rows if len(row) > at}
        with_suffix = set(filter(has_image_suffix, cells))
        found = {cell for cell in cells if cell in index}
        is_mostly_files = 2 * len(with_suffix) >= len(cells)
        ranks.append((bool(found & with_suffix), is_mostly_files and bool(with_suffix), len(found)))
    return ranks.index(max(ranks)) if ranks and any(max(ranks)) else None


def _header_and_body(rows: _Rows, at: int, width: int, index: ImageIndex) -> tuple[list[str], _Rows]:
    """Return the header, or nothing if there is none, and the rows that name an image, present or not."""
    rows = [row for row in rows if len(row) > at and (row[at] or len(row) >= width)]
    first = next(n for n, row in enumerate(rows) if row[at] in index or has_image_suffix(row[at]) or row[at].isdigit())
    # A header names its columns, though a table's index has no name. A title fills fewer cells.
    filled = [n for n in range(first) if sum(map(bool, rows[n])) >= max(width - 1, min(width, 2))]
    known = [n for n in filled if set(map(folded, rows[n])) & set(LABEL_COLUMNS)]
    start = next(iter(known or filled), None)
    is_numbered = start is not None and any(map(str.isdigit, rows[start][at])) and not known
    if start is None or is_numbered:  # the row of an image that is absent
        header, body = [], rows[first if start is None else start :]
    else:
        header, body = rows[start], rows[start + 1 :]
    with_suffix = sum(has_image_suffix(row[at]) for row in body)
    is_image = has_image_suffix if 2 * with_suffix > len(body) else bool
    return header, [row for row in body if row != header and (is_image(row[at]) or row[at] in index)]


def _numbers_are_images(path: Path, columns: dict[str, list[str]], has_header: bool) -> bool:
    """Whether numbers mean 1.jpg, 2.jpg and so on. In a list of classes or a log, no other cell repeats."""
    return bool(splits_mentioned(path.name)) or (has_header and any(map(_repeats, columns.values())))


def _repeats(cells: list[str]) -> bool:
    """Captions and measurements hardly do."""
    return 1 < len(set(cells)) <= max(0.9 * len(cells), 2)


def _image(file: LabelFile, index: ImageIndex, cell: str, split: str | None) -> Path | None:
    found = index.find(cell, split)
    if len(found) > 1:
        doubt = f"names {cell}, which may be {found[0]} or {found[1]}"
        raise undecided(file.path, doubt, "Write the images' folders too")
    if not found:
        file.missing.setdefault(split, []).append(cell)
    return found[0] if found else None


def _splits(path: Path, columns: dict[str, list[str]], count: int) -> list[str | None]:
    """Return each row's split, if a column or else the file's name gives it. That column is removed."""
    for name, cells in list(columns.items()):
        key = folded(name)
        values = set(cells) - {""}
        if key in SPLIT_COLUMNS and values and not any(map(split_mentioned, values)):
            doubt = f"has a column {name} whose values ({listed(sorted(values), 3)}) name no split"
            raise undecided(path, doubt, "Write train, validation or test there")
        if values and (key in SPLIT_COLUMNS or (key not in LABEL_COLUMNS and all(map(split_named, values)))):
            return [split_mentioned(cell) for cell in columns.pop(name)]
        flagged = split_named(key.removeprefix("is_")) if key.startswith("is_") else None
        if flagged and _are_flags(cells):
            other = "test" if flagged == "train" else "train"
            return [flagged if _is_set(cell) else other for cell in columns.pop(name)]
    named: set[str | None] = {*splits_mentioned(path.name)}
    return [named.pop()] * count if len(named) == 1 else []


def _are_flags(cells: list[str]) -> bool:
    return all(map(_FLAG.fullmatch, set(cells)))


def _is_set(flag: str) -> bool:
    return flag.startswith(("1", "t", "T"))


def _one_hot(columns: dict[str, list[str]]) -> tuple[list[str], list[str]] | None:
    """Return the columns of ones and zeros and each row's class, if each row has a one in exactly one of them."""
    flags = {name: cells for name, cells in columns.items() if _are_flags(cells)}
    rows = zip(*flags.values(), strict=True)
    marked = [[name for name, cell in zip(flags, row, strict=True) if _is_set(cell)] for row in rows]
    is_one_hot = len(flags) > 1 and all(len(names) == 1 for names in marked)
    return (list(flags), [names[0] for names in marked]) if is_one_hot else None


def _read_classes(file: LabelFile, columns: dict[str, list[str]], given: str | None) -> None:
    """Find the columns that may hold classes. They have a cell for each of the file's images."""
    one_hot = _one_hot(columns) if file.has_header else None
    by_name = {folded(name): name for name in reversed(columns)}
    named = next((by_name[name] for name in (folded(given or "label"), *LABEL_COLUMNS) if name in by_name), None)
    if named is not None:
        candidates = {named: columns[named]}
    elif one_hot is not None:
        candidates = {listed(one_hot[0], 3): one_hot[1]}
        file.columns = [name for name in columns if name not in one_hot[0]]
    elif not file.has_header:
        if columns and ABOUT_SPLITS.search(plain_name(file.path)) and not file.splits:
            raise undecided(file.path, "may give splits, and names none", "Write train, validation or test in each row")
        candidates = dict(list(columns.items())[:1])
    else:
        candidates = {name: x for name, x in columns.items() if _repeats(x) and folded(name) not in _SIZE_COLUMNS}
    file.is_certain = named is not None or one_hot is not None or (not file.has_header and len(columns) == 1)
    for name, cells in candidates.items():
        classes: dict[Path, str] = {}
        for image, cell in zip(file.images, cells, strict=True):
            if classes.setdefault(image, cell) != cell or re.fullmatch(r"\[.*,.*\]", cell):
                if file.is_certain:
                    raise undecided(file.path, f"gives {image.name} several classes", "Keep one for each image")
                break
        else:
            file.classes[name] = classes


def _rows(path: Path, encoding: str | None, index: ImageIndex) -> Iterator[list[str]]:
    if plain_name(path).endswith((".jsonl", ".json")):
        yield from _json_rows([record for _, record in tables.read_records(path, encoding)])
        return
    head = tables.head_of(path, encoding)
    skip = next((number for number, line in head.items() if line.startswith("sep=")), 0)  # Excel's hint
    mark = max(tables.DELIMITERS, key=lambda mark: sum(mark in line for line in head.values()))
    if 2 * sum(mark in line for line in head.values()) <= len(head):
        yield from (_words(line.strip(), index) for line in read_lines(path, encoding) if line.strip(" \t,;"))
        return
    rows: Iterable[tuple[int, list[str]]] = tables.read_rows(path, encoding, mark, mark != "\t", skip)
    if mark == "\t":
        with suppress(UsageError):  # in a TSV file, quotes are text unless each one is closed
            rows = list(tables.read_rows(path, encoding, mark, True, skip))
    yield from (cells for _, cells in rows)


def _words(line: str, index: ImageIndex) -> list[str]:
    """Split a line at its spaces, but not inside the image's name or the class's."""
    if tables.QUOTED.fullmatch(line):
        line = line[1:-1]
    words = line.split()
    if len(words) == 1 or line in index:
        return [line]
    end = next((count for count, word in enumerate(words, 1) if has_image_suffix(word)), None)
    if end is None:
        return words
    rest = words[end:]
    return [" ".join(words[:end]), *(rest if all(map(str.isdecimal, rest)) else [" ".join(rest)])]


def _json_rows(records: list[Any]) -> Iterator[list[str]]:
    """The rows of records, of an object around them, of a list of names, or of one object from names to classes."""
    if len(records) == 1 and isinstance(records[0], dict):
        keys = tables.lists_of_records(records[0])
        if len(keys) == 1:
            records = records[0][keys[0]]
        elif any(map(has_image_suffix, records[0])):
            yield from ([key, _cell(value)] for key, value in records[0].items())
            return
    if names := list(dict.fromkeys(name for record in records if isinstance(record, dict) for name in record)):
        yield names
    for record in records:
        yield [_cell(record.get(name)) for name in names] if isinstance(record, dict) else [_cell(record)]


def _cell(value: Any) -> str:
    if isinstance(value, list) and len(value) < 2:
        value = value[0] if value else None
    return "" if value is None else value if isinstance(value, str) else json.dumps(value)
