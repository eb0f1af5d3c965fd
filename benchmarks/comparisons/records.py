"""Reads and writes the stored measurements, in docs/results/."""

import json
import math
from pathlib import Path
from statistics import mean
from typing import Any

from benchmarks.comparisons.tasks import LORAPLUS_RATIOS, TASKS, Results, loraplus_name
from hf_sgdhess.compare.results import Runs, finals_by_arm, losses_by_rate
from hf_sgdhess.utils.files import write_json

FOLDER = Path(__file__).parents[2] / "docs" / "results"
FORMAT_VERSION = 1
MAIN_OPTIMIZERS = ("soaphess", "adamw", "muon")
ADAMW_LENGTHS = ("adamw", "adamw:length=1.5", "adamw:length=2")


def load(name: str) -> dict[str, Any]:
    return dict(json.loads((FOLDER / f"{name}.json").read_text(encoding="utf-8")))


def save_comparison(name: str, results: Results) -> None:
    write_json(FOLDER / f"{name}.json", results)


def update(file: str, name: str, entry: Any) -> None:
    """Replace one task's entry in a file that all tasks share."""
    known = load(file) if (FOLDER / f"{file}.json").exists() else {"format_version": FORMAT_VERSION}
    write_json(FOLDER / f"{file}.json", known | {name: entry})


def finals(name: str) -> dict[str, Runs]:
    """The final runs of each stored arm. `muon` and `LoRA+` are their variants with the lowest validation loss."""
    arms = finals_by_arm(load(name)["runs"])
    loraplus = [other for ratio in LORAPLUS_RATIOS if (other := loraplus_name(name, ratio)) in TASKS]
    variants = {
        "muon": [runs for arm, runs in arms.items() if arm.startswith("muon")],
        "LoRA+": [finals(other)["adamw"] for other in loraplus],
    }
    arms |= {arm: min(candidates, key=mean_loss) for arm, candidates in variants.items() if candidates}
    return {arm.partition("start_rate")[0].rstrip(":,"): runs for arm, runs in arms.items()}


def searched_losses(name: str, optimizer: str) -> dict[float, float]:
    """The first seed's validation loss at each learning rate of the search."""
    return losses_by_rate(load(name)["runs"], finals(name)[optimizer][0]["arm"])


def run_time(name: str, optimizer: str, runs: Runs) -> float:
    """The time of these runs, as a multiple of that of AdamW at the task's own length."""
    return float(load("step_times")[name][optimizer] * runs[0]["steps"] / finals(name)["adamw"][0]["steps"])


def mean_loss(runs: Runs) -> float:
    return mean(math.inf if run["diverged"] else run["eval_loss"] for run in runs)
