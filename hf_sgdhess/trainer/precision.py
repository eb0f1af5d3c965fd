"""Refuses, before the first step, an exact Hessian-vector product that 16-bit arithmetic turns into noise."""

import warnings
from collections.abc import Callable
from copy import copy
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only
from transformers import Trainer

from hf_sgdhess.arithmetic.weights import is_rounded
from hf_sgdhess.curvature.checks.precision import rounding_error
from hf_sgdhess.errors import UsageError, abridged
from hf_sgdhess.optim.corrected import CorrectedOptimizer
from hf_sgdhess.optim.integrations import unwrap_optimizer
from hf_sgdhess.trainer.repairs.loss_weighting.weights import as_evaluation
from hf_sgdhess.utils.modules import batch_norms

MAX_USEFUL_ERROR = 0.35  # docs/support.md has the errors of published models, and of the paper's


def needs_check(trainer: Trainer) -> bool:
    optimizer = unwrap_optimizer(trainer.optimizer)
    takes_product = isinstance(optimizer, CorrectedOptimizer) and optimizer.hvp == "exact"
    return takes_product and optimizer.param_groups[0].get("correction") != 0 and _sixteen_bit_type(trainer) is not None


def _sixteen_bit_type(trainer: Trainer) -> str | None:
    """The name of the type in which the model computes, if it has 16 bits."""
    autocast = {"bf16": torch.bfloat16, "fp16": torch.float16}.get(trainer.accelerator.mixed_precision)
    dtype = autocast or next((param.dtype for param in trainer.model.parameters() if is_rounded(param)), None)
    return None if dtype is None else str(dtype).removeprefix("torch.")


def refuse_noisy_product(trainer: Trainer, loss_of: Callable[[Any], Tensor], batch: Any) -> None:
    """Compare the product on one batch with float32's. Every rank must call it."""
    model, kind = trainer.model, _sixteen_bit_type(trainer)
    norms = [norm for norm in batch_norms(model).values() if norm.training]

    def loss() -> Tensor:
        is_widened = not any(map(is_rounded, model.parameters()))
        return loss_of(tree_map_only(Tensor, lambda x: x.float() if is_widened and is_rounded(x) else x, copy(batch)))

    try:
        with as_evaluation(model):
            for norm in norms:
                norm.training = True
            error = rounding_error(model, loss, scales_loss=trainer.accelerator.scaler is not None)
    except RuntimeError as failure:  # such as a lack of memory, which should not end a run that fits
        warnings.warn(f"The Hessian-vector product in {kind} could not be checked: {abridged(failure)}", stacklevel=2)
        error = 0.0
    error = float(trainer.accelerator.reduce(torch.tensor(error, device=trainer.args.device), "mean"))
    if error > MAX_USEFUL_ERROR:
        raise UsageError(
            f"In {kind}, this model's exact Hessian-vector product is largely rounding error: on the first batch it "
            f"differs from float32's by {error:.0%} of its size. Load the model with dtype=torch.float32 (in the "
            "commands, --dtype float32) and train without bf16 or fp16 (under a launcher, --mixed_precision no), or "
            'set hvp="extrapolate". To train anyway, set check_hvp=False.'
        )
