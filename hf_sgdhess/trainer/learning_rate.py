"""`learning_rate="auto"` in a trainer: when a run has it, and its part in each step."""

from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

from accelerate import Accelerator
from torch import Tensor
from torch.optim import Optimizer

from hf_sgdhess.optim.auto.chooser import BODY, HEAD, KEY, AutoLearningRate
from hf_sgdhess.optim.auto.slopes import Measurement
from hf_sgdhess.optim.integrations import unwrap_optimizer
from hf_sgdhess.optim.peaks import peaks_of, scale_peak
from hf_sgdhess.trainer.changed_settings import as_built
from hf_sgdhess.trainer.plan import Plan, RateSource
from hf_sgdhess.trainer.rate_check import WATCHED_RUN, RateCheck
from hf_sgdhess.trainer.registry import OPTIMIZERS
from hf_sgdhess.trainer.wrappers import unwrapped_model
from hf_sgdhess.utils.overriding import overridden


def for_groups_of(optimizer: Optimizer, scheduler: Any, plan: Plan) -> Plan:
    """Return the plan, without "auto" if a subclass gave its groups or its scheduler only numbers of its own.

    While one group has the number of the arguments, the others keep their ratios to it. So they do under a written
    "auto".
    """
    if plan.is_passed_in or plan.insists_on_auto or KEY in optimizer.param_groups[0]:
        return plan
    if plan.fields["learning_rate"] in peaks_of(optimizer, scheduler):
        return plan
    return replace(plan, is_auto=False, rate_source=RateSource.OPTIMIZER)


def on_resuming(plan: Plan, was_auto: bool, has_optimizer: bool) -> Plan:
    """Return the plan of a run that goes on from a checkpoint. An unset learning rate is then the checkpoint's."""
    if plan.rate_source not in (RateSource.DEFAULT, RateSource.TRAINER) or not (was_auto or has_optimizer):
        return plan
    return replace(plan, is_auto=was_auto, rate_source=RateSource.CHECKPOINT)


