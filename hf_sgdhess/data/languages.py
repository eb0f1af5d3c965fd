"""Language codes, of which de, deu, ger, de_DE and deu_Latn all name German, and the words of each language."""

import math
import re
import textwrap
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

from langcodes import Language
from langcodes.registry_parser import parse_registry

Languages = tuple[str, str]

_CODE = re.compile(r"[a-z]{2,3}([_-][a-z]{4})?([_-]([a-z]{2}|\d{3}))?", re.IGNORECASE)
# Scripts that put no spaces between words, and about how many characters make one.
_CHARACTERS_PER_WORD = dict(Hans=1.6, Hant=1.6, Jpan=2.2, Thai=4.5, Laoo=4.5, Khmr=5, Mymr=5, Tibt=5)  # noqa: C408
_LAST_STOP = re.compile(r"(?<=[^\s.])\.$")
_MOSES_CHARS = 5000  # at once, since its time grows with the square of a row of dots


@lru_cache(maxsize=4096)
def language_of(code: str) -> Language | None:
    if not _CODE.fullmatch(code):
        return None
    try:
        language = Language.get(re.sub("-xx$", "", code.lower().replace("_", "-")))  # mBART's "no region"
    except ValueError:
        return None
    return language.prefer_macrolanguage() if language.is_valid() else None


def shortest_code(code: str) -> str:
    """Return the code without script and region, in two letters if possible. Other text is returned as it is."""
    language = language_of(code)
    return re.split("[_-]", code.lower())[0] if language is None else str(language.language)


def is_common(code: str) -> bool:
    """Auto-detect a three-letter code only if it has a two-letter equivalent: nearly any three letters are a code."""
    return language_of(code) is not None and len(shortest_code(code)) == 2


def spellings(code: str) -> list[str]:
    language = language_of(code)
    return [code.lower(), shortest_code(code), language.to_alpha3() if language else code.lower()]


@cache
def english_names(code: str) -> list[list[str]]:
    """Return the words of each name that the IANA registry has for the language, in lower case."""
    entries = (entry for entry in parse_registry() if entry["Type"] == "language")
    wanted = shortest_code(code)
    names: list[str] = next((entry["Description"] for entry in entries if entry["Subtag"] == wanted), [])
    return [re.findall(r"\w+", re.sub(r"^Modern |\(.*", "", name).casefold()) for name in names]


def distance(name: str, wanted: str) -> float:
    """Return 0 for the same spelling, more for a looser match of the same language, and infinity for another."""
    if folded(name) == folded(wanted):
        return 0
    given, asked = language_of(name.strip()), language_of(wanted)
    if given is None or asked is None:
        return 3 if folded(name) == shortest_code(wanted) else math.inf
    if given.language != asked.language or (given.territory and asked.territory not in (None, given.territory)):
        return math.inf
    if given == asked:
        return 1
    if given.maximize().script == asked.maximize().script:
        return 2
    return math.inf if all(each.script or each.territory for each in (given, asked)) else 3


def side_of(name: str, languages: Languages) -> int | None:
    """0 for the source language and 1 for the target. Plain pt is neither of pt_BR and pt_PT."""
    source, target = (distance(name, code) for code in languages)
    return None if source == target else int(target < source)


def closest(names: Sequence[str], wanted: str) -> list[str]:
    best = min((distance(name, wanted) for name in names), default=math.inf)
    return [name for name in names if distance(name, wanted) == best < math.inf]


def bleu_language(code: str) -> str:
    """The code by which sacreBLEU chooses its tokenizer. That of Chinese serves its other languages too."""
    return "zh" if _script(code) in ("Hans", "Hant") else shortest_code(code)


def count_words(text: str, code: str) -> float:
    words = text.split()
    return max(len(words), sum(map(len, words)) / _CHARACTERS_PER_WORD.get(_script(code), math.inf))


def tokenized(text: str, code: str, escape: bool = True) -> str:
    """The text as the Moses scripts tokenize it. Unlike sacremoses, they always split off the last full stop."""
    parts = textwrap.wrap(text, _MOSES_CHARS, break_on_hyphens=False) if len(text) > _MOSES_CHARS else [text]
    tool = moses("MosesTokenizer", code)
    return _LAST_STOP.sub(" .", " ".join(tool.tokenize(part, escape=escape, return_str=True) for part in parts))


@cache
def moses(tool: str, code: str) -> Any:
    import sacremoses  # slow to import, and rarely needed

    return getattr(sacremoses, tool)(shortest_code(code))


def folded(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


@lru_cache(maxsize=16)
def _script(code: str) -> str:
    return "" if (language := language_of(code)) is None else str(language.maximize().script)
