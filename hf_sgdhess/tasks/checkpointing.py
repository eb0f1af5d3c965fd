"""A task's trainer whose checkpoints are written, recorded and deleted through the run's folder."""

import signal
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from accelerate.utils import gather_object
from transformers import Trainer, TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from hf_sgdhess.tasks.run_folder import RunFolder
from hf_sgdhess.tasks.task import Settings, Task
from hf_sgdhess.tasks.trainer import TaskTrainer
from hf_sgdhess.utils.logs import without_messages
from hf_sgdhess.utils.overriding import overridden
from hf_sgdhess.utils.private_names import require_private_method


class FolderTrainer(TaskTrainer):
    def __init__(self, task: Task, settings: Settings, folder: RunFolder) -> None:
        args = settings.training
        self._folder = folder
        self._limit = args.save_total_limit
        self._stops_on_sigterm = args.enable_jit_checkpoint
        # We do both ourselves. Trainer would delete any folder named checkpoint-*. And it would save in the middle of a
        # step, on each rank at another time, and then end as if it had finished.
        args.save_total_limit = None
        args.enable_jit_checkpoint = False
        require_private_method(Trainer, "_save_checkpoint", "Saving checkpoints", "use the trainer in a script")
        if args.push_to_hub:
            require_private_method(Trainer, "_push_from_checkpoint", "--push_to_hub", "leave it out")
        super().__init__(task, settings)
        self._hooks = _Hooks(self, self._stops_on_sigterm)
        self.add_callback(self._hooks)

    def train(self, checkpoint: Path | None = None) -> Any:  # type: ignore[override]
        self._hooks.resumed_from = checkpoint
        with ExitStack() as stack:
            # Trainer would warn that it ignores a best checkpoint that has moved, which we find again.
            stack.enter_context(without_messages("transformers.trainer", lambda text: "in the resumed state" in text))
            if self._stops_on_sigterm:
                usual = signal.signal(signal.SIGTERM, self._hooks.ask_to_stop)
                stack.callback(signal.signal, signal.SIGTERM, usual)
            return super().train(checkpoint)

    def keep_checkpoints(self, *new: str, is_last: bool = False) -> None:
        """Record the new ones, and delete the oldest beyond `save_total_limit`, but not the best or the newest."""
        for name in new:
            self._folder.record_contents(name)
        names = list(dict.fromkeys([*self._folder.together(lambda: self._folder.record["checkpoints"]), *new]))
        best = [Path(self.state.best_model_checkpoint).name] if self.state.best_model_checkpoint else []
        protected = best if best and is_last else [*best, *names[-1:]]
        surplus = len(names) - self._limit if (self._limit or 0) > 0 else 0
        old = [name for name in names if name not in protected][: max(surplus, 0)]
        self._folder.remove(old, checkpoints=[name for name in names if name not in old])

    def _save_checkpoint(self, *args: Any, **kwargs: Any) -> None:
        name = f"checkpoint-{self.state.global_step}"
        is_again = name in self._folder.together(lambda: self._folder.record["checkpoints"])  # as at an epoch's end
        self._folder.claim(name, is_again=is_again)
        with self._folder.writing():
            super()._save_checkpoint(*args, **kwargs)

    def _push_from_checkpoint(self, *args: Any) -> None:
        """Trainer copies the checkpoint's model into `output_dir`, and uploads all that lies there."""
        if self.is_world_process_zero():
            with overridden(self.args, "output_dir", str(self._folder.scratch())):
                super()._push_from_checkpoint(*args)


class _Hooks(TrainerCallback):
    """Records each checkpoint. After a SIGTERM, it has one saved at the end of the step, and then stops the run."""

    def __init__(self, trainer: FolderTrainer, listens: bool) -> None:
        self._trainer = trainer
        self._listens = listens
        self.resumed_from: Path | None = None
        self._is_asked = self._stops = False

    def on_train_begin(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        """The saved state has the best checkpoint's old path, and the run's folder may have been moved or copied."""
        if self.resumed_from is None:
            return
        saved = TrainerState.load_from_json(self.resumed_from / "trainer_state.json").best_model_checkpoint
        if saved and (best := self.resumed_from.with_name(Path(saved).name)).is_dir():
            state.best_model_checkpoint = str(best)
        elif saved and not state.best_model_checkpoint:
            warnings.warn(f"The best checkpoint so far, {Path(saved).name}, is gone.", stacklevel=2)

    def ask_to_stop(self, *_: Any) -> None:
        self._is_asked = True

    def on_step_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        if self._listens and any(gather_object([self._is_asked])):
            self._stops = control.should_save = True

    def on_save(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        self._trainer.keep_checkpoints(f"checkpoint-{state.global_step}")
        if self._stops:
            raise KeyboardInterrupt
