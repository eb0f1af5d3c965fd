"""`learning_rate="auto"` in a trainer, and the check of a learning rate that the user wrote."""

import logging
import math
import warnings
from contextlib import ExitStack
from statistics import median
from typing import Any

from torch import Tensor, nn
from transformers import Trainer, TrainerCallback, TrainerState, TrainingArguments

from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.auto import KEY, AutoLearningRate, LossWithoutFloor, RateCheck
from hf_sgdhess.optim.integrations import unwrap_optimizer
from hf_sgdhess.optim.step_effects import Measurement
from hf_sgdhess.trainer.arguments import is_unset
from hf_sgdhess.trainer.optimizer_factory import optimizer_name
from hf_sgdhess.trainer.registry import AUTO, OPTIMIZERS
from hf_sgdhess.utils.overriding import overridden

logger = logging.getLogger(__name__)

_CHECKED_STEPS, _FAR_OFF = 12, 5


def wants_auto(args: TrainingArguments) -> bool:
    """Whether the arguments ask for "auto", in writing or by default. Raises if they wrote it where it cannot work."""
    info, is_written = OPTIMIZERS.get(optimizer_name(args.optim)), args.learning_rate == AUTO
    if not is_written and not (info is not None and info.auto == "default" and is_unset(args, "learning_rate")):
        return False
    if (obstacle := obstacle_to_auto(args)) and is_written:
        raise UsageError(f'learning_rate="auto" cannot be used, since {obstacle}.')
    return not obstacle


def applies_to(optimizer: Any, args: TrainingArguments) -> bool:
    """A subclass that builds its groups with numbers of its own has set the learning rate, unless "auto" is written."""
    return args.learning_rate == AUTO or _rates_of(optimizer) == {args.learning_rate}


def _rates_of(optimizer: Any) -> set[float]:
    return {group.get("initial_lr", group["lr"]) for group in optimizer.param_groups if not group.get("fixed_lr")}


def obstacle_to_auto(args: TrainingArguments) -> str | None:
    """Return why the learning rate cannot be chosen with these arguments, and what to do about it."""
    if hasattr(args, "num_generations"):  # trl's GRPO and RLOO
        return "a policy gradient's loss has no floor at zero. Set a learning rate"
    if absolute := {"min_lr", "lr_end", "max_lr"} & set(args.lr_scheduler_kwargs or ()):
        return f"the schedule's {absolute.pop()} is a fixed number. Remove it, or set a learning rate"
    return None


