"""Turns a plan into an optimizer's class and the arguments of its constructor."""

import copy
import os
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from transformers import Trainer, TrainingArguments

from hf_sgdhess.arithmetic.weights import is_rounded
from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.float32_steps import Float32Steps
from hf_sgdhess.trainer.plan import Plan, numbers_of, plan_of, with_numbers
from hf_sgdhess.trainer.registry import OPTIMIZERS

OptimizerSpec = tuple[Any, dict[str, Any]]
_OF_THE_TRAINER = ("check_hvp", "head_learning_rate", "max_learning_rate")  # options that no constructor takes
_PARAMETER_GROUPS = ("params", "model", "optimizer_dict")  # the keys under which Trainer looks for them


def checked_plan(args: TrainingArguments) -> Plan:
    """Return the arguments' plan, once its optimizer could be built. So a bad option fails before data is prepared."""
    plan = plan_of(args)
    if plan.name in OPTIMIZERS:
        kind, options = _from_registry(plan, args, model=None)
        try:
            kind([torch.zeros(1)], weight_decay=args.weight_decay, **options)
        except UsageError:
            raise
        except (ValueError, TypeError) as error:
            raise UsageError(f"optim={plan.name!r}: {error}") from error
    return plan


def optimizer_spec(
    plan: Plan, args: TrainingArguments, model: nn.Module | None, parent: Callable[..., OptimizerSpec]
) -> OptimizerSpec:
    """Return the planned optimizer, with the options and parameter groups that a parent trainer adds to its own.

    The parent does not know our names, so it is asked for SGD, and its answer is compared with the stock `Trainer`'s.
    """
    with with_numbers(args):
        if plan.name not in OPTIMIZERS:
            return _with_float32_steps(*parent(args, model), args, model)
        as_sgd = copy.copy(args)
        as_sgd.optim = "sgd"
        as_sgd.optim_args = None
        stock_kind, stock = Trainer.get_optimizer_cls_and_kwargs(as_sgd, model)
        parents_kind, parents = parent(as_sgd, model)
    added = {key: value for key, value in parents.items() if key not in stock or value != stock[key]}
    usable = [*_PARAMETER_GROUPS, *(OPTIMIZERS[plan.name].defaults if parents_kind is stock_kind else ())]
    unused = [key for key in added if key not in usable]
    if parents_kind is not stock_kind:
        unused.append(repr(parents_kind))
    if unused:
        message = f"optim={plan.name!r} does not use the parent trainer's choice of {', '.join(unused)}."
        warnings.warn(message, stacklevel=2)
    kind, options = _with_float32_steps(*_from_registry(plan, args, model), args, model)
    return kind, options | {key: value for key, value in added.items() if key in usable}


def _from_registry(plan: Plan, args: TrainingArguments, model: nn.Module | None) -> OptimizerSpec:
    info = OPTIMIZERS[plan.name]
    numbers = numbers_of(args)
    options = {"lr": numbers["learning_rate"], **info.preset, **info.fixed, **plan.options}
    options = {key: value for key, value in options.items() if key not in _OF_THE_TRAINER}
    if "adam_beta1" in info.options:
        first = options.pop("adam_beta1", numbers["adam_beta1"])
        if info.is_ours:
            first = options.pop("momentum", first)
        options["betas"] = (first, options.pop("adam_beta2", numbers["adam_beta2"]))
    if "adam_epsilon" in info.options:
        options["eps"] = options.pop("adam_epsilon", args.adam_epsilon)
    if "adahessian_epsilon" in options:
        options["eps"] = options.pop("adahessian_epsilon")
    if "seed" in info.defaults:
        options["seed"] = args.seed
    if "embeddings_and_heads" in info.defaults and model is not None:
        options["embeddings_and_heads"] = _embeddings_and_heads(model)
    return info.optimizer, options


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


def _embeddings_and_heads(model: Any) -> list[torch.Tensor]:
    """Return their parameters, and those of their adapters. A head that has no name is the last linear layer."""
    bases = {part: part.get_base_layer() if hasattr(part, "get_base_layer") else part for part in model.modules()}
    layers = [part for part, base in bases.items() if isinstance(base, nn.Embedding | nn.EmbeddingBag)]
    named = model.get_output_embeddings() if hasattr(model, "get_output_embeddings") else None
    heads = [module for module in model.modules() if isinstance(module, nn.Linear)][-1:] if named is None else [named]
    return [param for layer in layers + heads for param in layer.parameters()]
