"""An unpacked IWSLT release: `train.tags.*` and XML files of segments, raw or as the IWSLT'14 benchmark."""

import html
import re
from collections.abc import Iterator
from itertools import zip_longest
from pathlib import Path

from hf_sgdhess.data.account import Tally
from hf_sgdhess.data.files import MAX_LINE_CHARS, plain_name
from hf_sgdhess.data.languages import Languages, tokenized
from hf_sgdhess.data.storage import Row
from hf_sgdhess.data.text.markup import xml_lines
from hf_sgdhess.data.text.pairs import Pair, read_parallel
from hf_sgdhess.errors import UsageError

TAGGED_FILES, SEGMENT_FILES = "train.tags.", (".xml", ".sgm", ".sgml")
_MAX_WORDS, _MAX_RATIO, _VALIDATION_EVERY = 175, 1.5, 23  # of the benchmark
_RELEASE_SET = re.compile(r"iwslt.*\.(dev|tst)(\d+)\..*(xml|sgml?)$")
_METADATA = re.compile(r"\s*</?(url|talkid|keywords|speaker|reviewer|translator|doc|title|description)\b[^>]*>")
# Patterns and not a parser: releases have bare ampersands, and the benchmark keeps entities undecoded.
_OPENING = re.compile(r"<!--|<(?:\w+:)?seg(?=[\s>/]|$)")
_ELEMENT = re.compile(r"<!--.*?-->|<(?:\w+:)?seg([^>]*?)(?:/>|>(.*?)</(?:\w+:)?seg\s*>)", re.DOTALL)
_ESCAPED = re.compile(r"<!\[CDATA\[(.*?)\]\]>|&#?\w+;", re.DOTALL)


def splits_of(files: list[Path], as_benchmark: bool) -> dict[str, list[Path]]:
    """The splits of a release, whose monolingual train.* files are not part of them. Other files give none."""
    train = [path for path in files if plain_name(path).startswith(TAGGED_FILES)]
    sets = sorted((match[1], match[2], path) for path in files if (match := _RELEASE_SET.match(plain_name(path))))
    dev, tst = ([path for kind, _, path in sets if kind == wanted] for wanted in ("dev", "tst"))
    found = {"train": train, "validation": train if as_benchmark else dev, "test": dev + tst if as_benchmark else tst}
    return {split: paths for split, paths in found.items() if paths}


def benchmark_part(rows: Iterator[Row], split: str) -> Iterator[Row]:
    """The benchmark's validation pairs, or the others."""
    return (row for number, row in enumerate(rows, 1) if (number % _VALIDATION_EVERY == 0) == (split == "validation"))


def read_tagged(
    source: Path, target: Path, encoding: str | None, benchmark: Languages | None, tally: Tally
) -> Iterator[Pair]:
    """The talks' sentences. The benchmark also has their titles and descriptions, and is tokenized and filtered."""
    for number, pair in enumerate(read_parallel(source, target, encoding), 1):
        tag, other = (match and match[1] for match in (_METADATA.match(str(text)) for text in pair))
        if tag != other:
            problem = f"{source} and {target} are out of step at line {number}: only one has <{tag or other}> there"
            raise UsageError(f"{problem}. Unpack the release again.")
        if benchmark is None and tag is None:
            yield pair
        elif benchmark is not None and tag in (None, "title", "description"):
            texts = (re.sub(f"</?{tag}>", "", str(text)).strip() if tag else str(text) for text in pair)
            left, right = (tokenized(text, code).lower() for text, code in zip(texts, benchmark, strict=True))
            shorter, longer = sorted(len(text.split()) for text in (left, right))
            if shorter >= 1 and longer <= min(_MAX_WORDS, _MAX_RATIO * shorter):
                yield left, right
            else:
                tally.dropped["outside the benchmark's limits on length"] += 1
        else:
            tally.dropped["with a talk's metadata"] += 1


def read_segments(
    source: Path, target: Path | None, encoding: str | None, benchmark: Languages | None
) -> Iterator[Pair]:
    def finished(text: str, side: int) -> str:
        if benchmark is not None:
            return tokenized(text.replace("’", "'"), benchmark[side]).lower()
        return _ESCAPED.sub(lambda match: html.unescape(match[0]) if match[1] is None else match[1], text).strip()

    if target is None:
        yield from ((finished(text, 0), None) for _, _, text in _segments(source, encoding))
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
        yield finished(left[2], 0), finished(right[2], 1)


def _segments(path: Path, encoding: str | None) -> Iterator[tuple[int, str, str]]:
    """Each segment's line, id and undecoded text."""
    pending, start = "", 0
    for number, line in enumerate(xml_lines(path, encoding), 1):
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