class LearningRate(TrainerCallback):
    """Measures each step before `NonFiniteGuard` waits for the device. `Applying` must come after the guard."""

    def __init__(self) -> None:
        self.in_step = ExitStack()  # the trainer closes it too, in case a callback raises
        self._kind: type[AutoLearningRate] | None = None
        self._rule: AutoLearningRate | None = None
        self._loss: Tensor | None = None
        self._clipped_by: Tensor | None = None
        self._measurement: Measurement | None = None

    def prepare(self, trainer: Trainer, run: ExitStack, is_auto: bool, resumes: bool) -> None:
        """Call it once the optimizer exists, before a checkpoint replaces its groups."""
        optimizer, args, self._accelerator = unwrap_optimizer(trainer.optimizer), trainer.args, trainer.accelerator
        info = OPTIMIZERS.get(optimizer_name(args.optim))
        is_ours = info is not None and info.auto == "default" and isinstance(optimizer, info.optimizer)
        is_written = not is_unset(args, "learning_rate") and _rates_of(optimizer) == {args.learning_rate} != {0}
        is_checked = is_ours and is_written and not resumes and not obstacle_to_auto(args)
        self._kind = AutoLearningRate if is_auto else RateCheck if is_checked else None
        self._resumes, self._fixed = resumes, [group.get("fixed_lr", False) for group in optimizer.param_groups]
        clip = trainer.accelerator.clip_grad_norm_

        def clip_and_note(parameters: Any, max_norm: float, *args: Any, **kwargs: Any) -> Any:
            norm = clip(parameters, max_norm, *args, **kwargs)
            self._clipped_by = None if self._rule is None or norm is None else norm / max_norm
            return norm

        run.enter_context(overridden(trainer.accelerator, "clip_grad_norm_", clip_and_note))

    def on_train_begin(self, args: Any, state: TrainerState, *_: Any, model: Any, optimizer: Any, **__: Any) -> None:
        groups, kind, self._loss = optimizer.param_groups, self._kind, None
        continues = kind is AutoLearningRate and self._resumes and state.global_step > 0
        if continues and KEY not in groups[0]:
            kind = None
            logger.warning("The checkpoint has a fixed learning rate, and continues with it.")
        if not continues:
            groups[0].pop(KEY, None)
        for group, is_fixed in zip(groups, self._fixed, strict=False):
            if "is_head" in group:
                group["fixed_lr"] = is_fixed
        self._rule = None if kind is None else kind(optimizer, state.max_steps, lora_width=_lora_width(model))

    def add_loss(self, loss: Tensor) -> None:
        """Add a micro-batch's weighted loss."""
        if self._rule is not None:
            self._loss = loss.detach() if self._loss is None else self._loss + loss.detach()

    def on_pre_optimizer_step(self, args: Any, *_: Any, optimizer: Any, **__: Any) -> None:
        loss, clipped_by, self._loss, self._clipped_by = self._loss, self._clipped_by, None, None
        if self._rule is not None and loss is None:
            self._give_up(args, optimizer, "this trainer's training_step never reaches SGDHessMixin's")
        elif self._rule is not None and loss is not None:
            if clipped_by is None:  # or else clipping has done so
                self._accelerator.unscale_gradients()
            self._measurement = self._rule.measure(loss, 1.0 if clipped_by is None else clipped_by)

    def apply(self, args: Any, state: TrainerState, optimizer: Any) -> None:
        measurement, self._measurement, step = self._measurement, None, state.global_step + 1
        if self._rule is None or measurement is None:
            return
        try:
            if not isinstance(self._rule, RateCheck):
                self.in_step.enter_context(self._rule.applying(measurement))
            elif (plausible := self._rule.plausible_range(measurement)) and step == _CHECKED_STEPS:
                _warn_if_far_off(args, *plausible)
        except LossWithoutFloor:
            self._give_up(args, optimizer, f"the loss of step {step} is negative, so it has no floor at zero")
        if isinstance(self._rule, RateCheck) and step >= _CHECKED_STEPS:
            self._rule = None

    def on_optimizer_step(self, *_: Any, **__: Any) -> None:
        self.in_step.close()

    def _give_up(self, args: Any, optimizer: Any, reason: str) -> None:
        if args.learning_rate == AUTO:
            raise UsageError(f'learning_rate="auto" cannot be used, since {reason}. Set a learning rate.')
        if not isinstance(self._rule, RateCheck):
            warnings.warn(f"Training goes on with learning_rate={args.learning_rate:g}, since {reason}.", stacklevel=2)
        self._rule = None
        optimizer.param_groups[0].pop(KEY, None)

    def add_to(self, logs: dict[str, float]) -> None:
        """Show the learning rates that the last step used, and at the end those that were chosen."""
        if self._rule is not None and "learning_rate" in logs:
            logs.update(self._rule.last_rates)
        if self._rule is not None and "train_loss" in logs:
            logs.update({f"peak_{name}": rate for name, rate in self._rule.chosen.items()})

    def for_card(self) -> dict[str, str]:
        chosen = {} if self._rule is None else self._rule.chosen
        return {name: f"auto, which chose a mean peak of {rate:.2g}" for name, rate in chosen.items()}


class Applying(TrainerCallback):
    def __init__(self, learning_rate: LearningRate) -> None:
        self._learning_rate = learning_rate

    def on_pre_optimizer_step(self, args: Any, state: TrainerState, *_: Any, optimizer: Any, **__: Any) -> None:
        self._learning_rate.apply(args, state, optimizer)


def _lora_width(model: nn.Module) -> float | None:
    trained = [(name, param) for name, param in model.named_parameters() if param.requires_grad]
    widths = [math.prod(getattr(param, "ds_shape", param.shape)[1:]) for name, param in trained if ".lora_A." in name]
    return median(widths) if widths else None


def _warn_if_far_off(args: TrainingArguments, low: float, high: float) -> None:
    rate = args.learning_rate
    if args.process_index == 0 and not low / _FAR_OFF <= rate <= high * _FAR_OFF:
        verdict, estimate = ("low", low) if rate < low else ("high", high)
        warnings.warn(
            f"For {optimizer_name(args.optim)} on this model, your learning rate of {rate:g} looks far too {verdict}: "
            f"the first steps point to about {estimate:.1g}. Your value is used. To let the optimizer choose, delete "
            f"learning_rate={rate:g} from your arguments.",
            stacklevel=2,
        )
