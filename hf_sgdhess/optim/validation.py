"""The values that an option may take. An optimizer declares them in its signature, as in `rank: Count = 16`."""

import math
from collections.abc import Sequence
from functools import cache
from numbers import Integral, Real
from typing import Annotated, Any, NamedTuple, get_type_hints

from torch import Tensor

from hf_sgdhess.errors import UsageError


class Range(NamedTuple):
    """low ≤ value < high, or low < value with `above`. None stands for an option that is off."""

    low: float
    high: float = math.inf
    above: bool = False
    slack: float = 0

    def checked(self, name: str, value: Any) -> Any:
        """Return the value. NumPy's numbers become Python's, which a checkpoint can hold."""
        if value is None:
            return None
        number: Any = value
        is_number = isinstance(value, Real) or (isinstance(value, Tensor) and value.numel() == 1)
        if not (
            is_number and (number > self.low if self.above else number >= self.low - self.slack) and number < self.high
        ):
            raise UsageError(f"{name} must be in {'(' if self.above else '['}{self.low}, {self.high}), got {value!r}.")
        return value if type(value) in (int, float) or isinstance(value, Tensor) else float(value)


class AtLeast(NamedTuple):
    low: int

    def checked(self, name: str, value: Any) -> int:
        if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < self.low:
            raise UsageError(f"{name} must be a whole number in [{self.low}, inf), got {value!r}.")
        return int(value)


class Pair(NamedTuple):
    each: Range

    def checked(self, name: str, value: Any) -> tuple[Any, ...]:
        if not hasattr(value, "__len__") or len(value) != 2:
            raise UsageError(f"{name} must be two numbers in [{self.each.low}, {self.each.high}), got {value!r}.")
        return tuple(self.each.checked(f"{name}[{index}]", part) for index, part in enumerate(value))


POSITIVE, NOT_NEGATIVE = Range(0, above=True), Range(0)
LearningRate = Annotated[float, Range(0, slack=1e-12)]  # a schedule's last value may round to just below zero
Fraction = Annotated[float, Range(0, 1)]
NotNegative = Annotated[float, NOT_NEGATIVE]
Positive = Annotated[float, POSITIVE]
OptionalNotNegative = Annotated[float | None, NOT_NEGATIVE]
OptionalPositive = Annotated[float | None, POSITIVE]
Betas = Annotated[tuple[float, float], Pair(Range(0, 1))]
Count = Annotated[int, AtLeast(0)]
PositiveCount = Annotated[int, AtLeast(1)]


@cache
def ranges_of(kind: type) -> dict[str, Range | AtLeast | Pair]:
    """Return the options that the constructors of an optimizer and of its bases declare, with their ranges."""
    constructors = [vars(base).get("__init__") for base in reversed(kind.__mro__)]
    ours = [each for each in constructors if getattr(each, "__module__", "").startswith("hf_sgdhess")]
    hints = {name: hint for each in ours for name, hint in get_type_hints(each, include_extras=True).items()}
    return {name: hint.__metadata__[0] for name, hint in hints.items() if hasattr(hint, "__metadata__")}


def checked_options(kind: type, options: dict[str, Any]) -> dict[str, Any]:
    """Return those of the options for which the optimizer's class declares a range, once they have passed it."""
    ranges = ranges_of(kind)
    return {name: ranges[name].checked(name, value) for name, value in options.items() if name in ranges}


def require_agreement(groups: Sequence[dict[str, Any]], names: Sequence[str]) -> None:
    """Raise if the groups differ in one of these options. Of the betas only the first counts."""
    for name in names:
        first, *others = (group[name][0] if name == "betas" else group[name] for group in groups)
        if differing := [other for other in others if other != first]:
            raise UsageError(
                f"Parameter groups differ in {'betas[0]' if name == 'betas' else name} ({first} and {differing[0]}), "
                "but it applies to all parameters at once, as the Hessian does. Give every group the same value."
            )
