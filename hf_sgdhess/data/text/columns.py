"""Which columns hold the two languages."""

from collections.abc import Sequence

from hf_sgdhess.data.languages import Languages, closest, folded, side_of

GENERIC_NAMES = (("source", "src"), ("target", "tgt", "trg"))
EVERYDAY_NAMES = ("id", "no")  # Indonesian and Norwegian, but more often a row's number


def find_column(names: Sequence[str], wanted: str) -> int | None:
    """The position of `wanted`, ignoring case and spaces. A flattened `translation.de` counts as `de`."""
    plain = [_plain(name) for name in names]
    return plain.index(folded(wanted)) if folded(wanted) in plain else None


def language_columns(names: Sequence[str], languages: Languages) -> tuple[int, int | None] | None:
    """The positions of the source and, if there is one, the target column; None without a source column."""
    plain = [_plain(name) for name in names]
    generic = [next((name for name in spellings if name in plain), None) for spellings in GENERIC_NAMES]
    coded = []
    for side, code in enumerate(languages):
        fitting = set(closest([name for name in plain if side_of(name, languages) == side], code))
        coded.append(fitting.pop() if len(fitting) == 1 else None)
    if generic[0] and (generic[1] or not coded[1]):
        coded = [None if name in EVERYDAY_NAMES else name for name in coded]
    source, target = (
        plain.index(name) if (name := own or other) else None for own, other in zip(coded, generic, strict=True)
    )
    return None if source is None else (source, target)


def repeated_column(names: Sequence[str], position: int) -> bool:
    return sum(folded(name) == folded(names[position]) for name in names) > 1


def _plain(name: str) -> str:
    return folded(name).removeprefix("translation.")
