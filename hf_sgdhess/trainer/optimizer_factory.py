"""Turns the training arguments into an optimizer's class and options."""

import copy
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import nn
from transformers import Trainer, TrainingArguments
from transformers.training_args import OptimizerNames

from hf_sgdhess.arithmetic.weights import is_rounded
from hf_sgdhess.errors import UsageError, did_you_mean
from hf_sgdhess.optim.float32_steps import Float32Steps
from hf_sgdhess.optim.validation import NOT_NEGATIVE
from hf_sgdhess.trainer.registry import AUTO, OPTIMIZERS, OPTION_NAMES, OptimizerOptions, is_borrowed
from hf_sgdhess.utils.flags import Flags, key_values

OptimizerSpec = tuple[Any, dict[str, Any]]
_STOCK_NAMES = [name.value for name in OptimizerNames]


@dataclass
class _WrittenOptions(OptimizerOptions):
    """What `optim_args` can set."""

    adam_beta1: float = 0
    adam_beta2: float = 0
    adam_epsilon: float = 0
    nesterov: bool = False


def optimizer_name(optim: Any) -> str:
    name = str(getattr(optim, "value", optim))
    if name not in OPTIMIZERS and name not in _STOCK_NAMES:
        raise UsageError(
            f"Unknown optimizer {name!r}.{did_you_mean(name, [*OPTIMIZERS, *_STOCK_NAMES])} "
            f"Choose from: {', '.join(OPTIMIZERS)}; or from transformers' own: {', '.join(_STOCK_NAMES)}."
        )
    return name


def is_second_order(name: str) -> bool:
    return name in OPTIMIZERS and OPTIMIZERS[name].is_second_order


def options_of(name: str) -> tuple[str, ...]:
    return OPTIMIZERS[name].options if name in OPTIMIZERS else ("head_learning_rate",)


def default_learning_rate(name: str) -> float:
    """Return the fixed default as a new object, so that arguments which are given it count it as written."""
    return float(repr(field_defaults(name)["learning_rate"]))


def nominal_learning_rate(args: Any) -> float:
    """The learning rate with which the optimizer and its schedule are built."""
    return default_learning_rate(optimizer_name(args.optim)) if args.learning_rate == AUTO else args.learning_rate


def field_defaults(name: str) -> dict[str, Any]:
    return OPTIMIZERS.get(name, OPTIMIZERS["adamw"]).field_defaults


def differing_defaults(first: str, second: str) -> list[str]:
    """Return the fields whose defaults differ between two optimizers."""
    ours, theirs = (
        {**field_defaults(name), "momentum": _usual_momentum(name), "hvp": default_hvp(name)}
        for name in (first, second)
    )
    return [key for key in ours if ours[key] != theirs[key]]


def default_hvp(name: str) -> str:
    return str(OPTIMIZERS.get(name, OPTIMIZERS["adamw"]).defaults.get("hvp", "exact"))


def _usual_momentum(name: str) -> float:
    return (name in OPTIMIZERS and OPTIMIZERS[name].defaults.get("momentum")) or field_defaults(name)["adam_beta1"]


def is_filled_in(args: Any, name: str) -> bool:
    """Whether the field holds a default of ours. A number that the user wrote is another object, even if equal."""
    defaults = [info.field_defaults[name] for info in OPTIMIZERS.values() if name in info.field_defaults]
    return any(getattr(args, name) is default for default in defaults)


def optimizer_arguments(args: Any) -> dict[str, Any]:
    """The fields from which an optimizer is built."""
    names = ("optim", "optim_args", "learning_rate", "weight_decay", "adam_beta1", "adam_beta2", "adam_epsilon")
    return {name: getattr(args, name, None) for name in (*names, *OPTION_NAMES)}


def chosen_options(args: Any) -> dict[str, Any]:
    """The options that the user set for `args.optim`: the named fields, with `optim_args` on top."""
    name = optimizer_name(args.optim)
    valid = options_of(name)
    fields = {key: getattr(args, key, None) for key in OPTION_NAMES if not is_borrowed(args, key)}
    named = {key: value for key, value in fields.items() if value is not None}
    # transformers reads the optim_args of its own optimizers.
    written = _read_optim_args(args.optim_args, name) if name in OPTIMIZERS else {}
    options = {key: value for key, value in (named | written).items() if value is not None}
    if foreign := [key for key in named if key not in valid]:
        if name in OPTIMIZERS and OPTIMIZERS[name].is_ours:
            raise UsageError(f"{name} has no option {foreign[0]}. Remove it; the options are: {', '.join(valid)}.")
        # Only a warning, so that changing `optim` alone turns a run into its baseline.
        warnings.warn(f"optim={name!r} does not use {', '.join(foreign)}.", stacklevel=2)
    return {key: value for key, value in options.items() if key not in foreign}


def chosen_hvp(args: Any) -> str | None:
    """The method of `args.optim`, or None for a first-order optimizer."""
    name = optimizer_name(args.optim)
    return str(chosen_options(args).get("hvp", default_hvp(name))) if is_second_order(name) else None


