"""Reads and writes the stored measurements, in docs/results/."""

import json
import math
from pathlib import Path
from statistics import mean
from typing import Any

from benchmarks.comparisons.tasks import Results
from hf_sgdhess.compare.results import Runs, finals_by_arm
from hf_sgdhess.utils.files import write_json

FOLDER = Path(__file__).parents[2] / "docs" / "results"
FORMAT_VERSION = 1


def load(name: str) -> dict[str, Any]:
    """Return what a file holds, or nothing if there is none yet."""
    path = FOLDER / f"{name}.json"
    return dict(json.loads(path.read_text(encoding="utf-8"))) if path.exists() else {}


def add_runs(name: str, results: Results) -> None:
    """Add a comparison's runs to the task's stored ones. Its verdict is dropped, since it knows only its own runs."""
    stored = load(name) or {key: results[key] for key in ("format_version", "flags", "machine")} | {"runs": []}
    write_json(FOLDER / f"{name}.json", stored | {"runs": stored["runs"] + results["runs"]})


def update(file: str, name: str, entry: Any) -> None:
    """Replace one task's entry in a file that all tasks share."""
    write_json(FOLDER / f"{file}.json", {"format_version": FORMAT_VERSION} | load(file) | {name: entry})


def finals(name: str) -> dict[str, Runs]:
    """The final runs of each searched arm. `muon` is its variant with the lowest validation loss."""
    arms = finals_by_arm(load(name).get("runs", []))
    if muons := [runs for arm, runs in arms.items() if arm.startswith("muon")]:
        arms["muon"] = min(muons, key=mean_loss)
    return {arm.partition("start_rate")[0].rstrip(":,"): runs for arm, runs in arms.items()}


def mean_loss(runs: Runs) -> float:
    return mean(math.inf if run["eval_loss"] is None else run["eval_loss"] for run in runs)
