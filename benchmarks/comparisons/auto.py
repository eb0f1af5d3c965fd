"""Single runs without a search: with `learning_rate="auto"`, at a fixed learning rate, or by another package's rule."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import torch
from prodigyopt import Prodigy
from schedulefree import AdamWScheduleFree
from transformers import set_seed

from benchmarks.comparisons import records
from benchmarks.comparisons.tasks import SEEDS, TASKS, Task
from hf_sgdhess import DivergenceError, SGDHessMixin, SGDHessTrainingArguments
from hf_sgdhess.compare.results import Runs
from hf_sgdhess.utils.flags import Flags, key_values

_QUIET = {"disable_tqdm": True, "save_strategy": "no", "logging_strategy": "no", "prediction_loss_only": True}
# As their authors advise. Prodigy did worse without the warm-up, and schedule-free AdamW has its own.
_PRODIGY: dict[str, Any] = {"optim": "adamw", "learning_rate": 1.0, "lr_scheduler_type": "cosine"}
_SCHEDULE_FREE: dict[str, Any] = {"optim": "adamw", "lr_scheduler_type": "constant"}


@dataclass
class _ProdigyOptions:
    use_bias_correction: bool = False


def stored(name: str) -> dict[str, dict[str, Any]]:
    """Return a task's runs by arm. An arm that names no learning rate has "auto", and one that names no seed has 0."""
    return dict(records.load("auto").get(name, {}))


def runs_of(name: str, arm: str) -> Runs:
    """Return an arm's stored runs, one for each seed that has run."""
    known = stored(name)
    return [known[label] | {"seed": seed} for seed in SEEDS if (label := with_seed(arm, seed)) in known]


def with_seed(arm: str, seed: int) -> str:
    return f"{arm}{',' if ':' in arm else ':'}seed={seed}" if seed else arm


def run(name: str, data: Path, folder: Path, arms: Sequence[str] = (), seeds: Sequence[int] = ()) -> None:
    """Run those of the arms and seeds, by default the task's own, that have no stored result."""
    task = TASKS[name]
    for arm in (with_seed(arm, seed) for seed in seeds or task.seeds for arm in arms or task.single_arms):
        if arm not in stored(name):
            result = trained(task, data, folder, arm)
            records.update("auto", name, stored(name) | {arm: result})
            print(name, arm, result, flush=True)


def trainer_for(task: Task, data: Path, folder: Path, arm: str) -> SGDHessMixin:
    optim, _, text = arm.partition(":")
    flags = {"optim": optim, "learning_rate": "auto", "seed": 0, "do_eval": True, **_QUIET}
    flags["bf16"] = False  # many processors would emulate it, ten times slower
    known = Flags([SGDHessTrainingArguments, *([_ProdigyOptions] if optim == "prodigy" else [])])
    flags |= {"prodigy": _PRODIGY, "schedulefree": _SCHEDULE_FREE}.get(optim, {})
    flags |= known.checked(key_values(text, f"arm {arm}"), f"arm {arm}")
    bias_correction = flags.pop("use_bias_correction", False)
    set_seed(flags["seed"])
    trainer = task.trainer(data, folder, flags)
    if optim == "prodigy":
        trainer.optimizer_cls_and_kwargs = (Prodigy, {"safeguard_warmup": True, "use_bias_correction": bias_correction})
    elif optim == "schedulefree":
        warmup = trainer.args.get_warmup_steps(trainer.args.max_steps)
        trainer.optimizer_cls_and_kwargs = (AdamWScheduleFree, {"lr": flags["learning_rate"], "warmup_steps": warmup})
    return trainer


def trained(task: Task, data: Path, folder: Path, arm: str) -> dict[str, Any]:
    trainer = trainer_for(task, data, folder, arm)
    try:
        metrics = trainer.train().metrics
    except DivergenceError:
        return {"eval_loss": None}
    if arm.startswith("schedulefree"):
        _use_averaged_weights(trainer)
    peaks = {key: float(f"{value:.3g}") for key, value in metrics.items() if key.startswith("peak_")}
    return {"eval_loss": round(trainer.evaluate()["eval_loss"], 5), **peaks}


@torch.no_grad()
def _use_averaged_weights(trainer: SGDHessMixin) -> None:
    """As the authors advise, batch normalisation then gets its statistics from 50 batches at those weights."""
    trainer.optimizer.eval()
    if any(isinstance(module, torch.nn.BatchNorm2d) for module in trainer.model.modules()):
        trainer.model.train()
        for batch in islice(trainer.get_train_dataloader(), 50):
            trainer.model(**trainer._prepare_inputs(batch))
