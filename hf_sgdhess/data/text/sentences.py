"""Splits a line into sentences. Translation models are trained on single ones, and drop the end of a paragraph."""

import re

from hf_sgdhess.data.text.moses import is_abbreviation

_CLOSING = "\"'”’»«“)\\]」』"
# A word, the marks that end it, and the space that follows. Chinese and Japanese marks need no space.
_END = re.compile(rf"(?<!\S)(\S*?)([.!?…؟।]+)[{_CLOSING}]*\s+|[。！？]+[{_CLOSING}]*\s*")
_FIRST_LETTER = re.compile(r"\W*(\w)")


def sentences_of(line: str, language: str) -> list[str]:
    has_capitals = not line.islower()
    sentences, start = [], 0
    for end in _END.finditer(line):
        word, marks, following = (end[1] or "").lstrip("\"'“„«(["), end[2], _FIRST_LETTER.match(line, end.end())
        if following is None or (marks and has_capitals and following[1].islower()):
            continue
        if marks == "." and word and is_abbreviation(word, language, following[1].isdigit(), has_capitals):
            continue
        sentences.append(line[start : end.end()].strip())
        start = end.end()
    return [*sentences, line[start:]]
