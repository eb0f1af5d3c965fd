"""Computes the corrected gradient u = g + H v for a shift v = c·d, and leaves it in `.grad`."""

from hf_sgdhess.curvature.exact import Exact
from hf_sgdhess.curvature.extrapolate import Extrapolate
from hf_sgdhess.curvature.method import HvpMethod

METHODS: dict[str, type[HvpMethod]] = {method.name: method for method in (Exact, Extrapolate)}
