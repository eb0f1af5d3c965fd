"""The form of the text that a model was trained on, so that plain text can be brought into it and back."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any

from hf_sgdhess.data.languages import moses, tokenized

_SAMPLE = 500
_ENTITY = re.compile("&(apos|quot|amp);")


@dataclass(frozen=True)
class TextForm:
    source_tokenized: bool = False
    source_escaped: bool = True
    source_lower_case: bool = False
    target_tokenized: bool = False

    @classmethod
    def of_pairs(cls, pairs: Iterable[dict[str, Any]]) -> "TextForm":
        rows = list(islice(pairs, _SAMPLE))
        sources, targets = ([row[side] for row in rows] for side in ("source", "target"))
        text = " ".join(sources)
        return cls(look_tokenized(sources), not re.search("['\"]", text), text.islower(), look_tokenized(targets))

    def prepared(self, text: str, language: str) -> str:
        if self.source_tokenized and not (look_tokenized([text]) or _ENTITY.search(text)):
            text = tokenized(text.replace("’", "'"), language, self.source_escaped)
        return text.lower() if self.source_lower_case else text

    def finished(self, text: str, language: str) -> str:
        return moses("MosesDetokenizer", language).detokenize(text.split()) if self.target_tokenized else text


def look_tokenized(sentences: list[str]) -> bool:
    """Whether the text looks tokenized. Only the full stop tells, since French puts a space before other marks."""
    ends = [text[-2:] for text in sentences if text.endswith(".")]
    return 2 * ends.count(" .") > len(ends) > 0
