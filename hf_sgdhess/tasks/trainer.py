"""`SGDHessTrainer` with a task's batches, scores and step schedule."""

import math
import os
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
import transformers.trainer
from datasets import IterableDataset
from torch import nn
from transformers import PrinterCallback, ProgressCallback, TrainerCallback, TrainingArguments, get_scheduler

from hf_sgdhess.errors import UsageError
from hf_sgdhess.tasks.adapters import adapter_config, save_beside_adapter
from hf_sgdhess.tasks.batches import BatchLimit, BatchLoader, default_workers
from hf_sgdhess.tasks.task import Settings, Task
from hf_sgdhess.trainer.compatibility import check_setup
from hf_sgdhess.trainer.mixin import SGDHessTrainer
from hf_sgdhess.trainer.repairs.sharding import whole_state_dict
from hf_sgdhess.utils.overriding import overridden

_ON_THE_CARD = (
    "gradient_accumulation_steps",
    "world_size",
    "lr_scheduler_type",
    "warmup_steps",
    "mixed_precision",
    "seed",
)
_LORA = ("r", "lora_alpha", "lora_dropout")


class _ScheduleFreeWeights(TrainerCallback):
    """Puts a schedule-free optimizer's average into the model, to be scored or saved. The next step takes it out."""

    def on_step_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        if control.should_evaluate:
            self.on_epoch_end(args, state, control, **parts)

    def on_epoch_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        if hasattr(parts["optimizer"], "eval"):
            parts["optimizer"].eval()


