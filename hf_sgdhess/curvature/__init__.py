"""Computes the corrected gradient u = g + H v for a shift v = c·d, and leaves it in `.grad`."""

from hf_sgdhess.curvature.exact import Exact
from hf_sgdhess.curvature.extrapolate import Extrapolate
from hf_sgdhess.curvature.lookahead import Lookahead
from hf_sgdhess.curvature.method import HvpMethod
from hf_sgdhess.errors import UsageError

METHODS: dict[str, type[HvpMethod]] = {method.name: method for method in (Exact, Extrapolate, Lookahead)}


def method_named(hvp: str) -> type[HvpMethod]:
    if hvp not in METHODS:
        raise UsageError(f"hvp must be one of {', '.join(METHODS)}, got {hvp!r}.")
    return METHODS[hvp]
