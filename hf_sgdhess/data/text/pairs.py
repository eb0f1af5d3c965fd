"""Sentence pairs in two files of lines, in records, and in the columns of a table."""

import csv
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import chain, islice, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

from hf_sgdhess.data import tables
from hf_sgdhess.data.account import Tally
from hf_sgdhess.data.files import MAX_LINE_CHARS, plain_name, read_lines
from hf_sgdhess.data.languages import Languages, closest, folded, is_common
from hf_sgdhess.data.layout import SPLIT_COLUMNS
from hf_sgdhess.data.text.columns import HEADER_WORDS, language_columns, sides_mentioned
from hf_sgdhess.data.text.names import first_column_language
from hf_sgdhess.errors import UsageError, listed

Pair = tuple[str, str | None]  # the target is None where the data has no references

_NO_SENTENCE = re.compile(r"\d*|CC[- ]?(BY|0).*|.*Attribution:.*")  # nothing, an id, or a credit
_FEW_ROWS = 5
_MOST_NAMED_COLUMNS = 1000  # JSON records may each have fields of their own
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


def pair_of(record: Any, languages: Languages, need_target: bool, where: str, tally: Tally | None = None) -> Pair:
    """The pair in a flat record, or in its `translation` field. `tally` learns which fields those are."""
    if not isinstance(record, dict):
        raise UsageError(f'{where}: expected a record such as {{"{languages[0]}": "...", "{languages[1]}": "..."}}.')
    names = tuple(record)
    source, target = language_columns(names, languages)
    nested = next((name for name in names if name.strip().lower() == "translation"), None)
    inner = "" if nested is None else record[nested]
    if inner is None and source is None:
        return "", ""
    if isinstance(inner, dict):
        if inner.keys() == {"language", "translation"}:  # datasets' TranslationVariableLanguages
            given = dict(zip(inner["language"], inner["translation"], strict=True))
            inner = {code: None for code in languages if not closest(list(given), code)} | given
        pair = pair_of(inner, languages, need_target, where, tally)
        _note_unused(tally, [name for name in names if name != nested])
        return pair
    if source is None or (target is None and need_target):
        flag, code = ("source_lang", languages[0]) if source is None else ("target_lang", languages[1])
        raise UsageError(
            f"{where}: there is no {code!r} among {', '.join(map(repr, names))}. Name the field as --{flag}."
        )
    _note_columns(tally, names, source, target)
    return _text(record, names[source], where), None if target is None else _text(record, names[target], where)


@lru_cache(maxsize=64)
def _split_column(names: Sequence[str]) -> int | None:
    return next((at for at, name in enumerate(names) if folded(name) in SPLIT_COLUMNS), None)


def _note_columns(tally: Tally | None, names: Sequence[str], *used: int | None) -> None:
    if tally is not None:
        tally.columns = tally.columns or [names[at] for at in used if at is not None]
        _note_unused(tally, [name for at, name in enumerate(names) if at not in used])


def _note_unused(tally: Tally | None, names: list[str]) -> None:
    if tally is not None and len(tally.unused_columns) < _MOST_NAMED_COLUMNS:
        tally.unused_columns += [name for name in names if name not in tally.unused_columns]


def _text(record: dict[str, Any], key: str, where: str) -> str:
    if type(value := "" if record[key] is None else record[key]) not in (str, int, float):
        raise UsageError(f"{where}: {key!r} holds {str(value)[:40]}, which is not a sentence. Give one string.")
    if len(text := str(value)) > MAX_LINE_CHARS:
        raise UsageError(f"{where}: {key!r} is over the limit of {MAX_LINE_CHARS:,} characters. Split it.")
    if _HALF_A_CHARACTER.search(text):
        raise UsageError(f"{where}: {key!r} has half of a \\u surrogate pair. Remove or complete it.")
    return text.strip()


def read_json(
    path: Path, languages: Languages, need_target: bool, encoding: str | None = None, tally: Tally | None = None
) -> Iterator[Pair]:
    """Yield the pairs of JSON Lines, of an array, or of the one array in an object."""

    def read(record: Any, where: str) -> Pair:
        pair = pair_of(record, languages, need_target, where, tally)
        if tally is not None and (at := _split_column(tuple(record))) is not None:
            tally.splits.append(str(list(record.values())[at]))
        return pair

    records = tables.read_records(path, encoding)
    first = list(islice(records, 2))
    keys = tables.lists_of_records(first[0][1]) if len(first) == 1 else []
    if not keys or language_columns(tuple(first[0][1]), languages)[0] is not None:
        for number, record in chain(first, records):
            yield read(record, f"{path}, line {number}")
        return
    if len(keys) > 1:
        raise UsageError(f"{path} holds several arrays of records: {listed(keys)}. Save each as a file of its own.")
    wrapper = first[0][1]
    _note_unused(tally, [key for key in wrapper if key not in keys])
    for number, record in enumerate(wrapper[keys[0]], 1):
        yield read(record, f"{path}, record {number} of {keys[0]!r}")


