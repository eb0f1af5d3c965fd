"""Which columns hold the two languages."""

import re
from collections.abc import Sequence

Languages = tuple[str, str]

_GENERIC = (("source", "target"), ("src", "tgt"), ("src", "trg"))


def _fold(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


def find_column(names: Sequence[str], wanted: str) -> int | None:
    """The position of `wanted`, ignoring case and spaces. A flattened `translation.de` counts as `de`."""
    folded = [_fold(name).removeprefix("translation.") for name in names]
    return folded.index(_fold(wanted)) if _fold(wanted) in folded else None


def base_languages(languages: Languages) -> Languages:
    """Without regions, so that mBART's de_DE finds data that says de. Kept where only they tell the two apart."""
    source, target = (re.split("[_-]", code)[0] for code in languages)
    return languages if source == target else (source, target)


def language_columns(names: Sequence[str], languages: Languages) -> tuple[int, int | None] | None:
    """The positions of the source and, if there is one, the target column; None without a source column."""
    spellings = (languages, base_languages(languages), *_GENERIC)
    source, target = (
        next((at for spelling in spellings if (at := find_column(names, spelling[side])) is not None), None)
        for side in (0, 1)
    )
    return None if source is None else (source, target)


def repeated_column(names: Sequence[str], position: int) -> bool:
    return sum(_fold(name) == _fold(names[position]) for name in names) > 1
