"""One label map for all splits: that of the training split, or of a saved model."""

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from hf_sgdhess.data.layout import natural_order
from hf_sgdhess.errors import UsageError, listed

logger = logging.getLogger(__name__)

MODEL = "the model"  # as the owner of the classes


def _declares_names(feature: Any) -> bool:
    """Whether it is a `ClassLabel`. Importing that would make `classify` wait for `datasets`."""
    return hasattr(feature, "names")


def class_name(value: Any, feature: Any) -> str | None:
    """The class that a cell names, or None for an unlabelled one."""
    if _declares_names(feature):
        if value is None or value < 0:
            return None
        value = feature.names[value] if value < len(feature.names) else value
    elif isinstance(value, float):
        value = None if value != value or value == -1 else int(value) if value.is_integer() else value
    elif value == -1:
        return None
    # macOS stores accented folder names decomposed.
    return None if value is None else unicodedata.normalize("NFC", str(value).strip()) or None


def names_from(values: Iterable[Any], feature: Any, merges: bool | None = False, where: str = "") -> list[str]:
    """The classes of a training split. Declared names keep their order, and plain ids their value.

    Args:
        values: The label cells, the commonest first.
        feature: Their column's type.
        merges: Whether two spellings, such as cat and Cat, are one class under the first. If None, they are refused.
        where: The split's name, for that refusal.
    """
    if _declares_names(feature):
        return [class_name(index, feature) or "" for index in range(len(feature.names))]
    spellings: dict[str, str] = {}
    for name in filter(None, (class_name(value, feature) for value in values)):
        first = spellings.setdefault(name if merges is False else _spelling(name), name)
        if first != name and not merges:
            raise UsageError(
                f"{where} has the labels {first!r} and {name!r}. Pass --merge_label_spellings true if they are one "
                "class, or false if they are two."
            )
    names = set(spellings.values())
    numeric = "string" not in getattr(feature, "dtype", "string")
    if numeric and names and all(name.isdecimal() for name in names):
        # Numbers with wide gaps, such as years, are names and not positions.
        count = max(map(int, names)) + 1
        if count <= max(100, 4 * len(names)):
            return [str(index) for index in range(count)]
    return sorted(names, key=natural_order)


def listed_classes(names: Sequence[str]) -> str:
    """List class names readably, even if they contain commas, as ImageNet's do."""
    return listed([repr(name) if "," in name else name for name in names])


def _spelling(name: str) -> str:
    """The same for Cat and cat, and for 1 and 1.0. Single letters keep their case, as handwriting's classes do."""
    return re.sub(r"^(-?\d+)[.,]00?$", r"\1", name.casefold()) if len(name) > 1 else name


