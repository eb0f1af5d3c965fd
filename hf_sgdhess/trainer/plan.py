"""Decides, from the training arguments, what a run does: its optimizer, `hvp`, options and learning rate."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from transformers import TrainingArguments

from hf_sgdhess.errors import UsageError, did_you_mean
from hf_sgdhess.optim.corrected import CorrectedOptimizer
from hf_sgdhess.optim.validation import NOT_NEGATIVE, POSITIVE
from hf_sgdhess.trainer.registry import (
    AUTO,
    OPTIMIZERS,
    OPTION_NAMES,
    OptimizerOptions,
    field_defaults,
    has_own_field,
    optimizer_name,
    options_of,
)
from hf_sgdhess.utils.flags import Flags, key_values
from hf_sgdhess.utils.overriding import overridden


class RateSource(Enum):
    WRITTEN = "as written"
    DEFAULT = "the default"
    TRAINER = "this trainer's default"
    CHECKPOINT = "as in the checkpoint"
    OPTIMIZER = "as in the optimizer or scheduler that you built"


@dataclass(frozen=True)
class Plan:
    """What one call of `train()` does.

    Args:
        name: The optimizer's name. For one that was passed in and is not ours, that of its class.
        hvp: How the correction is computed. None for a first-order optimizer.
        rate_source: Where the learning rate, or the wish for "auto", comes from.
        is_auto: Whether the learning rate is chosen while training.
        stays_near_the_start: Whether the trainer learns from preferences or rewards. A low loss is then not the goal.
        options: The optimizer's options that the user set.
        fields: The other training arguments from which the optimizer is built, with numbers for those left unset.
        is_passed_in: Whether the trainer was given the optimizer, or its class.
    """

    name: str
    hvp: str | None
    rate_source: RateSource
    is_auto: bool = False
    stays_near_the_start: bool = False
    options: dict[str, Any] = field(default_factory=dict)
    fields: dict[str, Any] = field(default_factory=dict)
    is_passed_in: bool = False

    @property
    def insists_on_auto(self) -> bool:
        return self.is_auto and self.rate_source is RateSource.WRITTEN

    @property
    def writes_a_rate(self) -> bool:
        return not self.is_auto and self.rate_source is RateSource.WRITTEN

    def described(self, rate: float) -> str:
        """Return the plan as one line. `rate` is the optimizer's peak learning rate."""
        method = "" if self.hvp is None else f', hvp="{self.hvp}"'
        value = f'"{AUTO}"' if self.is_auto else f"{rate:g}"
        return f"Training with {self.name}{method} and learning_rate={value} ({self.rate_source.value})."


def plan_of(args: TrainingArguments) -> Plan:
    """Return the plan for the optimizer that the arguments name. An unset learning rate or beta is None in them."""
    name = optimizer_name(args.optim)
    info = OPTIMIZERS.get(name)
    auto = "never" if info is None else info.auto
    rate = read_learning_rate(args.learning_rate)  # a search gives its value the type of the old one, which may be text
    if rate == AUTO and auto == "never":
        takers = ", ".join(other for other in OPTIMIZERS if OPTIMIZERS[other].auto != "never")
        raise UsageError(f'learning_rate="auto" is for {takers}, not {name}. Set a learning rate.')
    stays_near_the_start = learns_from_preferences(args)
    source = RateSource.DEFAULT if rate is None else RateSource.WRITTEN
    if rate is None and auto == "default" and stays_near_the_start:
        source = RateSource.TRAINER
        _require_adam_form(args, name)
    options = _options_in(args, name)
    NOT_NEGATIVE.checked("head_learning_rate", options.get("head_learning_rate"))
    if "max_learning_rate" in options:
        POSITIVE.checked("max_learning_rate", options["max_learning_rate"])
    others = {key: getattr(args, key) for key in ("weight_decay", "adam_epsilon", "optim_args")}
    return Plan(
        name,
        hvp=None if info is None or info.hvp is None else options.get("hvp", info.hvp),
        rate_source=source,
        is_auto=rate == AUTO or (source is RateSource.DEFAULT and auto == "default"),
        stays_near_the_start=stays_near_the_start,
        options=options,
        fields=numbers_of(args) | others,
    )


def plan_for_passed_in(args: TrainingArguments, kind: Any, hvp: str | None) -> Plan:
    """Return the plan for the user's own optimizer. `kind` is its class or factory, and `hvp` is None if not given."""
    if args.learning_rate == AUTO:
        raise UsageError(
            'learning_rate="auto" does not apply to an optimizer that you pass in. Name it with optim= instead.'
        )
    name = getattr(kind, "__name__", str(kind))
    if isinstance(kind, type) and issubclass(kind, CorrectedOptimizer):
        name = kind.algorithm
        hvp = hvp or OPTIMIZERS[name].hvp
    else:
        hvp = None
    return Plan(
        name, hvp, RateSource.OPTIMIZER, options={"check_hvp": getattr(args, "check_hvp", None)}, is_passed_in=True
    )


