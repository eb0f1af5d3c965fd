"""The values that each option of an optimizer may take."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from hf_sgdhess.errors import UsageError


class Range(NamedTuple):
    """low ≤ value < high, or low < value with `above`. None stands for an option that is off."""

    low: float
    high: float = math.inf
    above: bool = False

    def require(self, name: str, value: Any) -> None:
        if value is None:
            return
        is_number = isinstance(value, int | float | Tensor)
        if not (is_number and (self.low < value if self.above else self.low <= value) and value < self.high):
            raise UsageError(f"{name} must be in {'(' if self.above else '['}{self.low}, {self.high}), got {value!r}.")


class Count(NamedTuple):
    low: int

    def require(self, name: str, value: Any) -> None:
        if not isinstance(value, int) or isinstance(value, bool) or value < self.low:
            raise UsageError(f"{name} must be a whole number in [{self.low}, inf), got {value!r}.")


POSITIVE, NOT_NEGATIVE, FRACTION = Range(0, above=True), Range(0), Range(0, 1)
_RANGES: dict[str, Range | Count] = {
    "refresh_interval": Count(1),
    "max_side": Count(0),
    "rank": Count(0),
    **dict.fromkeys(("momentum", "dampening", "betas[0]", "betas[1]"), FRACTION),
    **dict.fromkeys(("lr", "weight_decay", "correction", "eps"), NOT_NEGATIVE),
    **dict.fromkeys(("max_momentum_norm", "offset", "alpha_scale"), POSITIVE),
}


def check_groups(groups: Sequence[dict[str, Any]], defaults: dict[str, Any], shared: Sequence[str]) -> None:
    """Every option must lie in its range, and the `shared` ones be the same in all groups."""
    options = [_spelt_out({name: group[name] for name in defaults if name in group}) for group in groups]
    for group in options:
        for name, allowed in _RANGES.items():
            if name in group:
                allowed.require(name, group[name])
        for name in shared:
            if group[name] != options[0][name]:
                raise UsageError(
                    f"Parameter groups differ in {name} ({options[0][name]} and {group[name]}), but it applies to all "
                    "parameters at once, as the Hessian does. Give every group the same value."
                )


def _spelt_out(options: dict[str, Any]) -> dict[str, Any]:
    if "betas" not in options:
        return options
    if not isinstance(betas := options["betas"], Sequence) or len(betas) != 2:
        raise UsageError(f"betas must be two numbers in [0, 1), got {betas!r}.")
    return {**options, "betas[0]": betas[0], "betas[1]": betas[1]}
