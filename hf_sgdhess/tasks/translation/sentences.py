"""Splits a line into sentences. Translation models are trained on single ones, and drop the end of a paragraph."""

import re
from collections.abc import Callable

from hf_sgdhess.data.languages import moses

_MARKS = ".!?…؟।"
_CLOSING = "\"'”’»«“)\\]」』"
# A word, the marks that end it, and the space that follows. Chinese and Japanese marks need no space.
_END = re.compile(rf"(?<!\S)(\S*?)(?<![{_MARKS}])([{_MARKS}]++)[{_CLOSING}]*+\s+|[。！？]+[{_CLOSING}]*\s*")
_FIRST_LETTER = re.compile(r"\W{0,20}(\w)")
_PLACES_TO_CUT = (r"[,;:，；、]\s*", r"\s+")  # the best first


def sentences_of(line: str, language: str) -> list[str]:
    has_capitals = not line.islower()
    sentences, start = [], 0
    for end in _END.finditer(line):
        word, marks, following = (end[1] or "").lstrip("\"'“„«(["), end[2], _FIRST_LETTER.match(line, end.end())
        if following is None or (marks and has_capitals and following[1].islower()):
            continue
        if marks == "." and word and _is_abbreviation(word, language, following[1].isdigit(), has_capitals):
            continue
        sentences.append(line[start : end.end()].strip())
        start = end.end()
    return [*sentences, line[start:]]


def pieces_of(text: str, fits: Callable[[str], bool]) -> list[str]:
    """Halve the text until each piece fits, at a comma or else a space near its middle."""
    if len(text) < 2 or fits(text):
        return [text]
    middle, margin = len(text) // 2, len(text) // 4
    for pattern in _PLACES_TO_CUT:
        if ends := [found.end() for found in re.compile(pattern).finditer(text, margin, len(text) - margin - 1)]:
            middle = min(ends, key=lambda end: abs(2 * end - len(text)))
            break
    return [piece for half in (text[:middle], text[middle:]) if half.strip() for piece in pieces_of(half.strip(), fits)]


def _is_abbreviation(word: str, language: str, before_number: bool, has_capitals: bool) -> bool:
    """Whether a full stop after the word belongs to it, as in Dr., e.g. and the German 3. Mai."""
    tool = moses("MosesTokenizer", language)
    known = [*tool.NONBREAKING_PREFIXES, *(tool.NUMERIC_ONLY_PREFIXES if before_number else ())]
    is_initials = re.fullmatch(r"([^\W\d]{1,2}\.)+[^\W\d]", word) is not None
    return is_initials or word in known or (not has_capitals and word.capitalize() in known)
