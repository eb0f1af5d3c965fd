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
    """By the full stop, since French puts a space before other marks anyway."""
    ends = [text[-2:] for text in sentences if text.endswith(".")]
    return 2 * ends.count(" .") > len(ends) > 0


@cache
def _tool(name: str, language: str) -> Any:
    import sacremoses  # slow to import, and rarely needed

    return getattr(sacremoses, name)(shortest_code(language))
