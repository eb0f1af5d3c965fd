"""What a checkpoint and a model card record about the optimizer, and the checks on resuming."""

from pathlib import Path
from typing import Any

import torch
from torch.optim import Optimizer
from transformers import TrainingArguments

from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.corrected import CorrectedOptimizer
from hf_sgdhess.trainer.changed_settings import KERNEL_KEYS, apply_changes, as_built, inferred_record
from hf_sgdhess.trainer.checkpoints import has_optimizer, read_optimizer
from hf_sgdhess.trainer.nonfinite_guard import NonFiniteGuard
from hf_sgdhess.trainer.plan import Plan
from hf_sgdhess.trainer.registry import OPTIMIZERS
from hf_sgdhess.utils.files import read_versioned, write_json

FORMAT_VERSION = 2  # it adds `settings` and `earlier_settings`
STATE_NAME = "sgdhess_state.json"
_SAME_STATE = {"adamw": "adamw_torch", "adamw_torch_fused": "adamw_torch"}
_BOOKKEEPING = {*KERNEL_KEYS, "seed", "weight_decay", "lr"}


def read_run_state(checkpoint: str | Path) -> dict[str, Any]:
    """Return the content of our file in a checkpoint. It is empty for a checkpoint of the stock Trainer."""
    path = Path(checkpoint, STATE_NAME)
    return read_versioned(path, FORMAT_VERSION, fix="Resume from an earlier checkpoint.") if path.exists() else {}


def require_same_optimizer(checkpoint: str | Path, name: str) -> None:
    saved = read_run_state(checkpoint).get("optim", name)
    if _SAME_STATE.get(saved, saved) != _SAME_STATE.get(name, name):
        raise UsageError(
            f"{checkpoint} was trained with {saved}, and {name} cannot continue from its state. "
            f'Resume with optim="{saved}", or load only the weights with from_pretrained and start a new run.'
        )


def optimizer_settings(optimizer: torch.optim.Optimizer, args: TrainingArguments) -> dict[str, Any]:
    """The settings with which the optimizer steps. They are in its groups, since loading a state skips `defaults`."""
    group = optimizer.param_groups[0]
    settings = {key: group.get(key, value) for key, value in optimizer.defaults.items() if key not in _BOOKKEEPING}
    if isinstance(optimizer, CorrectedOptimizer):
        settings["hvp"] = optimizer.hvp
    rates = {"learning_rate": group.get("initial_lr", group["lr"]), "weight_decay": group.get("weight_decay", 0)}
    return {**rates, **settings, "max_grad_norm": args.max_grad_norm}


class RunState:
    """Adds our file to each checkpoint, and keeps the state of one run out of the next."""

    def __init__(self, guard: NonFiniteGuard) -> None:
        self._guard = guard
        self._resumed: dict[str, Any] | None = None
        self._earlier_settings: list[dict[str, Any]] = []
        self.has_stepped = False

    def prepare(self, plan: Plan, checkpoint: Path | None) -> None:
        """Call it before any weight is loaded."""
        self._resumed = None
        self._keeps_saved_rate = not (plan.is_passed_in or plan.writes_a_rate)
        if checkpoint is not None:
            require_same_optimizer(checkpoint, plan.name)
            self._resumed = read_run_state(checkpoint)
            self.has_stepped = False

    @property
    def was_auto(self) -> bool:
        """Whether the checkpoint says that its learning rate was chosen. It may lack the optimizer's state."""
        return bool((self._resumed or {}).get("is_auto"))

    def begin(self, plan: Plan, optimizer: Optimizer, scheduler: Any, step: int) -> None:
        """Call it once the checkpoint is loaded."""
        if plan.hvp is not None and not isinstance(optimizer, CorrectedOptimizer):
            raise UsageError(
                f"optim is {plan.name}, but create_optimizer built {type(optimizer).__name__}. "
                "Remove that override, or set optim to the optimizer that it builds."
            )
        self._plan = plan
        self._earlier_settings = []
        if self._resumed is not None:
            self._resume(self._resumed, optimizer, scheduler, step)
        if self.has_stepped and isinstance(optimizer, CorrectedOptimizer):
            optimizer.reset()
        self.has_stepped = False

    def _resume(self, stored: dict[str, Any], optimizer: Optimizer, scheduler: Any, step: int) -> None:
        self._guard.skipped = stored.get("skipped_steps", 0)
        self._earlier_settings += stored.get("earlier_settings", ())
        record = stored.get("settings") or inferred_record(optimizer, scheduler, self._keeps_saved_rate)
        for built, saved, group in zip(as_built(optimizer), record, optimizer.param_groups, strict=False):
            if self._keeps_saved_rate and "lr" in saved and not group.get("fixed_lr"):
                built["lr"] = saved["lr"]
        replaced = apply_changes(optimizer, scheduler, record)
        if replaced:
            self._earlier_settings.append({"until_step": step, "settings": replaced})

    def earlier_settings(self) -> dict[str, str]:
        """For the model card: the values that were replaced on resuming, by the last step that had them."""
        return {
            f"until step {entry['until_step']}": ", ".join(f"{key}={old}" for key, old in entry["settings"].items())
            for entry in self._earlier_settings
        }

    def save(self, checkpoint: Path, optimizer: Optimizer) -> None:
        record = {"format_version": FORMAT_VERSION, "optim": self._plan.name, "is_auto": self._plan.is_auto}
        record["skipped_steps"] = self._guard.skipped
        settings = {"settings": as_built(optimizer), "earlier_settings": self._earlier_settings}
        write_json(checkpoint / STATE_NAME, record | settings)


# torch's optimizers that differ only in one of these would each continue as the other.
_VARIANT_KEYS = ("nesterov", "decoupled_weight_decay")


def require_own_state(optimizer: Optimizer, plan: Plan, checkpoint: Path) -> None:
    """Raise if the saved options show another optimizer. A checkpoint of the stock `Trainer` does not name its own."""
    checks_itself = plan.hvp is not None  # a second-order optimizer does so as it loads a state
    if checks_itself or plan.name not in OPTIMIZERS or read_run_state(checkpoint) or not has_optimizer(checkpoint):
        return
    saved = read_optimizer(checkpoint)["param_groups"][0]
    own = {key: value for key, value in optimizer.defaults.items() if key not in KERNEL_KEYS}
    if any(saved.get(key, own[key]) != own[key] if key in _VARIANT_KEYS else key not in saved for key in own):
        raise UsageError(
            f"{checkpoint} was trained with another optimizer, and {plan.name} cannot continue from its state. "
            "Resume with the optimizer that saved it, or load only the weights and start a new run."
        )
