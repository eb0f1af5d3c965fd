"""An unpacked IWSLT release: `train.tags.*` and XML files of segments, raw or as the IWSLT'14 benchmark."""

import html
import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import zip_longest
from pathlib import Path

from hf_sgdhess.data.languages import Languages
from hf_sgdhess.data.lines import MAX_LINE_CHARS, declared_encoding, plain_name, read_lines
from hf_sgdhess.data.text.markup import MAX_XML_LINE_CHARS
from hf_sgdhess.data.text.moses import tokenized
from hf_sgdhess.data.text.parallel import Pair, align
from hf_sgdhess.errors import UsageError

_MAX_WORDS = 175
_MAX_RATIO = 1.5
_VALIDATION_EVERY = 23

_METADATA = re.compile(r"\s*</?(url|talkid|keywords|speaker|reviewer|translator|doc|title|description)\b[^>]*>")
# Patterns and not a parser: releases have bare ampersands, and the benchmark keeps entities undecoded.
_OPENING = re.compile(r"<!--|<(?:\w+:)?seg(?=[\s>/]|$)")
_ELEMENT = re.compile(r"<!--.*?-->|<(?:\w+:)?seg([^>]*?)(?:/>|>(.*?)</(?:\w+:)?seg\s*>)", re.DOTALL)
_ESCAPED = re.compile(r"<!\[CDATA\[(.*?)\]\]>|&#?\w+;", re.DOTALL)


def is_tagged(path: Path) -> bool:
    return plain_name(path).startswith("train.tags.")


def is_xml(path: Path) -> bool:
    return plain_name(path).endswith((".xml", ".sgm", ".sgml"))


def _segments(path: Path, encoding: str | None) -> Iterator[tuple[int, str, str]]:
    """Each segment's line, id and undecoded text."""
    lines = read_lines(path, declared_encoding(path) or encoding, max_chars=MAX_XML_LINE_CHARS)
    pending, start = "", 0
    for number, line in enumerate(lines, 1):
        text, at = f"{pending} {line.strip()}", 0
        start, pending = start if pending else number, ""
        while opening := _OPENING.search(text, at):
            element = _ELEMENT.match(text, opening.start())
            if element is None:
                pending = text[opening.start() :]
                break
            if element[1] is not None:
                if _OPENING.search(body := re.sub("<!--.*?-->", "", element[2] or "")):
                    raise UsageError(f"{path}, line {start}: this <seg> has no </seg>. Close it.")
                if len(body) > MAX_LINE_CHARS:
                    pending = body
                    break
                identifier = re.search(r"""\bid\s*=\s*["']?([^"'\s]*)""", element[1])
                yield start, identifier[1] if identifier else "", body.strip()
            at, start = element.end(), number
        if len(pending) > MAX_LINE_CHARS:
            raise UsageError(f"{path}, line {start}: a segment is over the limit of {MAX_LINE_CHARS:,} characters.")
    if pending:
        raise UsageError(f"{path}, line {start}: the file ends inside this element. Is it cut off?")


def _unescape(text: str) -> str:
    return _ESCAPED.sub(lambda match: html.unescape(match[0]) if match[1] is None else match[1], text).strip()


def read_xml(source: Path, target: Path | None, encoding: str | None = None, decode: bool = True) -> Iterator[Pair]:
    finish = _unescape if decode else str
    if target is None:
        yield from ((finish(text), None) for _, _, text in _segments(source, encoding))
        return
    for left, right in zip_longest(_segments(source, encoding), _segments(target, encoding)):
        if left is None or right is None:
            counts = [sum(1 for _ in _segments(path, encoding)) for path in (source, target)]
            raise UsageError(f"{source} has {counts[0]} segments but {target} has {counts[1]}. Unpack them again.")
        if left[1] != right[1]:
            raise UsageError(
                f"{source}, line {left[0]} has segment {left[1]} where {target}, line {right[0]} has segment "
                f"{right[1]}. Restore the missing segment."
            )
        yield finish(left[2]), finish(right[2])


def read_tagged(source: Path, target: Path, encoding: str | None = None, titles: bool = False) -> Iterator[Pair]:
    """The talks' sentences and, with `titles`, their titles and descriptions."""
    lines = align(source, target, read_lines(source, encoding), read_lines(target, encoding), "lines")
    for number, (left, right) in enumerate(lines, 1):
        tag, other = (match and match[1] for match in (_METADATA.match(left), _METADATA.match(right)))
        if tag != other:
            raise UsageError(
                f"{source} and {target} are out of step at line {number}: only one has <{tag or other}> there. "
                "Unpack the release again."
            )
        if tag is None:
            yield left, right
        elif titles and tag in ("title", "description"):
            yield re.sub(f"</?{tag}>", "", left).strip(), re.sub(f"</?{tag}>", "", right).strip()


def _tokenizers(languages: Languages) -> list[Callable[[str], str]]:
    return [partial(_prepared, code) for code in languages]


def _prepared(language: str, text: str) -> str:
    return tokenized(text, language).lower()


def benchmark_test(source: Path, target: Path | None, languages: Languages, encoding: str | None) -> Iterator[Pair]:
    first, second = _tokenizers(languages)
    for left, right in read_xml(source, target, encoding, decode=False):
        yield first(left.replace("’", "'")), None if right is None else second(right.replace("’", "'"))


def benchmark_train(source: Path, target: Path, languages: Languages, encoding: str | None) -> Iterator[Pair]:
    """The benchmark's training and validation pairs, still together."""
    first, second = _tokenizers(languages)
    for left, right in read_tagged(source, target, encoding, titles=True):
        pair = first(left), second(right or "")
        shorter, longer = sorted(len(side.split()) for side in pair)
        if shorter >= 1 and longer <= min(_MAX_WORDS, _MAX_RATIO * shorter):
            yield pair


def is_benchmark_validation(index: int) -> bool:
    return (index + 1) % _VALIDATION_EVERY == 0