class TaskTrainer(SGDHessTrainer):
    def __init__(self, task: Task, settings: Settings) -> None:
        self._task, self._run = task, settings.run
        self._batch_flag = next(iter(settings.batch_flags), "")
        self._workers = settings.given.get("dataloader_num_workers", default_workers(settings.training.device))
        settings.training.label_names = settings.training.label_names or ["labels"]
        super().__init__(
            model=task.model,
            args=settings.training,
            train_dataset=task.splits.get("train"),
            eval_dataset=task.splits.get("validation"),
            processing_class=task.processor,
            compute_loss_func=task.loss_function,
            callbacks=[_ScheduleFreeWeights()],
        )
        for printer in (PrinterCallback, ProgressCallback):
            self.remove_callback(printer)
        # `train` would find these mistakes too, but only after an overwritten run has been cleared away.
        if self.args.do_train:
            plan = self._resolve_plan()
            check_setup(self, plan.name, plan.hvp)
            self.get_train_dataloader()
            self.get_optimizer_cls_and_kwargs(self.args, self.model)
            stand_in = torch.optim.SGD([torch.zeros(1)], lr=plan.fields["learning_rate"])
            get_scheduler(self.args.lr_scheduler_type, stand_in, 1, 1000, self.args.lr_scheduler_kwargs)

    def get_train_dataloader(self) -> BatchLoader:
        return BatchLoader(self.train_dataset, self._task.collate, self.batch_limit(), self.args, self._workers)

    def batch_limit(self) -> BatchLimit:
        args = self.args
        share = self._train_batch_size / args.train_batch_size  # below 1 once auto_find_batch_size has shrunk it
        tokens = self._task.batch_tokens and int(self._task.batch_tokens * share)
        limit = BatchLimit(self._train_batch_size, tokens, args.dataloader_drop_last, self._task.smallest_batch)
        if self._batch_flag == "total_batch_tokens":
            return replace(limit, micro_batches=args.gradient_accumulation_steps)
        if self._batch_flag != "total_batch_size":
            return limit
        examples = int((self._run.total_batch_size or 0) * share)
        if examples < args.world_size * limit.fewest:
            raise UsageError(
                f"A batch of {examples} is too small for {args.world_size} devices. Raise --total_batch_size."
            )
        return replace(limit, examples=examples, micro_batches=args.gradient_accumulation_steps)

    def described(self) -> dict[str, str]:
        """For the opening lines: the devices, the whole batch, and the run's length."""
        args = self.args
        limit = self.batch_limit()
        accumulated = args.gradient_accumulation_steps
        parts = args.world_size * accumulated
        whole = (limit.tokens or limit.examples) * (parts if limit.micro_batches is None else 1)
        batch = f"{whole:,} examples a step" if limit.tokens is None else f"up to {whole:,} tokens a step"
        if parts > 1:
            batch += f", in {accumulated} × {math.ceil(whole / parts):,} on each device"
        length = f"{args.max_steps:,}"
        if not isinstance(self.train_dataset, IterableDataset):
            in_an_epoch = math.ceil(len(self.get_train_dataloader()) / accumulated)
            steps = args.max_steps if args.max_steps > 0 else math.ceil(args.num_train_epochs * in_an_epoch)
            length = f"{steps:,}, which is {round(steps / in_an_epoch, 2):g} epochs of {in_an_epoch:,}"
        return {"devices": _devices(args), "batch": batch, "steps": length}

    def train(self, *args: Any, **kwargs: Any) -> Any:
        # Accelerate's function takes only its own loaders, and an older Trainer has no method to override.
        with overridden(transformers.trainer, "skip_first_batches", BatchLoader.skip_once):
            return super().train(*args, **kwargs)

    def get_decay_parameter_names(self, model: nn.Module) -> list[str]:
        if self._run.decay_all_parameters:
            return [name for name, _ in model.named_parameters()]
        return list(super().get_decay_parameter_names(model))

    def create_scheduler(self, num_training_steps: int, optimizer: torch.optim.Optimizer | None = None) -> Any:
        if self._run.lr_milestones:
            warmup, factor = self.args.get_warmup_steps(num_training_steps), self._run.lr_milestone_factor
            milestones = [share * num_training_steps for share in self._run.lr_milestones]

            def multiplier(step: int) -> float:
                return step / warmup if step < warmup else factor ** sum(step >= mark for mark in milestones)

            self.lr_scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer or self.optimizer, multiplier)
        return super().create_scheduler(num_training_steps, optimizer)

    def save_model(self, output_dir: str | None = None, *args: Any, **kwargs: Any) -> None:
        model, pretrained = self._task.model, self._task.pretrained
        if self.args.should_save and pretrained is not None and adapter_config(model) is not None:
            (folder := Path(output_dir or self.args.output_dir)).mkdir(parents=True, exist_ok=True)
            save_beside_adapter(model, pretrained.base_config, folder)
        with whole_state_dict(self.accelerator):
            super().save_model(output_dir, *args, **kwargs)

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if self._task.batch_tokens is not None:  # Trainer derives it from a batch size that is not used
            logs.pop("train_samples_per_second", None)
        super().log(logs, *args, **kwargs)

    def settings_for_card(self) -> dict[str, str]:
        args = self.args
        limit = self.batch_limit()
        batch_flag = self._batch_flag or ("per_device_train_batch_size" if limit.tokens is None else "max_tokens")
        training = {
            **self._settings_for_card(),
            **{
                f"lora_{key.removeprefix('lora_')}": getattr(adapter_config(self._task.model), key, None)
                for key in _LORA
            },
            "steps": self.state.global_step,
            batch_flag: limit.tokens or limit.examples,
            **{name: getattr(getattr(args, name), "value", getattr(args, name)) for name in _ON_THE_CARD},
            **({"lr_milestones": self._run.lr_milestones} if self._run.lr_milestones else {}),
        }
        return {key: str(value) for key, value in training.items() if value is not None}

    def evaluate(self, *args: Any, **kwargs: Any) -> dict[str, float]:
        """The evaluations during training."""
        start = time.perf_counter()
        best_by_loss = (self.args.metric_for_best_model or "loss").endswith("loss")
        loss_only = best_by_loss and (self.args.prediction_loss_only or not self._task.scores_fully_while_training)
        with overridden(self._task.scorer, "progress", False):  # the run has its one bar
            scores = self._task.scorer(self._task.model, self.eval_dataset, loss_only)
        metrics = {key: value for key, value in scores.named("eval").items() if isinstance(value, float)}
        metrics["eval_runtime"] = time.perf_counter() - start
        self.log(metrics)
        self.control: Any = self.callback_handler.on_evaluate(self.args, self.state, self.control, metrics)
        return metrics


def _devices(args: TrainingArguments) -> str:
    line = f"{args.world_size} × {args.device.type}"
    if args.mixed_precision != "no":
        line += f", in {args.mixed_precision}"
    used = int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    visible = 0 if args.device.type == "cpu" else torch.accelerator.device_count()
    return f"{line}. Only {used} of this machine's {visible} are used" if visible > used else line
