"""From the training arguments to an optimizer's class and options."""

import difflib
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch
from transformers.training_args import OptimizerNames

from hf_sgdhess.curvature import method_named
from hf_sgdhess.errors import UsageError
from hf_sgdhess.trainer.options import UNSET
from hf_sgdhess.trainer.table import ADAM_RATE, CHOICES

_STOCK_NAMES = [name.value for name in OptimizerNames]


def _boolean(text: str) -> bool:
    if text.lower() not in ("true", "false", "1", "0", "yes", "no"):
        raise ValueError(text)
    return text.lower() in ("true", "1", "yes")


_READERS: dict[str, Callable[[str], Any]] = {
    "hvp": str,
    **dict.fromkeys(("fast_rules", "check_hvp", "nesterov"), _boolean),
}


def optimizer_name(optim: Any) -> str:
    name = str(getattr(optim, "value", optim))
    if name not in CHOICES and name not in _STOCK_NAMES:
        raise UsageError(
            f"Unknown optimizer {name!r}.{did_you_mean(name, [*CHOICES, *_STOCK_NAMES])} "
            f"Choose from: {', '.join(CHOICES)}; or from transformers' own: {', '.join(_STOCK_NAMES)}."
        )
    return name


def did_you_mean(word: str, valid: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(valid), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def is_second_order(name: str) -> bool:
    return name in CHOICES and CHOICES[name].is_second_order


def options_of(name: str) -> tuple[str, ...]:
    return CHOICES[name].options if name in CHOICES else ()


def default_learning_rate(name: str) -> float:
    return CHOICES[name].learning_rate if name in CHOICES else ADAM_RATE


def chosen_options(args: Any) -> dict[str, Any]:
    """The options that the user set for `args.optim`: the named fields, with `optim_args` on top."""
    name = optimizer_name(args.optim)
    valid = options_of(name)
    named = {key: getattr(args, key) for key, unset in UNSET.items() if getattr(args, key, unset) != unset}
    # transformers reads the optim_args of its own optimizers.
    written = _read_optim_args(args.optim_args, name) if name in CHOICES else {}
    options = {**named, **written}
    method_named(options.get("hvp", "exact"))
    if foreign := [key for key in named if key not in valid]:
        if name in CHOICES and CHOICES[name].is_ours:
            raise UsageError(f"{name} has no option {foreign[0]}. Remove it; the options are: {', '.join(valid)}.")
        # A baseline stays one flag away from a run that sets our options.
        warnings.warn(f"optim={name!r} does not use {', '.join(foreign)}.", stacklevel=2)
    return {key: value for key, value in options.items() if key not in foreign}


def optimizer_class_and_options(args: Any) -> tuple[type[torch.optim.Optimizer], dict[str, Any]]:
    choice = CHOICES[optimizer_name(args.optim)]
    options = {"lr": args.learning_rate, **choice.preset, **choice.fixed, **chosen_options(args)}
    options.pop("check_hvp", None)
    if "adam_beta1" in choice.options:
        first = options.pop("adam_beta1", args.adam_beta1)
        options["betas"] = (options.pop("momentum", first), options.pop("adam_beta2", args.adam_beta2))
    if "adam_epsilon" in choice.options:
        options["eps"] = options.pop("adam_epsilon", args.adam_epsilon)
    if "adahessian_epsilon" in options:
        options["eps"] = options.pop("adahessian_epsilon")
    if "seed" in choice.defaults:
        options["seed"] = args.seed
    return choice.optimizer, options


def validate_choice(args: Any) -> None:
    """Fail on a bad option now, not after the data is prepared."""
    if optimizer_name(args.optim) not in CHOICES:
        chosen_options(args)
        return
    optimizer, options = optimizer_class_and_options(args)
    try:
        optimizer([torch.zeros(1)], weight_decay=args.weight_decay, **options)  # type: ignore[call-arg]
    except UsageError:
        raise
    except (ValueError, TypeError) as error:
        raise UsageError(f"optim={optimizer_name(args.optim)!r}: {error}") from error


def _read_optim_args(text: str | None, name: str) -> dict[str, Any]:
    valid = CHOICES[name].options
    options: dict[str, Any] = {}
    for entry in filter(str.strip, (text or "").split(",")):
        key, equals, value = (part.strip() for part in entry.partition("="))
        if key in ("weight_decay", "lr"):
            field_name = "learning_rate" if key == "lr" else key
            raise UsageError(f"Set {key} through the training argument {field_name}, not through optim_args.")
        if key not in valid or not equals:
            raise UsageError(
                f"optim_args: {name} does not take {entry.strip()!r}.{did_you_mean(key, valid) * (key not in valid)} "
                f"Write name=value, with commas between, for any of: {', '.join(valid)}."
            )
        if value.lower() in ("none", "null") and key in ("correction", "max_momentum_norm", "alpha_scale"):
            options[key] = None
            continue
        try:
            options[key] = _READERS.get(key, float)(value)
        except ValueError:
            kind = "true or false" if key in _READERS else "a number"
            raise UsageError(f"optim_args: {key} must be {kind}, got {value!r}.") from None
    return options
