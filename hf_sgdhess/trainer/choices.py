"""The optimizers that `optim=` can name, their options and their default rates."""

import difflib
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from transformers.training_args import OptimizerNames

from hf_sgdhess.curvature import method_named
from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.adahessian import WholeBatchAdaHessian
from hf_sgdhess.optim.adamhess import AdamHess
from hf_sgdhess.optim.adaptive import AdaptiveSGDHess
from hf_sgdhess.optim.base import CorrectedOptimizer
from hf_sgdhess.optim.normalized import NormalizedSGDHess
from hf_sgdhess.optim.sgdhess import SGDHess

DEFAULT_OPTIMIZER = "sgdhess"
STOCK_LEARNING_RATE = 5e-5


@dataclass(frozen=True)
class Choice:
    optimizer: type[torch.optim.Optimizer]
    learning_rate: float
    options: tuple[str, ...]
    fixed: dict[str, Any] = field(default_factory=dict)


_CORRECTED = ("momentum", "correction", "hvp", "fast_rules", "check_hvp")
_ADAM = ("adam_beta1", "adam_beta2", "adam_epsilon")
CHOICES = {
    "sgdhess": Choice(SGDHess, 0.01, (*_CORRECTED, "dampening", "max_momentum_norm")),
    "sgdhess_normalized": Choice(NormalizedSGDHess, 0.02, _CORRECTED),
    "sgdhess_adaptive": Choice(AdaptiveSGDHess, 0.1, (*_CORRECTED, "offset", "alpha_scale", "max_momentum_norm")),
    "adamhess": Choice(AdamHess, STOCK_LEARNING_RATE, (*_CORRECTED, *_ADAM)),
    "sgd": Choice(torch.optim.SGD, 0.01, ("momentum", "dampening", "nesterov")),
    "nesterov": Choice(torch.optim.SGD, 0.01, ("momentum",), {"momentum": 0.9, "nesterov": True}),
    "adam": Choice(torch.optim.Adam, STOCK_LEARNING_RATE, _ADAM),
    "adamw": Choice(torch.optim.AdamW, STOCK_LEARNING_RATE, _ADAM),
    "nadam": Choice(torch.optim.NAdam, STOCK_LEARNING_RATE, _ADAM, {"decoupled_weight_decay": True}),
    "adahessian": Choice(
        WholeBatchAdaHessian, 0.01, ("adam_beta1", "adam_beta2", "adahessian_epsilon", "fast_rules", "check_hvp")
    ),
}
_STOCK_NAMES = [name.value for name in OptimizerNames]


def _boolean(text: str) -> bool:
    if text.lower() not in ("true", "false", "1", "0", "yes", "no"):
        raise ValueError(text)
    return text.lower() in ("true", "1", "yes")


# The fields of our argument classes, with the value that stands for "not set".
UNSET: dict[str, Any] = {
    **dict.fromkeys(("momentum", "dampening", "correction", "max_momentum_norm", "offset", "alpha_scale")),
    **{"adahessian_epsilon": None, "hvp": "exact", "fast_rules": True, "check_hvp": False},
}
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
    return name in CHOICES and issubclass(CHOICES[name].optimizer, CorrectedOptimizer)


def options_of(name: str) -> tuple[str, ...]:
    return CHOICES[name].options if name in CHOICES else ()


def default_learning_rate(name: str) -> float:
    return CHOICES[name].learning_rate if name in CHOICES else STOCK_LEARNING_RATE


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
        if is_second_order(name) and name != "adahessian":
            raise UsageError(f"{name} has no option {foreign[0]}. Remove it; the options are: {', '.join(valid)}.")
        # A baseline stays one flag away from a run that sets our options.
        warnings.warn(f"optim={name!r} does not use {', '.join(foreign)}.", stacklevel=2)
    return {key: value for key, value in options.items() if key not in foreign}


def optimizer_class_and_options(args: Any) -> tuple[type[torch.optim.Optimizer], dict[str, Any]]:
    name = optimizer_name(args.optim)
    choice = CHOICES[name]
    options = {"lr": args.learning_rate, **choice.fixed, **chosen_options(args)}
    options.pop("check_hvp", None)
    if "adam_beta1" in choice.options:
        first = options.pop("adam_beta1", args.adam_beta1)
        options["betas"] = (options.pop("momentum", first), options.pop("adam_beta2", args.adam_beta2))
    if "adam_epsilon" in choice.options:
        options["eps"] = options.pop("adam_epsilon", args.adam_epsilon)
    if "adahessian_epsilon" in options:
        options["eps"] = options.pop("adahessian_epsilon")
    if name == "adahessian":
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
