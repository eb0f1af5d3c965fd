"""Which columns of a table, or fields of a record, hold the source and the target."""

import re
from collections.abc import Sequence
from functools import lru_cache

from hf_sgdhess.data.languages import Languages, closest, english_names, folded, side_of
from hf_sgdhess.data.text.names import GENERIC_NAMES

EVERYDAY_NAMES = ("id", "no")  # Indonesian and Norwegian, but more often a row's number
HEADER_WORDS = frozenset(
    ("id", "text", "sentence", "sentences", "source", "target", "src", "tgt", "trg", "input", "output", "translation")
)
_GENERIC_PAIRS = (("source", "target"), ("src", "tgt"), ("src", "trg"))
_LONGEST_NAME = 40


@lru_cache(maxsize=64)
def language_columns(names: Sequence[str], languages: Languages) -> tuple[int | None, ...]:
    """Return the positions of the source and the target, with None for a side that no single column fits."""
    plain = [folded(name).removeprefix("translation.") for name in names]
    pair = next((pair for pair in _GENERIC_PAIRS if set(pair) <= set(plain)), None)
    generic = pair or [next((name for name in spellings if name in plain), None) for spellings in GENERIC_NAMES]
    coded = [
        closest([name for name in plain if side_of(name, languages) == side], code)
        for side, code in enumerate(languages)
    ]
    if generic[0] and (generic[1] or not coded[1]):
        coded = [[name for name in fitting if name not in EVERYDAY_NAMES] for fitting in coded]
    positions = []
    for side in (0, 1):
        fitting = set(coded[side]) or {
            short for name, short in zip(names, plain, strict=True) if sides_mentioned(name, languages) == {side}
        }
        if not fitting and generic[side]:
            fitting = {str(generic[side])}
        positions.append(plain.index(fitting.pop()) if len(fitting) == 1 else None)
    return tuple(positions)


def sides_mentioned(name: str, languages: Languages) -> set[int]:
    """Return the sides whose language a name mentions, as German, de_text and "Source (German)" do.

    A sentence can mention a language too. So beside a space, only words that are usual in a header count.
    """
    if len(name) > _LONGEST_NAME or not re.fullmatch(r"[\w .()\[\]-]*[\w)\]]", name):
        return set()
    words = re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    sides = set()
    for side, code in enumerate(languages):
        own = {
            word for word in words if word not in EVERYDAY_NAMES and len(word) > 1 and side_of(word, languages) == side
        }
        own.update(word for full in english_names(code) if set(full) <= set(words) for word in full)
        if own and (" " not in name or set(words) <= own | HEADER_WORDS):
            sides.add(side)
    return sides
