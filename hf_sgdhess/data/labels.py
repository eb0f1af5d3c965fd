"""One label map for all splits: that of the training split, or of a saved model."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from datasets import ClassLabel

from hf_sgdhess.data.layout import natural_order
from hf_sgdhess.errors import UsageError

# Whole numbers above this are codes (such as product numbers), not positions in a list of classes.
_MAX_CLASS_ID = 100_000


def class_name(value: Any, feature: Any) -> str | None:
    """The class that a cell names, or None for an unlabelled one."""
    if isinstance(feature, ClassLabel):
        if value is None or value < 0:
            return None
        value = feature.names[value] if value < len(feature.names) else value
    elif isinstance(value, float):
        value = None if value != value or value == -1 else int(value) if value.is_integer() else value
    elif value == -1:
        return None
    # macOS stores accented folder names decomposed.
    return None if value is None else unicodedata.normalize("NFC", str(value).strip()) or None


def names_from(values: Iterable[Any], feature: Any) -> list[str]:
    """The classes of a training split. Declared names keep their order, and plain ids their value."""
    if isinstance(feature, ClassLabel):
        return [class_name(index, feature) or "" for index in range(len(feature.names))]
    names = {name for value in values if (name := class_name(value, feature)) is not None}
    numeric = "string" not in getattr(feature, "dtype", "string")
    if numeric and names and all(name.isdecimal() and int(name) < _MAX_CLASS_ID for name in names):
        return [str(index) for index in range(max(map(int, names)) + 1)]
    return sorted(names, key=natural_order)


def _loose(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFC", name).strip().casefold())


def _is_nameless(names: Sequence[str]) -> bool:
    return all(name in (str(index), f"LABEL_{index}") for index, name in enumerate(names))


class LabelMap:
    """Turns one split's label cells into positions in `names`."""

    def __init__(self, names: Sequence[str], owner: str, feature: Any, where: str) -> None:
        self.names, self.owner, self.feature, self.where = list(names), owner, feature, where
        self._ids: dict[Any, int | None] = {}
        self._exact = {name: index for index, name in enumerate(names)}
        self._loose: dict[str, set[int]] = {}
        for index, name in enumerate(names):
            self._loose.setdefault(_loose(name), set()).add(index)
        declared = names_from((), feature)
        # Positions also settle a name that occurs twice, such as ImageNet's "crane".
        self._by_position = bool(declared) and (
            declared == self.names
            or (len(declared) == len(names) and _is_nameless(names) and self._unmatched(declared))
        )
        self._numbered = not any(name.isdecimal() for name in names) and (
            _is_nameless(names) or (_is_nameless(declared) if declared else "string" not in feature.dtype)
        )

    def _unmatched(self, declared: list[str]) -> bool:
        return not any(name.isdecimal() or name in self._exact for name in declared)

    def __call__(self, value: Any) -> int | None:
        if value not in self._ids:
            name = class_name(value, self.feature)
            self._ids[value] = None if name is None else self._find(name, value)
        return self._ids[value]

    def _find(self, name: str, value: Any) -> int:
        if self._by_position and value < len(self.names):
            return value
        if name in self._exact:
            return self._exact[name]
        if len(similar := self._loose.get(_loose(name), ())) == 1:
            return min(similar)
        number = name.removeprefix("LABEL_")
        if self._numbered and number.isdecimal() and int(number) < len(self.names):
            return int(number)
        shown = ", ".join(self.names[:10]) + (", ..." if len(self.names) > 10 else "")
        raise UsageError(
            f"{self.where} has the class {name!r}, which is not among the {len(self.names)} of {self.owner} "
            f"({shown}). Rename or remove it."
        )
