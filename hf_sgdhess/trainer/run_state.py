"""What a checkpoint and a model card record about the optimizer, and the checks on resuming."""

from pathlib import Path
from typing import Any

import torch
from torch.optim import Optimizer
from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.corrected import CorrectedOptimizer
from hf_sgdhess.optim.integrations import unwrap_optimizer
from hf_sgdhess.trainer.changed_settings import KERNEL_KEYS, apply_changes, as_built, inferred_record
from hf_sgdhess.trainer.checkpoints import has_optimizer, read_optimizer
from hf_sgdhess.trainer.nonfinite_guard import NonFiniteGuard
from hf_sgdhess.trainer.optimizer_factory import is_second_order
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


class RunState(TrainerCallback):
    """Adds our file to each checkpoint, and keeps the state of one run out of the next."""

    def __init__(self, guard: NonFiniteGuard) -> None:
        self._guard = guard
        self._resumed: dict[str, Any] = {}
        self._earlier_settings: list[dict[str, Any]] = []
        self._resumes = self._rate_is_unset = self._has_stepped = False
        self.name = ""

    def prepare(self, name: str, checkpoint: str | None, rate_is_unset: bool) -> None:
        self._resumed, self._resumes, self._rate_is_unset = {}, checkpoint is not None, rate_is_unset
        if checkpoint is not None:
            require_same_optimizer(checkpoint, name)
            self._resumed, self._has_stepped = read_run_state(checkpoint), False

    def on_train_begin(
        self, args: Any, state: TrainerState, *_: Any, optimizer: Any, lr_scheduler: Any, **__: Any
    ) -> None:
        """Also runs for each try of `auto_find_batch_size`, which starts again at step 0."""
        optimizer = unwrap_optimizer(optimizer)
        if is_second_order(self.name) and not isinstance(optimizer, CorrectedOptimizer):
            raise UsageError(
                f"optim is {self.name}, but create_optimizer built {type(optimizer).__name__}. "
                "Remove that override, or set optim to the optimizer that it builds."
            )
        self._guard.skipped = self._resumed.get("skipped_steps", 0)
        self._earlier_settings = list(self._resumed.get("earlier_settings", ()))
        if self._resumes:
            record = self._resumed.get("settings") or inferred_record(optimizer, lr_scheduler, self._rate_is_unset)
            for built, saved, group in zip(as_built(optimizer), record, optimizer.param_groups, strict=False):
                if self._rate_is_unset and "lr" in saved and not group.get("fixed_lr"):
                    built["lr"] = saved["lr"]  # the checkpoint's own stays
            if replaced := apply_changes(optimizer, lr_scheduler, record):
                self._earlier_settings.append({"until_step": state.global_step, "settings": replaced})
        if self._has_stepped:
            _reset(optimizer)
        self._has_stepped = False

    def earlier_settings(self) -> dict[str, str]:
        """For the model card: the values that were replaced on resuming, by the last step that had them."""
        return {
            f"until step {entry['until_step']}": ", ".join(f"{key}={old}" for key, old in entry["settings"].items())
            for entry in self._earlier_settings
        }

    def on_optimizer_step(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any
    ) -> None:
        self._has_stepped = True

    def on_train_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, optimizer: Any, **_: Any
    ) -> None:
        if args.load_best_model_at_end and state.best_model_checkpoint is not None:
            _reset(optimizer)

    def on_save(self, args: TrainingArguments, state: TrainerState, *_: Any, optimizer: Any, **__: Any) -> None:
        folder, optimizer = Path(args.output_dir, f"checkpoint-{state.global_step}"), unwrap_optimizer(optimizer)
        if args.should_save and folder.is_dir():
            record = {"format_version": FORMAT_VERSION, "optim": self.name, "skipped_steps": self._guard.skipped}
            settings = {"settings": as_built(optimizer), "earlier_settings": self._earlier_settings}
            write_json(folder / STATE_NAME, record | settings)


def _reset(optimizer: Any) -> None:
    if isinstance(optimizer := unwrap_optimizer(optimizer), CorrectedOptimizer):
        optimizer.reset()


# torch's optimizers that differ only in one of these would each continue as the other.
_VARIANT_KEYS = ("nesterov", "decoupled_weight_decay")


def require_own_state(optimizer: Optimizer, name: str, checkpoint: Path) -> None:
    """Raise if the saved options show another optimizer. A checkpoint of the stock `Trainer` does not name its own."""
    if not has_optimizer(checkpoint):
        return
    saved = read_optimizer(checkpoint)["param_groups"][0]
    own = {key: value for key, value in optimizer.defaults.items() if key not in KERNEL_KEYS}
    if any(saved.get(key, own[key]) != own[key] if key in _VARIANT_KEYS else key not in saved for key in own):
        raise UsageError(
            f"{checkpoint} was trained with another optimizer, and {name} cannot continue from its state. "
            "Resume with the optimizer that saved it, or load only the weights and start a new run."
        )