def learns_from_preferences(args: TrainingArguments) -> bool:
    """Whether these are the arguments of one of trl's preference or RL trainers, which weigh a reference model."""
    classes = [kind for kind in type(args).__mro__ if kind.__module__.startswith("trl.")]
    return any(hasattr(kind, "beta") or hasattr(kind, "kl_coef") for kind in classes)


def _require_adam_form(args: TrainingArguments, name: str) -> None:
    if "adam_beta1" not in OPTIMIZERS[name].options:
        raise UsageError(
            f"The default learning rate of {type(args).__name__} is meant for Adam, and {name} would learn nothing "
            'with it. Set a learning rate, or write learning_rate="auto".'
        )


def read_learning_rate(value: Any) -> Any:
    """`HfArgumentParser` leaves a number as text, since the field may be text."""
    if not isinstance(value, str):
        return value
    try:
        return AUTO if value.strip().lower() == AUTO else float(value)
    except ValueError:
        raise UsageError(f'learning_rate must be a number or "auto", got {value!r}.') from None


def library_defaults(args: TrainingArguments, key: str) -> list[Any]:
    """Return the defaults that the classes of transformers and trl give this field, the nearest class's first."""
    libraries = [kind for kind in type(args).__mro__ if kind.__module__.startswith(("transformers.", "trl."))]
    return [vars(kind)[key] for kind in libraries if key in vars(kind)]


def default_numbers(args: TrainingArguments, name: str) -> dict[str, float]:
    """Return the learning rate and betas that stand for unset ones.

    A library chose its defaults for Adam, as trl did its low learning rate for GRPO. They hold where ours are Adam's.
    """
    adams = field_defaults("adamw")
    return {
        key: library_defaults(args, key)[0] if own == adams[key] else own for key, own in field_defaults(name).items()
    }


def numbers_of(args: TrainingArguments) -> dict[str, float]:
    """Return the learning rate and betas with which the optimizer is built. Under "auto" they give only ratios."""
    numbers = default_numbers(args, optimizer_name(args.optim))
    written = {key: getattr(args, key) for key in numbers} | {"learning_rate": read_learning_rate(args.learning_rate)}
    return numbers | {key: value for key, value in written.items() if value not in (None, AUTO)}


@contextmanager
def with_numbers(args: TrainingArguments) -> Iterator[None]:
    """Give other code a number for the learning rate and each beta, for the length of a block."""
    with ExitStack() as stack:
        for key, number in numbers_of(args).items():
            if getattr(args, key) != number:
                stack.enter_context(overridden(args, key, number))
        yield


@dataclass
class _WrittenOptions(OptimizerOptions):
    """What `optim_args` can set."""

    adam_beta1: float = 0
    adam_beta2: float = 0
    adam_epsilon: float = 0
    nesterov: bool = False


def _options_in(args: TrainingArguments, name: str) -> dict[str, Any]:
    """Return the options that the user set: the named fields, with `optim_args` on top."""
    valid = options_of(name)
    fields = {key: getattr(args, key, None) for key in OPTION_NAMES if not has_own_field(args, key)}
    foreign = [key for key, value in fields.items() if value is not None and key not in valid]
    if foreign and name in OPTIMIZERS and OPTIMIZERS[name].is_ours:
        raise UsageError(f"{name} has no option {foreign[0]}. Remove it; the options are: {', '.join(valid)}.")
    if foreign:  # only a warning, so that changing `optim` alone turns a run into its baseline
        warnings.warn(f"optim={name!r} does not use {', '.join(foreign)}.", stacklevel=1)
    written = _read_optim_args(args.optim_args, name) if name in OPTIMIZERS else {}  # transformers reads its own
    return {key: value for key, value in (fields | written).items() if value is not None and key in valid}


def _read_optim_args(text: str | None, name: str) -> dict[str, Any]:
    written = key_values(text, "optim_args")
    valid = options_of(name)
    for key in written:
        if key in ("weight_decay", "lr"):
            field_name = "learning_rate" if key == "lr" else key
            raise UsageError(f"Set {key} through the training argument {field_name}, not through optim_args.")
        if key not in valid:
            raise UsageError(
                f"optim_args: {name} does not take {key!r}.{did_you_mean(key, valid)} "
                f"Write name=value, with commas between, for any of: {', '.join(valid)}."
            )
    return Flags([_WrittenOptions]).checked(written, "optim_args")
