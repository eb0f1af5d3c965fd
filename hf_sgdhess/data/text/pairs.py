"""Sentence pairs in two files of lines, in records, and in the columns of a table."""

import csv
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

from hf_sgdhess.data import tables
from hf_sgdhess.data.files import MAX_LINE_CHARS, plain_name, read_lines
from hf_sgdhess.data.languages import Languages, closest, folded, is_common, side_of
from hf_sgdhess.data.text.names import GENERIC_NAMES, first_column_language
from hf_sgdhess.errors import UsageError

Pair = tuple[str, str | None]  # the target is None where the data has no references

EVERYDAY_NAMES = ("id", "no")  # Indonesian and Norwegian, but more often a row's number
_NO_SENTENCE = re.compile(r"\d*|CC[- ]?(BY|0).*|.*Attribution:.*")  # nothing, an id, or a credit
_HEADER_WORD = re.compile(
    r"(id|text|sentence|source|target|src|tgt|input|output|translation|english|englisch|german|deutsch)([\s_]\w+)?"
)
_QUOTED = re.compile(r'"[^"]*(?:""[^"]*)*"')
_HALF_A_CHARACTER = re.compile("[\ud800-\udfff]")


def read_parallel(source: Path, target: Path | None, encoding: str | None = None) -> Iterator[Pair]:
    """Zip two files' lines. One may run on only with blank lines, which cannot shift a pair."""
    if target is None:
        yield from ((line.strip(), None) for line in read_lines(source, encoding))
        return
    for first, second in zip_longest(read_lines(source, encoding), read_lines(target, encoding)):
        if first is not None and second is not None:
            yield first.strip(), second.strip()
        elif (first or second or "").strip():
            counts = [sum(1 for _ in read_lines(path, encoding)) for path in (source, target)]
            raise UsageError(
                f"{source} has {counts[0]} lines but {target} has {counts[1]}. "
                "Parallel files need the same sentences in the same order: look for a missing, split or blank one."
            )


@lru_cache(maxsize=64)
def _language_columns(names: Sequence[str], languages: Languages) -> tuple[int | None, ...]:
    """The positions of the source and the target. A flattened `translation.de` counts as `de`."""
    plain = [folded(name).removeprefix("translation.") for name in names]
    generic = [next((name for name in spellings if name in plain), None) for spellings in GENERIC_NAMES]
    coded = []
    for side, code in enumerate(languages):
        fitting = set(closest([name for name in plain if side_of(name, languages) == side], code))
        coded.append(fitting.pop() if len(fitting) == 1 else None)
    if generic[0] and (generic[1] or not coded[1]):
        coded = [None if name in EVERYDAY_NAMES else name for name in coded]
    found = [own or other for own, other in zip(coded, generic, strict=True)]
    return tuple(plain.index(name) if name else None for name in found)


def pair_of(record: Any, languages: Languages, need_target: bool, where: str) -> Pair:
    """The pair in a flat record, or in its `translation` field."""
    if not isinstance(record, dict):
        raise UsageError(f'{where}: expected a record such as {{"{languages[0]}": "...", "{languages[1]}": "..."}}.')
    source, target = _language_columns(names := tuple(record), languages)
    inner = next((record[name] for name in names if name.strip().lower() == "translation"), "")
    if inner is None and source is None:
        return "", ""
    if isinstance(inner, dict):
        if inner.keys() == {"language", "translation"}:  # datasets' TranslationVariableLanguages
            given = dict(zip(inner["language"], inner["translation"], strict=True))
            inner = {code: None for code in languages if not closest(list(given), code)} | given
        return pair_of(inner, languages, need_target, where)
    if source is None or (target is None and need_target):
        flag, code = ("source_lang", languages[0]) if source is None else ("target_lang", languages[1])
        raise UsageError(f"{where}: there is no {code!r} among {', '.join(map(repr, names))}. Check --{flag}.")
    return _text(record, names[source], where), None if target is None else _text(record, names[target], where)


def _text(record: dict[str, Any], key: str, where: str) -> str:
    if type(value := "" if record[key] is None else record[key]) not in (str, int, float):
        raise UsageError(f"{where}: {key!r} holds {str(value)[:40]}, which is not a sentence. Give one string.")
    if len(text := str(value)) > MAX_LINE_CHARS:
        raise UsageError(f"{where}: {key!r} is over the limit of {MAX_LINE_CHARS:,} characters. Split it.")
    if _HALF_A_CHARACTER.search(text):
        raise UsageError(f"{where}: {key!r} has half of a \\u surrogate pair. Remove or complete it.")
    return text.strip()