class LearningRate:
    """In each step, call `measure` and `note` before the optimizer's step, and `update` after it."""

    def __init__(self) -> None:
        self._auto: AutoLearningRate | None = None
        self._clipped_by: Tensor | None = None
        self._measurement: Measurement | None = None
        self._used: dict[str, float] = {}

    def watching(self, accelerator: Accelerator, optimizer: Optimizer) -> AbstractContextManager[None]:
        """Return a block in which clipping is noted. Call it before a checkpoint replaces the optimizer's groups."""
        self._fixed = [group.get("fixed_lr", False) for group in optimizer.param_groups]
        clip = accelerator.clip_grad_norm_

        def clip_and_note(parameters: Any, max_norm: float, *args: Any, **kwargs: Any) -> Any:
            norm = clip(parameters, max_norm, *args, **kwargs)
            self._clipped_by = None if self._auto is None or norm is None else norm / max_norm
            return norm

        return overridden(accelerator, "clip_grad_norm_", clip_and_note)

    def restore_marks(self, optimizer: Optimizer) -> None:
        """Whether the head's learning rate is fixed is this run's to say, not the checkpoint's."""
        for group, is_fixed in zip(optimizer.param_groups, self._fixed, strict=False):
            if "is_head" in group:
                group["fixed_lr"] = is_fixed

    def begin(self, trainer: Any, plan: Plan, steps_per_epoch: int) -> None:
        """Call it once a checkpoint has been loaded. Every rank must do so."""
        self._trainer = trainer
        self._plan = plan
        self._auto = self._measurement = None
        self._used = {}
        optimizer = unwrap_optimizer(trainer.optimizer)
        scheduler = trainer.lr_scheduler
        done = trainer.state.global_step
        if not (done and plan.is_auto) and not plan.is_passed_in:
            _forget_choice(optimizer, scheduler, plan)
        given: dict[str, Any] = {"scheduler": scheduler, "model": unwrapped_model(trainer)}
        if plan.is_auto:
            given["epochs"] = trainer.state.max_steps / max(1, steps_per_epoch)
            given["stays_near"] = plan.stays_near_the_start
            given["max_learning_rate"] = plan.options.get("max_learning_rate")
            self._auto = AutoLearningRate(optimizer, max(1, trainer.state.max_steps - done), **given)
        elif not done and _can_be_checked(plan, optimizer):
            self._auto = RateCheck(optimizer, WATCHED_RUN, **given)

    def measure(self) -> Tensor | None:
        """Measure the step's gradient. Return the numbers that `note` needs, which are still on the device."""
        clipped_by = self._clipped_by
        self._clipped_by = self._measurement = None
        if self._auto is None or not self._auto.progress.is_choosing:
            return None
        if clipped_by is None:  # or else clipping has done so
            self._trainer.accelerator.unscale_gradients()
        self._measurement = self._auto.measure(1.0 if clipped_by is None else clipped_by)
        return None if self._measurement is None else self._measurement.numbers

    def note(self, numbers: Tensor | None, optimizer: Optimizer) -> None:
        """Take the measured numbers, now on the host, and note the learning rates of this step."""
        if self._measurement is not None and numbers is not None:
            self._measurement = self._measurement._replace(numbers=numbers)
        if self._plan.is_auto:
            groups = reversed(optimizer.param_groups)  # so that the first of each part stays
            self._used = {HEAD if group.get("is_head") else BODY: float(group["lr"]) for group in groups}

    def update(self, was_skipped: bool) -> None:
        if self._auto is None or self._measurement is None or was_skipped:
            return
        self._auto.update(self._measurement)
        self._measurement = None
        if self._auto.progress.is_choosing or not self._trainer.is_world_process_zero():
            return
        if isinstance(self._auto, RateCheck):
            self._auto.warn_if_too_low(self._plan.name, self._plan.fields["learning_rate"])
        elif self._trainer.args.log_level not in ("error", "critical"):
            peaks = " and ".join(f"{name}={text}" for name, text in self._choices().items())
            print(f"From step {self._trainer.state.global_step + 2} on, the peak stays at {peaks}.", flush=True)

    def add_to(self, logs: dict[str, float]) -> None:
        """Show the learning rates that the last step used, and at the end the peaks."""
        if "learning_rate" in logs:
            logs.update(self._used)
        if self._auto is not None and self._plan.is_auto and "train_loss" in logs:
            logs.update({f"peak_{name}": rate for name, rate in self._auto.chosen.items()})

    def for_card(self) -> dict[str, str]:
        return {name: f"auto, which chose a peak of {text}" for name, text in self._choices().items()}

    def _choices(self) -> dict[str, str]:
        parts = self._auto.progress.parts if self._auto is not None and self._plan.is_auto else {}
        return {name: f"{part.choice.peak:.2g} (set by {part.choice.bound})" for name, part in parts.items()}


def _forget_choice(optimizer: Optimizer, scheduler: Any, plan: Plan) -> None:
    """Drop what an earlier run chose. A written learning rate then takes the place of its peaks."""
    if optimizer.param_groups[0].pop(KEY, None) is None or plan.is_auto:
        return
    for index, (built, peak) in enumerate(zip(as_built(optimizer), peaks_of(optimizer, scheduler), strict=False)):
        if peak:
            scale_peak(optimizer, index, scheduler, built["lr"] / peak)


def _can_be_checked(plan: Plan, optimizer: Optimizer) -> bool:
    """Whether the user wrote a learning rate where "auto" would have been the default."""
    if not plan.writes_a_rate or not plan.fields["learning_rate"] or plan.stays_near_the_start:
        return False
    info = OPTIMIZERS.get(plan.name)
    return info is not None and info.auto == "default" and isinstance(optimizer, info.optimizer)
