"""Rows of CSV, TSV and JSON files, for sentences and for labels. Every value is text, even `NA` and `007`."""

import csv
import json
import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from hf_sgdhess.data.files import MAX_DOCUMENT_CHARS, read_lines
from hf_sgdhess.errors import UsageError

DELIMITERS = "\t,;|"
QUOTED = re.compile(r'"[^"]*(?:""[^"]*)*"')
_HEAD_LINES = 30
_CR = "\udc0d"  # the csv module ends a row at a lone CR, so it travels as a character that decoded text cannot hold
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=lambda _: None, strict=False)
_BETWEEN_RECORDS = re.compile(r"[\s,]*")


def head_of(path: Path, encoding: str | None) -> dict[int, str]:
    """The first lines that are not blank, by their numbers. A header must be among them."""
    filled = ((number, line) for number, line in enumerate(read_lines(path, encoding), 1) if line.strip(" \t,;"))
    return dict(islice(filled, _HEAD_LINES))


def read_rows(
    path: Path, encoding: str | None, delimiter: str, quoted: bool, skip: int
) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and cells of each row below line `skip` that is not blank."""
    lines = (line.replace("\r", _CR).rstrip(" ") + "\n" for line in islice(read_lines(path, encoding), skip, None))
    quoting: Any = csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE
    reader = csv.reader(lines, delimiter=delimiter, quoting=quoting, skipinitialspace=True, strict=True)
    number = skip + 1
    try:
        for row in reader:
            if any(cells := [cell.replace(_CR, "\r").strip() for cell in row]):
                yield number, cells
            number = skip + reader.line_num + 1
    except csv.Error as error:
        raise UsageError(
            f"{path}, line {number}: a quote is not closed where its cell ends ({error}). "
            'Quote the whole cell and double the quotes inside it (""), or save the file as TSV.'
        ) from None


def is_quoted(path: Path, encoding: str | None, width: int, skip: int) -> bool:
    """Whether a TSV file was written with quoting, as by a spreadsheet. Sentences have quotes of their own.

    It was if it doubles its quotes, or if only quoting gives every row its `width`, as with a line break in a cell.
    """

    def is_regular(quoted: bool) -> bool:
        try:
            rows = read_rows(path, encoding, "\t", quoted, skip)
            return all(len(cells) >= width and not any(cells[width:]) for _, cells in rows)
        except UsageError:
            return False

    doubles = False
    for cell in (cell.strip() for line in read_lines(path, encoding) if '"' in line for cell in line.split("\t")):
        if '"' in cell and not QUOTED.fullmatch(cell):
            return not is_regular(quoted=False) and is_regular(quoted=True)
        doubles = doubles or '""' in cell[1:-1]
    return doubles


def read_records(path: Path, encoding: str | None) -> Iterator[tuple[int, Any]]:
    """Yield the line number and value of each record in JSON Lines, or in a JSON array."""
    lines = enumerate(read_lines(path, encoding, max_chars=MAX_DOCUMENT_CHARS), 1)
    start, first = next(((number, line.strip()) for number, line in lines if line.strip()), (1, ""))
    is_complete = first.rstrip(" ,").endswith("}")
    if not first.startswith(("[", "{")) or (first.startswith("{") and is_complete):
        for number, line in chain([(start, first)], lines):
            yield from _values(path, line, number)
        return
    whole, size = [first], 0
    for _, line in lines:
        whole.append(line)
        if (size := size + len(line) + 1) > MAX_DOCUMENT_CHARS:
            raise UsageError(f"{path} is over the limit of {MAX_DOCUMENT_CHARS:,} characters. Save it as JSON Lines.")
    yield from _values(path, "\n".join(whole), start)


def lists_of_records(value: Any) -> list[str]:
    """The keys under which an object holds lists of records, as {"version": 1, "data": [{...}]} does under "data"."""
    items = value.items() if isinstance(value, dict) else ()
    return [key for key, inner in items if isinstance(inner, list) and inner and isinstance(inner[0], dict)]


def _values(path: Path, text: str, first_line: int) -> Iterator[tuple[int, Any]]:
    """The records in a text that is an array of them, or has one after the other."""
    text, at, seen, number = text.strip(), 0, 0, first_line
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1]
    while (at := _BETWEEN_RECORDS.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        number, seen = number + text.count("\n", seen, at), at
        try:
            value, at = _DECODER.raw_decode(text, at)
        except (json.JSONDecodeError, RecursionError) as error:
            place = f"{path}, line {first_line + getattr(error, 'lineno', 1) - 1}"
            cause = getattr(error, "msg", "nested too deeply")
            raise UsageError(f"{place}: not valid JSON ({cause}). Write one complete record on each line.") from None
        yield number, value
