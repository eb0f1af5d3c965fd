"""Text as the Moses scripts tokenize it, and back."""

import re
from functools import cache
from typing import Any

from hf_sgdhess.data.languages import shortest_code

_LAST_STOP = re.compile(r"(?<=[^\s.])\.$")


def tokenized(text: str, language: str, escape: bool = True) -> str:
    # Moses' own script splits off a sentence's last full stop even after an abbreviation; sacremoses does not.
    return _LAST_STOP.sub(" .", _tool("MosesTokenizer", language).tokenize(text, escape=escape, return_str=True))


def detokenized(text: str, language: str) -> str:
    return str(_tool("MosesDetokenizer", language).detokenize(text.split()))


def look_tokenized(sentences: list[str]) -> bool:
    """Whether the text looks tokenized. Only the full stop tells, since French puts a space before other marks."""
    ends = [text[-2:] for text in sentences if text.endswith(".")]
    return 2 * ends.count(" .") > len(ends) > 0


def is_abbreviation(word: str, language: str, before_number: bool, has_capitals: bool) -> bool:
    """Whether a full stop after the word belongs to it, as in Dr., e.g. and the German 3. Mai."""
    tool = _tool("MosesTokenizer", language)
    known = [*tool.NONBREAKING_PREFIXES, *(tool.NUMERIC_ONLY_PREFIXES if before_number else ())]
    is_initials = re.fullmatch(r"([^\W\d]{1,2}\.)+[^\W\d]", word) is not None
    return is_initials or word in known or (not has_capitals and word.capitalize() in known)


@cache
def _tool(name: str, language: str) -> Any:
    import sacremoses  # slow to import, and rarely needed

    return getattr(sacremoses, name)(shortest_code(language))
