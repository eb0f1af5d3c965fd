"""`learning_rate="auto"` in a trainer, and the check of a learning rate that the user wrote."""

import math
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from statistics import median
from typing import Any

from accelerate import Accelerator
from torch import Tensor, nn
from torch.optim import Optimizer
from transformers import TrainerState, TrainingArguments

from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.auto import KEY, AutoLearningRate, LossWithoutFloor, RateCheck
from hf_sgdhess.optim.step_effects import Measurement
from hf_sgdhess.trainer.plan import Plan, RateSource
from hf_sgdhess.trainer.registry import OPTIMIZERS
from hf_sgdhess.utils.overriding import overridden

_CHECKED_STEPS = 12
_FAR_OFF = 5


def for_groups_of(optimizer: Optimizer, plan: Plan) -> Plan:
    """A subclass that builds its groups with numbers of its own has set the learning rate, unless "auto" is written."""
    rates = {group.get("initial_lr", group["lr"]) for group in optimizer.param_groups if not group.get("fixed_lr")}
    if plan.is_passed_in or plan.insists_on_auto or rates == {plan.fields["learning_rate"]}:
        return plan
    return replace(plan, is_auto=False, rate_source=RateSource.OPTIMIZER)


class LearningRate:
    """In each step, call `add_loss` for every micro-batch, then `measure`, and step inside `applying`."""

    _plan: Plan

    def __init__(self) -> None:
        self._auto: AutoLearningRate | None = None
        self._loss: Tensor | None = None
        self._clipped_by: Tensor | None = None
        self._measurement: Measurement | None = None

    def watching(self, accelerator: Accelerator, optimizer: Optimizer) -> AbstractContextManager[None]:
        """Return a block in which clipping is noted. Call it before a checkpoint replaces the optimizer's groups."""
        self._accelerator = accelerator
        self._fixed = [group.get("fixed_lr", False) for group in optimizer.param_groups]
        clip = accelerator.clip_grad_norm_

        def clip_and_note(parameters: Any, max_norm: float, *args: Any, **kwargs: Any) -> Any:
            norm = clip(parameters, max_norm, *args, **kwargs)
            self._clipped_by = None if self._auto is None or norm is None else norm / max_norm
            return norm

        return overridden(accelerator, "clip_grad_norm_", clip_and_note)

    def begin(self, plan: Plan, optimizer: Optimizer, model: nn.Module, state: TrainerState, resumes: bool) -> Plan:
        """Return the plan as it holds once a checkpoint has been loaded."""
        groups = optimizer.param_groups
        continues = resumes and state.global_step > 0
        if continues and (plan.is_auto or plan.rate_source is RateSource.DEFAULT):
            was_auto = KEY in groups[0] and plan.obstacle is None
            if not (was_auto and plan.insists_on_auto):
                plan = replace(plan, is_auto=was_auto, rate_source=RateSource.CHECKPOINT)
        if not (continues and plan.is_auto):
            groups[0].pop(KEY, None)
        for group, is_fixed in zip(groups, self._fixed, strict=False):
            if "is_head" in group:
                group["fixed_lr"] = is_fixed
        self._plan = plan
        self._optimizer = optimizer
        self._loss = self._auto = None
        if plan.is_auto or (not resumes and _can_be_checked(plan, optimizer)):
            kind = AutoLearningRate if plan.is_auto else RateCheck
            self._auto = kind(optimizer, state.max_steps, lora_width=_lora_width(model))
        return plan

    def add_loss(self, loss: Tensor) -> None:
        """Add a micro-batch's weighted loss."""
        if self._auto is not None:
            self._loss = loss.detach() if self._loss is None else self._loss + loss.detach()

    def measure(self) -> Tensor | None:
        """Measure the step's gradient. Return the numbers that `applying` needs, which are still on the device."""
        if self._auto is not None and self._loss is None:
            self._give_up("this trainer's training_step never reaches SGDHessMixin's")
        elif self._auto is not None and self._loss is not None:
            if self._clipped_by is None:  # or else clipping has done so
                self._accelerator.unscale_gradients()
            self._measurement = self._auto.measure(self._loss, 1.0 if self._clipped_by is None else self._clipped_by)
        self._loss = self._clipped_by = None
        return None if self._measurement is None else self._measurement.numbers

    @contextmanager
    def applying(self, numbers: Tensor | None, args: TrainingArguments, step: int) -> Iterator[None]:
        """In this block the optimizer's groups have the chosen learning rates."""
        if self._measurement is not None and numbers is not None:
            self._measurement = self._measurement._replace(numbers=numbers)
        with ExitStack() as stack:
            try:
                if isinstance(self._auto, RateCheck):
                    self._check(self._auto, args, step)
                elif self._auto is not None and self._measurement is not None:
                    stack.enter_context(self._auto.applying(self._measurement))
            except LossWithoutFloor:
                self._give_up(f"the loss of step {step} is negative, so it has no floor at zero")
            self._measurement = None
            yield

    def _check(self, check: RateCheck, args: TrainingArguments, step: int) -> None:
        plausible = None if self._measurement is None else check.plausible_range(self._measurement)
        if step < _CHECKED_STEPS:
            return
        self._auto = None
        if plausible is not None and args.process_index == 0:
            _warn_if_far_off(self._plan, *plausible)

    def _give_up(self, reason: str) -> None:
        if self._plan.insists_on_auto:
            raise UsageError(f'learning_rate="auto" cannot be used, since {reason}. Set a learning rate.')
        if self._plan.is_auto:
            rate = self._plan.fields["learning_rate"]
            warnings.warn(f"Training goes on with learning_rate={rate:g}, since {reason}.", stacklevel=2)
        self._auto = None
        self._optimizer.param_groups[0].pop(KEY, None)

    def add_to(self, logs: dict[str, float]) -> None:
        """Show the learning rates that the last step used, and at the end those that were chosen."""
        if self._auto is not None and "learning_rate" in logs:
            logs.update(self._auto.last_rates)
        if self._auto is not None and "train_loss" in logs:
            logs.update({f"peak_{name}": rate for name, rate in self._auto.chosen.items()})

    def for_card(self) -> dict[str, str]:
        chosen = {} if self._auto is None else self._auto.chosen
        return {name: f"auto, which chose a mean peak of {rate:.2g}" for name, rate in chosen.items()}


def _can_be_checked(plan: Plan, optimizer: Optimizer) -> bool:
    """Whether the user wrote a learning rate where "auto" would have been the default."""
    if not plan.writes_a_rate or not plan.fields["learning_rate"] or plan.obstacle is not None:
        return False
    info = OPTIMIZERS.get(plan.name)
    return info is not None and info.auto == "default" and isinstance(optimizer, info.optimizer)


def _lora_width(model: nn.Module) -> float | None:
    trained = [(name, param) for name, param in model.named_parameters() if param.requires_grad]
    widths = [math.prod(getattr(param, "ds_shape", param.shape)[1:]) for name, param in trained if ".lora_A." in name]
    return median(widths) if widths else None


def _warn_if_far_off(plan: Plan, low: float, high: float) -> None:
    rate = plan.fields["learning_rate"]
    if not low / _FAR_OFF <= rate <= high * _FAR_OFF:
        verdict, estimate = ("low", low) if rate < low else ("high", high)
        warnings.warn(
            f"For {plan.name} on this model, your learning rate of {rate:g} looks far too {verdict}: "
            f"the first steps point to about {estimate:.1g}. Your value is used. To let the optimizer choose, delete "
            f"learning_rate={rate:g} from your arguments.",
            stacklevel=2,
        )