def read_json(path: Path, languages: Languages, need_target: bool, encoding: str | None = None) -> Iterator[Pair]:
    for number, record in tables.read_records(path, encoding):
        yield pair_of(record, languages, need_target, f"{path}, line {number}")


class _Layout(NamedTuple):
    line: int  # of the header; 0 without one
    delimiter: str
    names: list[str]
    source: int
    target: int | None
    quoted: bool = False


def read_table(path: Path, languages: Languages, need_target: bool, encoding: str | None = None) -> Iterator[Pair]:
    if not (head := tables.head_of(path, encoding)):
        return
    line, delimiter, names, source, target, quoted = _find_layout(path, head, languages, need_target)
    width = len(names)
    quoted = quoted or delimiter != "\t" or (width > 1 and _doubles_its_quotes(path, encoding))
    for number, cells in tables.read_rows(path, encoding, delimiter, quoted, line):
        if len(cells) < width or any(cells[width:]):
            fix = "Remove tabs inside sentences" if delimiter == "\t" else f"Quote cells that hold {delimiter!r}"
            fix = "Complete the row, or join a sentence that runs over two lines" if len(cells) < width else fix
            raise UsageError(f"{path}, line {number}: expected {width} columns, found {len(cells)}. {fix}.")
        if width == 1 or cells[:width] != names:  # joined files repeat their header
            yield cells[source], None if target is None else cells[target]


def _doubles_its_quotes(path: Path, encoding: str | None) -> bool:
    """Whether a TSV file was written with quoting, as by a spreadsheet. Sentences have quotes of their own."""
    doubles = False
    for cell in (cell.strip() for line in read_lines(path, encoding) if '"' in line for cell in line.split("\t")):
        if '"' in cell and not _QUOTED.fullmatch(cell):
            return False
        doubles = doubles or '""' in cell[1:-1]
    return doubles


def _find_layout(path: Path, head: dict[int, str], languages: Languages, need_target: bool) -> _Layout:
    is_csv = plain_name(path).endswith(".csv")
    headers = list(_headers(head, ",;\t|" if is_csv else "\t;,|", languages))
    header = next((header for header in headers if header.target is not None), None)
    if header is None and headers and not need_target:
        # One name is weak evidence: below a row of the same width, it is a word in the data.
        first = headers[0]
        above = [len(_cells(line, first.delimiter)) for number, line in head.items() if number < first.line]
        header = first if (len(first.names) == 1 and is_csv) or len(first.names) not in above else None
    if header is not None:
        for name in (header.names[at] for at in (header.source, header.target) if at is not None):
            if list(map(folded, header.names)).count(folded(name)) > 1:
                raise UsageError(f"{path}, line {header.line}: two columns are named {name!r}. Keep one.")
        return header
    if not is_csv and (layout := _without_header(path, list(head.values()), languages, need_target)):
        return layout
    number = headers[0].line if headers else min(head)
    raise UsageError(
        f"{path}, line {number}: expected a header with the columns {languages[0]} and {languages[1]}, "
        f"found {head[number][:80]!r}. Add or correct the header, or check --source_lang and --target_lang."
    )


def _cells(line: str, delimiter: str) -> list[str]:
    reader = csv.reader([line.replace("\r", " ").rstrip(f" {delimiter}")], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in next(reader)]


def _headers(head: dict[int, str], delimiters: str, languages: Languages) -> Iterator[_Layout]:
    """Each line that names the source language, with the delimiter under which it does."""
    for number, line in head.items():
        for delimiter in sorted(delimiters, key=lambda mark: mark not in line):
            source, target = _language_columns(tuple(names := _cells(line, delimiter)), languages)
            if source is not None:
                yield _Layout(number, delimiter, names, source, target, quoted='"' in line)


def _without_header(path: Path, head: list[str], languages: Languages, need_target: bool) -> _Layout | None:
    rows = [[cell.strip() for cell in line.split("\t")] for line in head]
    width, first = len(rows[0]), [cell.casefold() for cell in rows[0]]
    full = [row for row in rows if len(row) == width]
    columns = [at for at in range(width) if width <= 2 or not all(_NO_SENTENCE.fullmatch(row[at]) for row in full)]
    has_titles = any(_HEADER_WORD.fullmatch(word) or word in map(str.casefold, languages) for word in first)
    if len(columns) not in ((2,) if need_target else (1, 2)) or has_titles or all(map(is_common, first)):
        return None
    if len(columns) == 1:
        return _Layout(0, "\t", [""] * width, columns[0], None)
    source, target = columns[::-1] if first_column_language(path, languages) else columns
    is_all_quoted = len(rows) > 1 and all(_QUOTED.fullmatch(cell) for row in rows for cell in row if cell)
    return _Layout(0, "\t", [""] * width, source, target, is_all_quoted)
