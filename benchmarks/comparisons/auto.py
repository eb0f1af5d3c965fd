"""Single runs with `learning_rate="auto"`, beside the stored searches or a few fixed learning rates."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from transformers import set_seed

from benchmarks.comparisons import records
from benchmarks.comparisons.tasks import TASKS
from hf_sgdhess import DivergenceError
from hf_sgdhess.utils.flags import key_values

_QUIET = {"disable_tqdm": True, "save_strategy": "no", "logging_strategy": "no", "prediction_loss_only": True}


def stored(name: str) -> dict[str, dict[str, Any]]:
    """Return a task's runs by arm. An arm that names no learning rate has "auto"."""
    return dict(records.load("auto").get(name, {})) if (records.FOLDER / "auto.json").exists() else {}


def run(name: str, data: Path, folder: Path, arms: Sequence[str] = ()) -> None:
    """Run those of the arms, by default the task's own, that have no stored result."""
    for arm in arms or TASKS[name].auto_arms:
        if arm not in stored(name):
            result = _trained(name, data, folder, arm)
            records.update("auto", name, stored(name) | {arm: result})
            print(name, arm, result, flush=True)


def _trained(name: str, data: Path, folder: Path, arm: str) -> dict[str, Any]:
    optim, _, text = arm.partition(":")
    flags = {"optim": optim, "learning_rate": "auto", "seed": 0, "do_eval": True, **_QUIET, **key_values(text, arm)}
    set_seed(flags["seed"])
    trainer = TASKS[name].trainer(data, folder, flags)
    try:
        metrics = trainer.train().metrics
    except DivergenceError:
        return {"eval_loss": None}
    peaks = {key: float(f"{value:.3g}") for key, value in metrics.items() if key.startswith("peak_")}
    return {"eval_loss": round(trainer.evaluate()["eval_loss"], 5), **peaks}
