"""Sentence pairs in records: JSON Lines, a JSON array, and rows of parquet or hub data."""

import json
from collections.abc import Iterator
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import Any

from hf_sgdhess.data.languages import Languages, closest
from hf_sgdhess.data.lines import MAX_LINE_CHARS, read_lines
from hf_sgdhess.data.text.columns import find_column, language_columns
from hf_sgdhess.data.text.parallel import Pair
from hf_sgdhess.errors import UsageError

# An array has to be parsed whole, unlike JSON Lines.
MAX_ARRAY_CHARS = 50_000_000


class BadRecord(Exception):
    """What is wrong with a record. The caller knows where it is."""


@lru_cache(maxsize=64)
def _keys(names: tuple[str, ...], languages: Languages) -> tuple[str | None, str | None, str | None]:
    """The keys of the nested record, the source and the target."""
    nested = find_column(names, "translation")
    source, target = language_columns(names, languages) or (None, None)
    return tuple(None if at is None else names[at] for at in (nested, source, target))  # type: ignore[return-value]


def _text(record: dict[str, Any], key: str) -> str:
    value = record[key]
    if value is None:
        return ""
    if type(value) not in (str, int, float):
        raise BadRecord(f"{key!r} holds {str(value)[:40]}, which is not a sentence. Give one string for each language.")
    text = str(value)
    if len(text) > MAX_LINE_CHARS:
        raise BadRecord(f"{key!r} is over the limit of {MAX_LINE_CHARS:,} characters. Split it into sentences.")
    if not text.isascii():
        try:
            text.encode()
        except UnicodeEncodeError:
            raise BadRecord(f"{key!r} has half of a \\u surrogate pair. Remove or complete it.") from None
    return text.strip()


def pair_of(record: Any, languages: Languages, need_target: bool) -> Pair:
    """The pair in a flat record, or in its `translation` field."""
    if not isinstance(record, dict):
        raise BadRecord(f'expected a record such as {{"{languages[0]}": "...", "{languages[1]}": "..."}}.')
    nested, source, target = _keys(tuple(record), languages)
    if nested is not None and record[nested] is None and source is None:
        return "", ""
    if nested is not None and isinstance(inner := record[nested], dict):
        if inner.keys() == {"language", "translation"}:  # datasets' TranslationVariableLanguages
            given = dict(zip(inner["language"], inner["translation"], strict=True))
            inner = {code: None for code in languages if not closest(list(given), code)} | given
        return pair_of(inner, languages, need_target)
    if source is None or (target is None and need_target):
        flag, code = ("source_lang", languages[0]) if source is None else ("target_lang", languages[1])
        raise BadRecord(f"there is no {code!r} among {', '.join(map(repr, record)) or 'its keys'}. Check --{flag}.")
    return _text(record, source), None if target is None else _text(record, target)


# Numbers stay as they were written: a sentence may be "1.50".
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=lambda _: None, strict=False)


def _decode(path: Path, text: str, start: int, first_line: int) -> tuple[Any, int]:
    try:
        return _DECODER.raw_decode(text, start)
    except json.JSONDecodeError as error:
        number, cause = first_line + error.lineno - 1, f"{error.msg.removesuffix(' at')} at column {error.colno}"
    except RecursionError:
        number, cause = first_line + text.count("\n", 0, start), "nested too deeply"
    raise UsageError(f"{path}, line {number}: not valid JSON ({cause}). Write one complete record on each line.")


def _values(path: Path, text: str, first_line: int) -> Iterator[tuple[int, Any]]:
    """The records in a text that is an array of them, or has one after the other."""
    at, seen, number = 0, 0, first_line
    text = text.rstrip()
    if text.lstrip().startswith("["):
        if not text.endswith("]"):
            last = first_line + text.count("\n")
            raise UsageError(f"{path}, line {last}: the JSON array is not closed. Is the file cut off?")
        at, text = text.index("[") + 1, text[:-1]
    while at < len(text):
        if text[at] == "," or text[at].isspace():
            at += 1
            continue
        number, seen = number + text.count("\n", seen, at), at
        value, at = _decode(path, text, at, first_line)
        yield number, value


def _records(path: Path, encoding: str | None) -> Iterator[tuple[int, Any]]:
    lines = enumerate(read_lines(path, encoding, max_chars=MAX_ARRAY_CHARS), 1)
    first = next(((number, line) for number, line in lines if line.strip()), None)
    if first is None:
        return
    if first[1].strip() != "{" and not first[1].lstrip().startswith("["):
        for number, line in chain([first], lines):
            yield from _values(path, line, number)
        return
    whole, size = [], 0
    for _, line in chain([first], lines):
        whole.append(line)
        size += len(line) + 1
        if size > MAX_ARRAY_CHARS:
            raise UsageError(f"{path} is over the limit of {MAX_ARRAY_CHARS:,} characters. Save it as JSON Lines.")
    yield from _values(path, "\n".join(whole), first[0])


def read_json(path: Path, languages: Languages, need_target: bool, encoding: str | None = None) -> Iterator[Pair]:
    for number, record in _records(path, encoding):
        try:
            yield pair_of(record, languages, need_target)
        except BadRecord as error:
            raise UsageError(f"{path}, line {number}: {error}") from None