def _loose(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", _spelling(unicodedata.normalize("NFC", name).strip()).casefold())


def is_among(name: str, names: Sequence[str]) -> bool:
    """Whether the class is among the names, by its name or by its number."""
    return name.isdecimal() or bool(_ClassIndex(names).by_name(name))


def _is_nameless(names: Sequence[str]) -> bool:
    return all(name in (str(index), f"LABEL_{index}") for index, name in enumerate(names))


def _same_order(declared: list[str], names: list[str]) -> bool:
    """Whether positions can be trusted where names do not settle it."""
    if not declared or len(declared) != len(names):
        return False
    if _is_nameless(names):
        return not any(name.removeprefix("LABEL_").isdecimal() for name in declared)
    # ImageNet models call two classes "crane", where a data set has to tell them apart.
    uses = Counter(names)
    return all(theirs == ours or uses[ours] > 1 for theirs, ours in zip(declared, names, strict=True))


@cache
def _imagenet_ids() -> dict[str, int]:
    ids = re.findall(r"n\d{8}", Path(__file__).with_name("imagenet_ids.txt").read_text(encoding="utf-8"))
    return {name: index for index, name in enumerate(ids)}


class _ClassIndex:
    """Finds a class by its name, by one of the synonyms that its name lists, or by its WordNet id."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self._similar: dict[str, list[int]] = {}
        self._synonyms: dict[str, list[int]] = {}
        for index, name in enumerate(names):
            self._similar.setdefault(_loose(name), []).append(index)
            for synonym in set(map(_loose, name.split(","))):
                self._synonyms.setdefault(synonym, []).append(index)
        self.has_numbers = any(name.isdecimal() for name in names)
        # Some ImageNet models have a class "background" before the thousand.
        extra = len(names) - len(_imagenet_ids())
        is_imagenet = extra in (0, 1) and (names[extra].startswith("tench") or _is_nameless(names))
        self._ids = {name: [extra + index] for name, index in _imagenet_ids().items()} if is_imagenet else {}

    def by_name(self, name: str) -> list[int]:
        similar = self._similar.get(key := _loose(name), [])
        same = [index for index in similar if self.names[index] == name]
        return same or similar or self._synonyms.get(key) or self._ids.get(key, [])

    def by_number(self, name: str) -> list[int]:
        number = _spelling(name.removeprefix("LABEL_"))
        return [int(number)] if number.isdecimal() and int(number) < len(self.names) and not self.has_numbers else []


def positions_among(names: list[str], known: list[str]) -> list[int | None]:
    """For each of the data's classes, its position among a model's, or None if that does not have it."""
    if _same_order(names, known):
        return list(range(len(names)))
    index = _ClassIndex(known)
    # Numbers count as the model's ids only if the data has as many classes as the model.
    found = [index.by_name(name) or (index.by_number(name) if len(names) == len(known) else []) for name in names]
    return [positions[0] if len(positions) == 1 else None for positions in found]


class LabelMap:
    """Turns one split's label cells into positions in `names`."""

    def __init__(self, names: list[str], owner: str, feature: Any, where: str, merges: bool = False) -> None:
        self.names, self.owner, self.feature, self.where = names, owner, feature, where
        self.merges = merges
        self.renamed: dict[str, str] = {}  # the class of each label that is spelt otherwise
        self._first_names: dict[int, str] = {}
        self._ids: dict[Any, int | None] = {}
        self._index = _ClassIndex(names)
        declared = names_from((), feature)
        self._by_position = _same_order(declared, names)
        has_ids = _is_nameless(declared) if declared else "string" not in feature.dtype
        self._numbers_are_ids = has_ids or _is_nameless(names)

    def __call__(self, value: Any) -> int | None:
        if value not in self._ids:
            name = class_name(value, self.feature)
            self._ids[value] = None if name is None else self._find(name, value)
        return self._ids[value]

    def _find(self, name: str, value: Any) -> int:
        if self._by_position and value < len(self.names):
            return value
        matches, numbered = self._index.by_name(name), self._index.by_number(name)
        if not matches and numbered and (self._numbers_are_ids or self.owner == MODEL):
            if not self._numbers_are_ids:
                meant = self.names[numbered[0]]
                logger.warning(f"{self.where}: classes are read as the model's numbers, from 0. {name} is {meant!r}.")
            self._numbers_are_ids, matches = True, numbered
        if len(matches) == 1:
            return self._taken(matches[0], name)
        problem = f"{self.where} has the class {name!r}, which"
        if fitting := ", ".join(f"{index} for {self.names[index]!r}" for index in matches):
            raise UsageError(f"{problem} fits several of {self.owner}. Use its number: {fitting}.")
        known = f"the {len(self.names)} of {self.owner} ({listed_classes(self.names)})"
        raise UsageError(f"{problem} is not among {known}. Rename or remove it.")

    def _taken(self, position: int, name: str) -> int:
        """Note how the label was matched. Two labels of one split are one class only on request."""
        first = self._first_names.setdefault(position, name)
        if first != name and not self.merges:
            raise UsageError(
                f"{self.where} has the classes {first!r} and {name!r}, which both fit {self.names[position]!r} of "
                f"{self.owner}. If they are one class, pass --merge_label_spellings."
            )
        if name != self.names[position]:
            self.renamed[name] = self.names[position]
        return position
