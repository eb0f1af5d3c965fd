"""XML that holds both languages: translation memories (TMX), XLIFF, and WMT's test sets since 2021."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, XMLPullParser

from hf_sgdhess.data.languages import Languages, closest, side_of
from hf_sgdhess.data.lines import MAX_LINE_CHARS, declared_encoding, read_lines
from hf_sgdhess.data.text.parallel import Pair
from hf_sgdhess.errors import UsageError

MAX_DEPTH = 64
MAX_ELEMENT_CHARS = 10_000_000
MAX_XML_LINE_CHARS = 50_000_000  # a minified file is one line
_FEED_CHARS = 1 << 16
_UNITS = ("tu", "trans-unit", "segment", "doc")
_XLIFF_LANGUAGES = {"source-language": "source", "srcLang": "source", "target-language": "target", "trgLang": "target"}
_FORMATTING = ("bpt", "ept", "it", "ph", "ut", "x")  # their text is the original file's markup


def holds_both_languages(path: Path, encoding: str | None) -> bool:
    """Whether an .xml file is of these kinds, and not, say, OPUS's table of links."""
    try:
        head = "".join(line[:2000] for line, _ in zip(_lines(path, encoding), range(20), strict=False))
    except UsageError:
        return False
    return bool(re.search(r"<(tmx|xliff)\b|<src\b[^>]*\blang", head))


def read_markup(path: Path, languages: Languages, encoding: str | None) -> Iterator[Pair]:
    """Yield the file's pairs. A unit that lacks one of the languages gives an empty side."""
    found = False
    seen: set[str] = set()
    for unit, declared in _units(path, encoding):
        versions = dict(reversed(list(_versions(unit, declared))))
        codes = [
            closest([code for code in versions if side_of(code, languages) == side], languages[side]) for side in (0, 1)
        ]
        seen |= versions.keys()
        if codes[0] or codes[1]:
            found |= all(codes)
            sources, targets = (versions[fitting[0]] if fitting else {} for fitting in codes)
            yield from ((sources.get(key, ""), targets.get(key, "")) for key in sources or targets)
    if not found:
        raise UsageError(
            f"{path} has no unit with both {' and '.join(languages)} (found: {', '.join(sorted(seen)) or 'none'}). "
            "Check --source_lang and --target_lang."
        )


def _versions(unit: Element, declared: dict[str, str]) -> Iterator[tuple[str, dict[str, str]]]:
    """Each language of a unit, with its segments by id."""
    for part in unit:
        if part.tag in ("source", "target"):
            yield part.get("lang") or declared.get(part.tag, ""), {"": _text(part)}
        elif part.tag in ("tuv", "src", "ref"):
            yield part.get("lang", ""), {segment.get("id", ""): _text(segment) for segment in part.iter("seg")}


def _text(element: Element) -> str:
    def pieces(outer: Element) -> Iterator[str]:
        yield outer.text or ""
        for inner in outer:
            yield from () if inner.tag in _FORMATTING else pieces(inner)
            yield inner.tail or ""

    return re.sub(r"\s*\n\s*", " ", "".join(pieces(element))).strip()


def _units(path: Path, encoding: str | None) -> Iterator[tuple[Element, dict[str, str]]]:
    """Each unit, and the languages that XLIFF declares above it. What has been read is dropped."""
    above: list[Element] = []
    declared: dict[str, str] = {}
    for number, event, element in _events(path, encoding):
        if event == "start":
            element.tag = element.tag.rpartition("}")[2]
            element.attrib = {name.rpartition("}")[2]: value for name, value in element.attrib.items()}
            declared |= {
                role: element.attrib[name] for name, role in _XLIFF_LANGUAGES.items() if name in element.attrib
            }
            above.append(element)
            if len(above) > MAX_DEPTH:
                raise UsageError(f"{path}, line {number}: nested beyond the limit of {MAX_DEPTH} elements.")
            continue
        above.pop()
        if len(element.text or "") > MAX_LINE_CHARS:
            raise UsageError(f"{path}, line {number}: a segment is over the limit of {MAX_LINE_CHARS:,} characters.")
        if above and not any(outer.tag in _UNITS for outer in above):
            if element.tag in _UNITS:
                yield element, declared
            above[-1].remove(element)


def _events(path: Path, encoding: str | None) -> Iterator[tuple[int, str, Element]]:
    parser: XMLPullParser = XMLPullParser(("start", "end"))
    since_last_unit = 0
    try:
        for number, line in enumerate(_lines(path, encoding), 1):
            if "<!ENTITY" in line:  # they can point to other files, or grow without bound
                raise UsageError(
                    f"{path}, line {number}: declares an XML entity, which is not read. Write its text out."
                )
            text = f"{line}\n"
            for start in range(0, len(text), _FEED_CHARS):
                parser.feed(piece := text[start : start + _FEED_CHARS])
                if (since_last_unit := since_last_unit + len(piece)) > MAX_ELEMENT_CHARS:
                    raise UsageError(
                        f"{path}, line {number}: a unit is over the limit of {MAX_ELEMENT_CHARS:,} characters."
                    )
                for event, element in parser.read_events():  # type: ignore[misc]
                    yield number, event, element  # type: ignore[misc]
                    since_last_unit *= not (event == "end" and element.tag in _UNITS)  # type: ignore[union-attr]
        parser.close()
    except ParseError as error:
        raise UsageError(f"{path} is not well-formed XML ({error}). Export or download it again.") from None


def _lines(path: Path, encoding: str | None) -> Iterator[str]:
    return read_lines(path, declared_encoding(path) or encoding, max_chars=MAX_XML_LINE_CHARS)
