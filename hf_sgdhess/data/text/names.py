"""What a file's name says of its language, and of the pair that it belongs to."""

import math
import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

from hf_sgdhess.data.files import plain_name
from hf_sgdhess.data.languages import Languages, distance, is_common, language_of, shortest_code, side_of
from hf_sgdhess.data.layout import SPLIT_WORD
from hf_sgdhess.errors import UsageError

GENERIC_NAMES = (("source", "src"), ("target", "tgt", "trg"))
_EXTENSION = re.compile(r"(\.txt|\.xml|\.sgml?)?$")
# After the language may come the split, as in deu_Latn.dev, or the number of a reference or shard.
_TAIL = re.compile(rf"([._-]{SPLIT_WORD}\d*)?(?:[._-]?(\d{{1,3}}))?$")
_ROLE = re.compile(r"(?<![a-z])(?:(src|source)|ref|reference|tgt|target)(?:[._-]?(\d)|[._-]([a-d]))?[._-]$")
_ROLES = {name: side for side, names in enumerate(GENERIC_NAMES) for name in names} | {"ref": 1}
_OTHER_PAIR = re.compile(
    r"(?<=[._])([a-z]{2,3})-([a-z]{2,3})(?=[._]|$)|(?<![a-z])([a-z]{2})([a-z]{2})(?=[.-](?:src|ref)\b)"
)


class Side(NamedTuple):
    """A file with one language."""

    stem: str  # what it shares with its partner
    side: int  # 0 for the source, 1 for the target
    number: str = ""
    distance: float = 0  # of its code from the one asked for
    is_reversed: bool = False  # published as the other side, as WMT's ref.de is if German is the source


@lru_cache(maxsize=4096)
def side_named(path: Path, languages: Languages) -> Side | None:
    """For train.de, train_de.txt, src-train.txt, test.en.1, news-ref.en.sgm and the like."""
    name = plain_name(path)
    base = _EXTENSION.sub("", name, count=1)
    if any(end == len(base) for _, end in _our_pairs(base, languages)):
        return None
    tail = _TAIL.search(base)
    for head, split, number in ((base, "", ""), (base[: tail.start()], tail[1] or "", tail[2] or "")):  # type: ignore[index,union-attr]
        for start in (0, *(separator.end() for separator in re.finditer("[._-]", head))):
            stem, marker, rest = head[:start], head[start:], split + name[len(base) :]
            if (side := side_of(marker, languages)) is None and marker in _ROLES:
                return Side(stem + rest, _ROLES[marker], number, math.inf)
            if side is not None and (role := _ROLE.search(stem)):
                number, is_reversed = number or role[2] or role[3] or "", bool(role[1]) == side
                return Side(stem[: role.start()] + rest, side, number, distance(marker, languages[side]), is_reversed)
            if side is not None:
                return Side(stem + rest, side, number, distance(marker, languages[side]))
    return None


def first_column_language(path: Path, languages: Languages) -> int | None:
    """For a table without a header: the side that news.en-de.tsv, or else a pair's folder, names first."""
    if names_another_pair(path, languages):
        raise UsageError(f"{path} has no header, and is named for other languages than {' and '.join(languages)}.")
    side = side_named(path, languages)
    if side is not None and side.stem == ".txt" and shortest_code(languages[1 - side.side]) == "en":
        return 1 - side.side  # in Anki's deu.txt, English comes first
    places = (plain_name(path), path.parent.name.lower())
    return next((first for name in places for first, _ in _our_pairs(name, languages)), None)


def names_another_pair(path: Path, languages: Languages) -> bool:
    name = plain_name(path)
    pairs = (match for match in _OTHER_PAIR.finditer(name) if all(map(is_common, filter(None, match.groups()))))
    foreign = [match for match in pairs if not _is_something_else(match, path, languages)]
    return bool(foreign) and not any(_our_pairs(name, languages))


def _is_something_else(match: re.Match[str], path: Path, languages: Languages) -> bool:
    """Whether a tag only looks like a language pair, as pt-br (Portuguese, Breton) and test (Telugu, Sotho) do."""
    if match[1] is None:
        return all(side_of(code, languages) is None for code in (match[3], match[4]))
    if _EXTENSION.sub("", match.string, count=1)[match.end() :] or not (first := language_of(match[1])):
        return False
    is_asked_for = any(not distance(match[0], code) for code in languages)
    is_written_so = is_asked_for or path.name[match.start(2) : match.end(2)].isupper()
    return is_written_so or match[2].upper() == first.maximize().territory


def _our_pairs(name: str, languages: Languages) -> Iterator[tuple[int, int]]:
    """For each de-en, eng_Latn-deu_Latn, de2en or deen: the side that comes first, and where the tag ends."""
    words = list(re.finditer("[a-z]+", name))
    for first, last in combinations(range(len(words) + 1), 2):
        tag = name[words[first].start() : (end := words[last - 1].end())] if last - first <= 6 else "."
        for cut in range(2, len(tag) - 1) if "." not in tag else ():
            left, right = tag[:cut], re.sub("^([_-]to[_-]|[_2-])", "", tag[cut:])
            if {side := side_of(left, languages), side_of(right, languages)} == {0, 1}:
                yield side or 0, end
