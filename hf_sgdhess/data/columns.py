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


def language_columns(names: Sequence[str], languages: Languages) -> tuple[int, int | None] | None:
    """The positions of the source and, if there is one, the target column; None without a source column."""
    regional = [re.split("[_-]", code)[0] for code in languages]  # mBART's de_DE, for data that says de
    for source, target in (languages, *([regional] if regional[0] != regional[1] else []), *_GENERIC):
        if (first := find_column(names, source)) is not None:
            second = find_column(names, languages[1])
            return first, find_column(names, target) if second is None else second
    return None


def repeated_column(names: Sequence[str], position: int) -> bool:
    return sum(_fold(name) == _fold(names[position]) for name in names) > 1
