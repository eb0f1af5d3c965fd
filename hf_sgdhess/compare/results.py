"""Reads the list of finished runs that a comparison keeps."""

import math
from typing import Any

from hf_sgdhess.compare import search

Runs = list[dict[str, Any]]


def finals_by_arm(runs: Runs) -> dict[str, Runs]:
    arms: dict[str, Runs] = {}
    for run in runs:
        if run["stage"] == "final":
            arms.setdefault(run["arm"], []).append(run)
    return arms


def losses_by_rate(runs: list[dict[str, Any]], label: str) -> search.Losses:
    ours = [run for run in runs if run["arm"] == label and run["stage"] == "search"]
    return {run["learning_rate"]: math.inf if run["diverged"] else run["eval_loss"] for run in ours}


def shown_rate(rate: float | str, digits: int = 6) -> str:
    return rate if isinstance(rate, str) else f"{rate:.{digits}g}"
