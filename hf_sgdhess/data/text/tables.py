"""TSV and CSV. Every cell is text, so `NA` and `007` stay as they are."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from hf_sgdhess.data.languages import Languages, is_common, shortest_code
from hf_sgdhess.data.lines import plain_name, read_lines
from hf_sgdhess.data.text.columns import language_columns, repeated_column
from hf_sgdhess.data.text.names import first_language_in, names_another_pair, side_named
from hf_sgdhess.data.text.parallel import Pair
from hf_sgdhess.errors import UsageError

_HEADER_WITHIN = 30
_QUOTED = re.compile(r'"[^"]*(?:""[^"]*)*"')
_NO_SENTENCE = re.compile(r"\d*|CC[- ]?(BY|0).*|.*Attribution:.*")  # nothing, an id, or a credit
_HEADER_WORD = re.compile(
    r"(id|text|sentence|source|target|src|tgt|input|output|translation|english|englisch|german|deutsch)([\s_]\w+)?"
)
# The csv module ends a row at a lone CR, so it travels as a character that decoded text cannot hold.
_CR = "\udc0d"


@dataclass(frozen=True)
class _Layout:
    line: int  # of the header; 0 without one
    delimiter: str
    names: list[str]
    source: int
    target: int | None
    quoted: bool = False


def _cells(line: str, delimiter: str) -> list[str]:
    return [
        cell.strip() for cell in next(csv.reader([line.replace("\r", " ")], delimiter=delimiter, skipinitialspace=True))
    ]


def _headers(head: list[tuple[int, str]], delimiters: str, languages: Languages) -> Iterator[_Layout]:
    for number, line in head:
        for delimiter in sorted(delimiters, key=lambda mark: mark not in line):
            names = _cells(line, delimiter)
            while names and not names[-1]:
                names.pop()
            if columns := language_columns(names, languages):
                yield _Layout(number, delimiter, names, *columns, quoted='"' in line)


def _is_header_like(cells: list[str], languages: Languages) -> bool:
    words = [cell.casefold() for cell in cells]
    return all(map(is_common, words)) or any(
        _HEADER_WORD.fullmatch(word) or word in map(str.casefold, languages) for word in words
    )


def _find_layout(path: Path, languages: Languages, need_target: bool, encoding: str | None) -> _Layout | None:
    filled = ((number, line) for number, line in enumerate(read_lines(path, encoding), 1) if line.strip(" \t,;"))
    head = list(islice(filled, _HEADER_WITHIN))
    if not head:
        return None
    is_csv = plain_name(path).endswith(".csv")
    headers = list(_headers(head, ",;\t|" if is_csv else "\t;,|", languages))
    header = next((header for header in headers if header.target is not None), None)
    if header is None and headers and not need_target:
        # One name is weak evidence: below a row of the same width, it is a word in the data.
        above = [line for number, line in head if number < headers[0].line]
        width = len(headers[0].names)
        if (width == 1 and is_csv) or all(len(_cells(line, headers[0].delimiter)) != width for line in above):
            header = headers[0]
    if header:
        for column in (header.source, header.target):
            if column is not None and repeated_column(header.names, column):
                raise UsageError(
                    f"{path}, line {header.line}: two columns are named {header.names[column]!r}. Keep one."
                )
        return header
    number, line = head[0]
    if not is_csv and (layout := _without_header(path, [text for _, text in head], languages, need_target)):
        return layout
    if headers:
        number, line = next(item for item in head if item[0] == headers[0].line)
    raise UsageError(
        f"{path}, line {number}: expected a header with the columns {languages[0]} and {languages[1]}, "
        f"found {line[:80]!r}. Add or correct the header, or check --source_lang and --target_lang."
    )


def _without_header(path: Path, head: list[str], languages: Languages, need_target: bool) -> _Layout | None:
    rows = [[cell.strip() for cell in line.split("\t")] for line in head]
    width, columns = len(rows[0]), list(range(len(rows[0])))
    if width > 2:
        columns = [
            at for at in columns if not all(_NO_SENTENCE.fullmatch(row[at]) for row in rows if len(row) == width)
        ]
    if len(columns) not in ((2,) if need_target else (1, 2)) or _is_header_like(rows[0], languages):
        return None
    if len(columns) == 1:
        return _Layout(0, "\t", [""] * width, columns[0], None)
    source, target = columns[::-1] if _first_language(path, languages) else columns
    is_all_quoted = len(rows) > 1 and all(_QUOTED.fullmatch(cell) for row in rows for cell in row if cell)
    return _Layout(0, "\t", [""] * width, source, target, is_all_quoted)


def _first_language(path: Path, languages: Languages) -> int | None:
    """Return the first column's language, from the file's name. In Anki's deu.txt, English comes first."""
    if names_another_pair(path, languages):
        raise UsageError(
            f"{path} has no header, and is named for other languages. Check --source_lang and --target_lang."
        )
    side = side_named(path, languages)
    if side is not None and side.stem == ".txt" and shortest_code(languages[1 - side.side]) == "en":
        return 1 - side.side
    return first_language_in(path, languages)