class _Layout(NamedTuple):
    line: int  # of the header; 0 without one
    delimiter: str
    names: list[str]
    source: int
    target: int | None
    quoted: bool = False


def read_table(
    path: Path, languages: Languages, need_target: bool, encoding: str | None = None, tally: Tally | None = None
) -> Iterator[Pair]:
    if not (head := tables.head_of(path, encoding)):
        return
    tally = tally or Tally()
    line, delimiter, names, source, target, quoted = _find_layout(path, head, languages, need_target)
    width = len(names)
    split = _split_column(tuple(names))
    _note_columns(tally, [name or f"column {at}" for at, name in enumerate(names, 1)], source, target)
    tally.dropped[f"above the header of {path.name}"] += sum(number < line for number in head)
    quoted = quoted or delimiter != "\t" or (width > 1 and tables.is_quoted(path, encoding, width, line))
    for number, cells in tables.read_rows(path, encoding, delimiter, quoted, line):
        if len(cells) < width or any(cells[width:]):
            fix = "Remove tabs inside sentences" if delimiter == "\t" else f"Quote cells that hold {delimiter!r}"
            fix = "Complete the row, or join a sentence that runs over two lines" if len(cells) < width else fix
            raise UsageError(f"{path}, line {number}: expected {width} columns, found {len(cells)}. {fix}.")
        if width > 1 and cells[:width] == names:  # as in joined files
            tally.dropped[f"repeating the header of {path.name}"] += 1
        else:
            if split is not None:
                tally.splits.append(cells[split])
            yield cells[source], None if target is None else cells[target]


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
        f"found {head[number][:80]!r}. Add or correct it, or name the columns as --source_lang and --target_lang."
    )


def _cells(line: str, delimiter: str) -> list[str]:
    reader = csv.reader([line.replace("\r", " ").rstrip(f" {delimiter}")], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in next(reader)]


def _headers(head: dict[int, str], delimiters: str, languages: Languages) -> Iterator[_Layout]:
    """Each line that names the source language, with the delimiter under which it does."""
    for number, line in head.items():
        for delimiter in sorted(delimiters, key=lambda mark: mark not in line):
            source, target = language_columns(tuple(names := _cells(line, delimiter)), languages)
            if source is not None:
                yield _Layout(number, delimiter, names, source, target, quoted='"' in line)


def _without_header(path: Path, head: list[str], languages: Languages, need_target: bool) -> _Layout | None:
    rows = [[cell.strip() for cell in line.split("\t")] for line in head]
    width = len(rows[0])
    full = [row for row in rows if len(row) == width]
    columns = [at for at in range(width) if width <= 2 or not all(_NO_SENTENCE.fullmatch(row[at]) for row in full)]
    if len(columns) not in ((2,) if need_target else (1, 2)) or _may_be_header(full, columns, languages):
        return None
    if len(columns) == 1:
        return _Layout(0, "\t", [""] * width, columns[0], None)
    source, target = columns[::-1] if first_column_language(path, languages) else columns
    is_all_quoted = len(rows) > 1 and all(tables.QUOTED.fullmatch(cell) for row in rows for cell in row if cell)
    return _Layout(0, "\t", [""] * width, source, target, is_all_quoted)


def _may_be_header(rows: list[list[str]], columns: list[int], languages: Languages) -> bool:
    """Whether the first row may name the columns, in words that do not tell which is which."""
    first = rows[0]
    usual = "|".join(map(re.escape, [*HEADER_WORDS, "deutsch", "englisch", *map(folded, languages)]))
    for cell in first:
        if re.fullmatch(rf"({usual})(_[^\W_]+)?", folded(cell)) or sides_mentioned(cell, languages):
            return True
    if all(map(is_common, first)) or all(re.fullmatch(r"\w+_\w+", first[at]) for at in columns):
        return True
    # Bare words above sentences.
    are_words = [all(row[at].isalnum() for at in columns) for row in rows]
    return len(rows) > _FEW_ROWS and are_words[0] and not any(are_words[1:])
