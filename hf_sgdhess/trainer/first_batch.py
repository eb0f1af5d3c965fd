"""Checks the exact Hessian-vector product on a run's first micro-batches."""

import logging
from collections.abc import Callable
from copy import copy
from typing import Any

import torch
from torch import Tensor
from transformers import Trainer

from hf_sgdhess.arithmetic.weights import is_rounded
from hf_sgdhess.errors import UsageError, abridged
from hf_sgdhess.optim.corrected import CorrectedOptimizer
from hf_sgdhess.optim.integrations import unwrap_optimizer
from hf_sgdhess.trainer.plan import Plan
from hf_sgdhess.trainer.repairs.loss_weighting.weights import as_evaluation
from hf_sgdhess.utils.modules import batch_norms

logger = logging.getLogger(__name__)

MAX_USEFUL_ERROR = 0.35  # docs/support.md has the errors of published models, and of the paper's
# The error varies tenfold between batches. So the check goes on until some in a row are harmless, or for the most.
_HARMLESS_ERROR = 0.08
_HARMLESS_BATCHES = 3
_MOST_BATCHES = 8


class FirstBatchChecks:
    """The checks that the plan calls for."""

    def __init__(self) -> None:
        self._whole_model_is_due = self.precision_is_due = False

    def begin(self, trainer: Trainer, plan: Plan) -> None:
        optimizer = unwrap_optimizer(trainer.optimizer)
        wish = plan.options.get("check_hvp")
        if not isinstance(optimizer, CorrectedOptimizer) or optimizer.hvp != "exact":
            self._whole_model_is_due = self.precision_is_due = False
            return
        corrects = optimizer.param_groups[0].get("correction") != 0
        self._errors: list[float] = []
        self._whole_model_is_due = bool(wish)
        self.precision_is_due = wish is not False and corrects and _sixteen_bit_type(trainer) is not None
        if wish is not None:  # a test of the whole model makes those of single functions redundant
            optimizer.check_hvp = False

    def check_whole_model(self, trainer: Trainer, inputs: dict[str, Any], count: Any) -> None:
        """Compare the product with finite differences, if `check_hvp=True`."""
        if not self._whole_model_is_due:
            return
        from hf_sgdhess.curvature.checks.self_check import check_hvp

        self._whole_model_is_due = False
        error = check_hvp(
            trainer.model,
            trainer._prepare_inputs(inputs),
            lambda model, batch: trainer.compute_loss(model, batch, num_items_in_batch=count),
            fast_rules=unwrap_optimizer(trainer.optimizer).fast_rules,
        )
        logger.info("check_hvp passed: the product differs from finite differences by %.1e.", error)

    def check_precision(self, trainer: Trainer, loss_of: Callable[[Any], Tensor], batch: Any) -> None:
        """Refuse a product that 16-bit arithmetic turns into noise. Every rank must call it."""
        if not self.precision_is_due:
            return
        error = _rounding_error(trainer, loss_of, batch)
        self._errors.append(error)
        latest = self._errors[-_HARMLESS_BATCHES:]
        is_settled = len(latest) == _HARMLESS_BATCHES and max(latest) <= _HARMLESS_ERROR
        self.precision_is_due = not is_settled and len(self._errors) < _MOST_BATCHES
        if error > MAX_USEFUL_ERROR:
            raise UsageError(
                f"In {_sixteen_bit_type(trainer)}, this model's exact Hessian-vector product is largely rounding "
                f"error: on batch {len(self._errors)} it differs from float32's by {error:.0%} of its size. Load "
                "the model with dtype=torch.float32 (in the commands, --dtype float32) and train without bf16 or fp16 "
                '(under a launcher, --mixed_precision no), or set hvp="extrapolate". To train anyway, set '
                "check_hvp=False."
            )


def _sixteen_bit_type(trainer: Trainer) -> str | None:
    """The name of the type in which the model computes, if it has 16 bits."""
    autocast = {"bf16": torch.bfloat16, "fp16": torch.float16}.get(trainer.accelerator.mixed_precision)
    dtype = autocast or next((param.dtype for param in trainer.model.parameters() if is_rounded(param)), None)
    return None if dtype is None else str(dtype).removeprefix("torch.")


def _rounding_error(trainer: Trainer, loss_of: Callable[[Any], Tensor], batch: Any) -> float:
    """Return the relative error of the product against float32's, as a mean over the ranks."""
    from torch.utils._pytree import tree_map_only

    from hf_sgdhess.curvature.checks.precision import rounding_error

    model = trainer.model
    norms = [norm for norm in batch_norms(model).values() if norm.training]

    def loss() -> Tensor:
        is_widened = not any(map(is_rounded, model.parameters()))
        return loss_of(tree_map_only(Tensor, lambda x: x.float() if is_widened and is_rounded(x) else x, copy(batch)))

    try:
        with as_evaluation(model):
            for norm in norms:
                norm.training = True
            error = rounding_error(model, loss, scales_loss=trainer.accelerator.scaler is not None)
    except RuntimeError as failure:  # such as a lack of memory
        raise UsageError(
            f"The Hessian-vector product in {_sixteen_bit_type(trainer)} could not be checked against float32's: "
            f'{abridged(failure)} Lower the batch size, or set hvp="extrapolate". To train without the check, set '
            "check_hvp=False."
        ) from failure
    return float(trainer.accelerator.reduce(torch.tensor(error, device=trainer.args.device), "mean"))
