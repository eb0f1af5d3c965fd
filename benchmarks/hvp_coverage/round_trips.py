"""What happens to a user who trains, saves, resumes and reloads one model, in full or with LoRA."""

import copy
import tempfile
from pathlib import Path
from typing import Any, cast

import torch
from peft import LoraConfig, PeftModel, get_peft_model
from torch import Tensor, nn
from transformers import PrinterCallback, TrainerCallback

from benchmarks.hvp_coverage.verdict import REFUSED, RIGHT, UNTESTED, WRONG, Build, brief
from hf_sgdhess import SGDHessTrainer, SGDHessTrainingArguments, UsageError

Batch = dict[str, Tensor]
_STEPS = 3


class Differs(Exception):
    pass


def verdict_on_round_trip(build: Build, lora: bool) -> tuple[str, str]:
    """A model is left out if transformers and peft alone cannot build it, save and load it, or take its gradient."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        try:
            torch.manual_seed(0)
            built, batch = build()
            cast(Any, built).float().save_pretrained(folder / "base")
            batch = {name: value.float() if value.is_floating_point() else value for name, value in batch.items()}
            loss = _opened(type(built), folder / "base", batch, lora).train()(**batch).loss
            loss.backward()
            if not loss.isfinite():
                return UNTESTED, "its loss is not finite"
        except Exception as error:
            return UNTESTED, brief(error)
        try:
            round_trip(type(built), folder / "base", batch, folder, lora=lora)
        except Exception as error:
            return REFUSED if isinstance(error, UsageError) else WRONG, brief(error)
    return RIGHT, ""


def round_trip(kind: Any, source: str | Path, batch: Batch, folder: Path, *, lora: bool) -> None:
    """Raise unless the resumed run, its best model and its saved model equal the run that never stopped.

    Args:
        kind: The class whose `from_pretrained` opens the model.
        source: The model's folder or name.
        batch: The inputs of every step.
        folder: Where the runs may write.
        lora: Whether to train an adapter, or else the whole model.
    """
    whole, seen = _trainer(_opened(kind, source, batch, lora), batch, folder / "whole"), _Snapshots()
    whole.add_callback(seen)
    start = copy.deepcopy(whole.model.state_dict())
    whole.train()
    if not _differing(seen.states[1], start) or not _differing(seen.states[_STEPS], seen.states[1]):
        raise Differs("training changed nothing")
    _require_same("the best model", whole.model.state_dict(), seen.states[1])

    resumed = _trainer(_opened(kind, source, batch, lora), batch, folder / "resumed", load_best_model_at_end=False)
    resumed.train(folder / "whole" / "checkpoint-1")
    _require_same("the resumed run", resumed.model.state_dict(), seen.states[_STEPS])

    resumed.save_model(str(saved := folder / "saved"))
    reloaded = (
        PeftModel.from_pretrained(_opened(kind, source, batch, False), saved)
        if lora
        else _opened(kind, saved, batch, False)
    )
    _require_same("the saved model", reloaded.state_dict(), seen.states[_STEPS])
    found, expected = (_logits(model.requires_grad_(False), batch) for model in (reloaded, resumed.model))
    if not torch.equal(found, expected):  # both are frozen, since PyTorch chooses some kernels by that
        raise Differs(f"the saved model's outputs differ by {(found - expected).abs().max():.1e}")


def _opened(kind: Any, source: str | Path, batch: Batch, lora: bool) -> Any:
    torch.manual_seed(0)
    model = kind.from_pretrained(source, dtype=torch.float32)
    _logits(model, batch)  # BigBird replaces its attention layers when it first sees a short input
    if not lora:
        return model
    # peft's "all-linear" finds only the classifier of a convolutional network.
    convolutions = [name for name, x in model.named_modules() if type(x) is nn.Conv2d and x.groups == 1]
    return get_peft_model(model, LoraConfig(r=2, target_modules=convolutions if convolutions[1:] else "all-linear"))


def _trainer(model: nn.Module, batch: Batch, folder: Path, **options: Any) -> SGDHessTrainer:
    steps = {"max_steps": _STEPS, "save_steps": 1, "eval_steps": 1, "eval_strategy": "steps"}
    best = {"load_best_model_at_end": True, "metric_for_best_model": "eval_step", "greater_is_better": False}
    quiet = {"use_cpu": True, "disable_tqdm": True, "remove_unused_columns": False}
    settings: dict[str, Any] = steps | best | quiet | options
    args = SGDHessTrainingArguments(str(folder), optim="soaphess", learning_rate=1e-3, **settings)
    trainer = _FirstStepIsBest(model, args, lambda rows: dict(batch), train_dataset=[{}], eval_dataset=[{}])
    trainer.remove_callback(PrinterCallback)
    return trainer


class _FirstStepIsBest(SGDHessTrainer):
    def evaluate(self, *_: Any, **__: Any) -> dict[str, float]:
        return {"eval_step": self.state.global_step}


class _Snapshots(TrainerCallback):
    def __init__(self) -> None:
        self.states: dict[int, dict[str, Tensor]] = {}

    def on_step_end(self, args: Any, state: Any, control: Any, model: nn.Module, **_: Any) -> None:
        self.states[state.global_step] = copy.deepcopy(model.state_dict())


@torch.no_grad()
def _logits(model: nn.Module, batch: Batch) -> Tensor:
    torch.manual_seed(0)
    return model.eval()(**batch).logits


def _differing(found: dict[str, Tensor], expected: dict[str, Tensor]) -> list[str]:
    return [name for name, value in expected.items() if name not in found or not torch.equal(found[name], value)]


def _require_same(what: str, found: dict[str, Tensor], expected: dict[str, Tensor]) -> None:
    if names := _differing(found, expected):
        raise Differs(f"{what} differs in {len(names)} tensors, such as {names[0]}")