def is_tabbed(path: Path, encoding: str | None) -> bool:
    """Whether it has lines, and a tab in each."""
    lines = (line for line in read_lines(path, encoding) if line.strip())
    return "\t" in next(lines, "").strip() and all("\t" in line for line in lines)


def _spreadsheet_quoting(lines: Iterator[str]) -> bool:
    """Whether a TSV file was written with quoting: some quote is doubled, and none stands bare."""
    doubled = False
    for line in lines:
        if '"' in line:
            for cell in line.split("\t"):
                if '"' in cell and not _QUOTED.fullmatch(cell.strip()):
                    return False
                doubled = doubled or '""' in cell.strip()[1:-1]
    return doubled


def _quoted_rows(path: Path, lines: Iterator[str], layout: _Layout) -> Iterator[tuple[int, list[str]]]:
    prepared = (line.replace("\r", _CR).rstrip(" ") + "\n" for line in lines)
    reader = csv.reader(prepared, delimiter=layout.delimiter, skipinitialspace=True, strict=True)
    number = layout.line + 1
    try:
        for cells in reader:
            yield number, [cell.replace(_CR, "\r") for cell in cells]
            number = layout.line + reader.line_num + 1
    except csv.Error as error:
        raise UsageError(
            f"{path}, line {number}: a quote is not closed where its cell ends ({error}). "
            'Quote the whole cell and double the quotes inside it (""), or save the file as TSV.'
        ) from None


def read_table(path: Path, languages: Languages, need_target: bool, encoding: str | None = None) -> Iterator[Pair]:
    layout = _find_layout(path, languages, need_target, encoding)
    if layout is None:
        return

    def body() -> Iterator[str]:
        return islice(read_lines(path, encoding), layout.line, None)

    rows: Iterator[tuple[int, list[str]]]
    if layout.delimiter != "\t" or layout.quoted or (len(layout.names) > 1 and _spreadsheet_quoting(body())):
        rows = _quoted_rows(path, body(), layout)
    else:
        rows = enumerate((line.split("\t") for line in body()), layout.line + 1)
    width = len(layout.names)
    for number, raw in rows:
        cells = [cell.strip() for cell in raw]
        # Joined files repeat their header.
        if not any(cells) or (width > 1 and cells[:width] == layout.names):
            continue
        if len(cells) < width or any(cells[width:]):
            fix = (
                "Remove tabs inside sentences"
                if layout.delimiter == "\t"
                else f"Quote cells that hold {layout.delimiter!r}"
            )
            if len(cells) < width:
                fix = "Complete or remove the row, or join a sentence that runs over two lines"
            raise UsageError(f"{path}, line {number}: expected {width} columns, found {len(cells)}. {fix}.")
        yield cells[layout.source], None if layout.target is None else cells[layout.target]
