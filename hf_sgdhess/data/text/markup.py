"""XML that holds both languages: translation memories (TMX), XLIFF, and WMT's test sets since 2021."""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from lxml import etree

from hf_sgdhess.data.account import Tally
from hf_sgdhess.data.files import MAX_DOCUMENT_CHARS, MAX_LINE_CHARS, open_bytes, read_lines
from hf_sgdhess.data.languages import Languages, closest, side_of
from hf_sgdhess.data.text.pairs import Pair
from hf_sgdhess.errors import UsageError, explained

MAX_UNIT_CHARS = 10_000_000
_FEED_CHARS = 1 << 16
_UNITS = [f"{{*}}{tag}" for tag in ("tu", "trans-unit", "segment", "doc")]
_FORMATTING = [f"{{*}}{tag}" for tag in ("bpt", "ept", "it", "ph", "ut", "x")]  # their text is the original's markup
_XLIFF_LANGUAGES = {"source": ("source-language", "srcLang"), "target": ("target-language", "trgLang")}
_XML_LANG = "{http://www.w3.org/XML/1998/namespace}lang"


def xml_lines(path: Path, encoding: str | None) -> Iterator[str]:
    with open_bytes(path) as file:
        declared = re.match(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"'](?!(?i:utf))([\w.-]+)", file.read(200))
    with explained(f"{path}, line 1", "Save the file as UTF-8.", LookupError):
        yield from read_lines(path, declared[1].decode() if declared else encoding, max_chars=MAX_DOCUMENT_CHARS)


def holds_both_languages(path: Path, encoding: str | None) -> bool:
    """Whether an .xml file is of these kinds, and not, say, OPUS's table of links."""
    try:
        head = "".join(line[:2000] for line in islice(xml_lines(path, encoding), 20))
    except UsageError:
        return False
    return bool(re.search(r"<(tmx|xliff)\b|<src\b[^>]*\blang", head))


def read_markup(path: Path, languages: Languages, encoding: str | None, tally: Tally | None = None) -> Iterator[Pair]:
    """Yield the file's pairs. A unit that lacks one of the languages gives an empty side."""
    found, seen = False, set[str]()
    tally = tally or Tally()
    for unit in _units(path, encoding):
        every = list(_versions(path, unit))
        versions = dict(reversed(every))
        tally.dropped["with a second version in one language"] += len(every) - len(versions)
        codes = [closest([x for x in versions if side_of(x, languages) == at], languages[at]) for at in (0, 1)]
        seen |= versions.keys()
        if codes[0] or codes[1]:
            found |= all(codes)
            sources, targets = (versions[fitting[0]] if fitting else {} for fitting in codes)
            yield from ((sources.get(key, ""), targets.get(key, "")) for key in sources or targets)
        elif versions:
            tally.dropped["in other languages"] += 1
    if not found:
        raise UsageError(
            f"{path} has no unit with both {' and '.join(languages)} (found: {', '.join(sorted(seen)) or 'none'}). "
            "Check --source_lang and --target_lang."
        )


def _versions(path: Path, unit: Any) -> Iterator[tuple[str, dict[str, str]]]:
    """Each language of a unit, with its segments by id."""
    etree.strip_elements(unit, *_FORMATTING, with_tail=False)
    for part in unit:
        tag, code = etree.QName(part).localname, part.get(_XML_LANG) or part.get("lang", "")
        if tag in _XLIFF_LANGUAGES:
            declared = (outer.get(name) for outer in unit.iterancestors() for name in _XLIFF_LANGUAGES[tag])
            yield code or next(filter(None, declared), ""), {"": _text(path, part)}
        elif tag in ("tuv", "src", "ref"):
            yield code, {segment.get("id", ""): _text(path, segment) for segment in part.iter("{*}seg")}


def _text(path: Path, element: Any) -> str:
    if len(text := "".join(element.itertext())) > MAX_LINE_CHARS:
        raise UsageError(f"{path}, line {element.sourceline}: over the limit of {MAX_LINE_CHARS:,} characters.")
    return " ".join(filter(None, map(str.strip, text.split("\n"))))


def _units(path: Path, encoding: str | None) -> Iterator[Any]:
    """Yield each unit, and then drop it. libxml2 limits the depth, and fetches nothing."""
    parser, unit_chars = etree.XMLPullParser(tag=_UNITS, encoding="utf-8", remove_comments=True, remove_pis=True), 0
    with explained(f"{path} is not well-formed XML", "Export or download it again.", etree.ParseError):
        for number, line in enumerate((f"{line}\n" for line in xml_lines(path, encoding)), 1):
            if "<!ENTITY" in line:  # they can point to other files, or grow without bound
                raise UsageError(f"{path}, line {number}: declares an XML entity, which is not read. Write it out.")
            for piece in (line[at : at + _FEED_CHARS] for at in range(0, len(line), _FEED_CHARS)):
                if (unit_chars := unit_chars + len(piece)) > MAX_UNIT_CHARS:
                    raise UsageError(f"{path}, line {number}: unit over the limit of {MAX_UNIT_CHARS:,} characters.")
                parser.feed(piece.encode())
                for _, unit in parser.read_events():
                    yield unit
                    unit_chars = 0
                    unit.clear(keep_tail=True)
                    while unit.getprevious() is not None:
                        del unit.getparent()[0]
        parser.close()