def optimizer_class_and_options(
    args: Any, model: nn.Module | None = None
) -> tuple[type[torch.optim.Optimizer], dict[str, Any]]:
    info = OPTIMIZERS[optimizer_name(args.optim)]
    options = {"lr": nominal_learning_rate(args), **info.preset, **info.fixed, **chosen_options(args)}
    options = {key: value for key, value in options.items() if key not in ("check_hvp", "head_learning_rate")}
    if "adam_beta1" in info.options:
        first, second = (
            options.pop(key, info.field_defaults[key] if is_filled_in(args, key) else getattr(args, key))
            for key in ("adam_beta1", "adam_beta2")
        )
        options["betas"] = (options.pop("momentum", first) if info.is_ours else first, second)
    if "adam_epsilon" in info.options:
        options["eps"] = options.pop("adam_epsilon", args.adam_epsilon)
    if "adahessian_epsilon" in options:
        options["eps"] = options.pop("adahessian_epsilon")
    if "seed" in info.defaults:
        options["seed"] = args.seed
    if "embeddings_and_heads" in info.defaults and model is not None:
        options["embeddings_and_heads"] = _embeddings_and_heads(model)
    return _with_float32_steps(info.optimizer, options, args, model)


def _with_float32_steps(kind: Any, options: dict[str, Any], args: Any, model: nn.Module | None) -> OptimizerSpec:
    """Wrap an optimizer of torch that would step on 16-bit weights. DeepSpeed keeps float32 weights itself."""
    if model is None:
        return kind, options
    trains_16_bits = any(param.requires_grad and is_rounded(param) for param in model.parameters())
    # Accelerate's loader for FSDP would drop the state of learning_rate="auto", and the wrapper has ours.
    is_sharded_adamw = args.optim == "adamw" and (
        args.fsdp or os.environ.get("ACCELERATE_USE_FSDP", "").lower() == "true"
    )
    if (trains_16_bits or is_sharded_adamw) and kind.__module__.startswith("torch.optim") and not args.deepspeed_plugin:
        return Float32Steps, {"kind": kind, **options}
    return kind, options


def validate_choice(args: Any) -> None:
    """Fail on a bad option now, not after the data is prepared."""
    takers = [name for name, info in OPTIMIZERS.items() if info.auto != "never"]
    if args.learning_rate == AUTO and optimizer_name(args.optim) not in takers:
        raise UsageError(
            f'learning_rate="auto" is for {", ".join(takers)}, not {optimizer_name(args.optim)}. Set a learning rate.'
        )
    NOT_NEGATIVE.checked("head_learning_rate", chosen_options(args).get("head_learning_rate"))
    if optimizer_name(args.optim) not in OPTIMIZERS:
        return
    optimizer, options = optimizer_class_and_options(args)
    try:
        optimizer([torch.zeros(1)], weight_decay=args.weight_decay, **options)  # type: ignore[call-arg]
    except UsageError:
        raise
    except (ValueError, TypeError) as error:
        raise UsageError(f"optim={optimizer_name(args.optim)!r}: {error}") from error


def _embeddings_and_heads(model: Any) -> list[torch.Tensor]:
    """Return their parameters, and those of their adapters. A head that has no name is the last linear layer."""
    bases = {part: part.get_base_layer() if hasattr(part, "get_base_layer") else part for part in model.modules()}
    layers = [part for part, base in bases.items() if isinstance(base, nn.Embedding | nn.EmbeddingBag)]
    named = model.get_output_embeddings() if hasattr(model, "get_output_embeddings") else None
    heads = [module for module in model.modules() if isinstance(module, nn.Linear)][-1:] if named is None else [named]
    return [param for layer in layers + heads for param in layer.parameters()]


def _read_optim_args(text: str | None, name: str) -> dict[str, Any]:
    written, valid = key_values(text, "optim_args"), OPTIMIZERS[name].options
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


_PARAMETER_GROUPS = ("params", "model", "optimizer_dict")  # the keys under which Trainer looks for them


def optimizer_with_parent_options(
    parent: Callable[..., OptimizerSpec], args: TrainingArguments, model: nn.Module | None
) -> OptimizerSpec:
    """Return our optimizer, with the options and parameter groups that a parent trainer adds to its own.

    The parent does not know our names, so it is asked for SGD, and its answer is compared with the stock `Trainer`'s.
    """
    if (name := optimizer_name(args.optim)) not in OPTIMIZERS:
        return _with_float32_steps(*parent(args, model), args, model)
    kind, options = optimizer_class_and_options(args, model)
    known = copy.copy(args)
    known.optim, known.optim_args, known.learning_rate = "sgd", None, options["lr"]
    (stock_kind, stock), (its_kind, its) = Trainer.get_optimizer_cls_and_kwargs(known, model), parent(known, model)
    added = {key: value for key, value in its.items() if key not in stock or value != stock[key]}
    usable = [*_PARAMETER_GROUPS, *(OPTIMIZERS[name].defaults if its_kind is stock_kind else ())]
    if unused := [key for key in added if key not in usable] + [repr(its_kind)] * (its_kind is not stock_kind):
        warnings.warn(f"optim={name!r} does not use the parent trainer's choice of {', '.join(unused)}.", stacklevel=2)
    return kind, {**options, **{key: value for key, value in added.items() if key in usable}}


class also_static:
    """A method that may be called on the class too, and is then given the class. Parents define it both ways."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method

    def __get__(self, instance: object, owner: type) -> Callable[..., Any]:
        return partial(self._method, owner if instance is None else instance)
