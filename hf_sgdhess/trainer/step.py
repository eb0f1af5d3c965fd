"""The part of `SGDHessMixin` that takes a step: `training_step` with weighted losses and the Hessian-vector product."""

import copy
import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from transformers import TrainerCallback

from hf_sgdhess.arithmetic.attention import UNFUSED_ATTENTION
from hf_sgdhess.curvature.checks.self_check import check_hvp
from hf_sgdhess.optim.base import parameters_of
from hf_sgdhess.optim.corrected import CorrectedOptimizer
from hf_sgdhess.optim.integrations import unwrap_optimizer
from hf_sgdhess.trainer import compatibility, precision
from hf_sgdhess.trainer.diagnostics import Diagnostics
from hf_sgdhess.trainer.learning_rate import LearningRate
from hf_sgdhess.trainer.repairs import sharding
from hf_sgdhess.trainer.repairs.loss_weighting import target_counts
from hf_sgdhess.trainer.repairs.loss_weighting.weights import (
    LossWeighting,
    MicroBatchCount,
    repeated_loss,
    without_filler,
)
from hf_sgdhess.trainer.repairs.saving import SavingMixin
from hf_sgdhess.utils.overriding import overridden

logger = logging.getLogger(__name__)


class StepMixin(SavingMixin):
    """`SGDHessMixin` creates the attributes below, and calls `_begin_steps` at the start of each run."""

    _accumulation: ExitStack
    _diagnostics: Diagnostics
    _learning_rate: LearningRate
    _weighting: LossWeighting | None = None
    _self_check_due = _precision_check_due = False

    def get_batch_samples(self, epoch_iterator: Iterator[Any], num_batches: int, device: torch.device) -> Any:
        if self.state.global_step >= self.state.max_steps > 0:  # resumed from the last step; Trainer would add one
            self.control.should_training_stop = True
            return [], None
        if self._weighting is None:
            return super().get_batch_samples(epoch_iterator, num_batches, device)
        real: list[bool] = []
        with overridden(self.args, "average_tokens_across_devices", False):
            batches, count = super().get_batch_samples(
                without_filler(epoch_iterator, self.accelerator, real), num_batches, device
            )
        self._weighting.plan(batches, real)
        return batches, count

    def training_step(self, model: nn.Module, inputs: dict[str, Any], num_items_in_batch: Any = None) -> Tensor:
        """Run the parent's step, and hand Accelerate's backward pass the weighted loss with its Hessian term.

        Going through the parent keeps every override of `compute_loss` and `training_step` in force.
        """
        optimizer, accelerate_backward = unwrap_optimizer(self.optimizer), self.accelerator.backward
        weighting = self._weighting if self._weighting is not None and self._weighting.has_next else None
        observe = self._diagnostics.will_log(self.args, self.state)

        def backward(loss: Tensor, **options: Any) -> None:
            with nullcontext(loss) if weighting is None else weighting.on_the_loss(loss) as weighted:
                accelerate_backward(weighted if objective_of is None else objective_of(weighted), **options)

        with ExitStack() as stack:
            objective_of = None
            if self.args.device.type == "cpu":  # its fused kernel's gradient is far off where the scores are large
                stack.enter_context(UNFUSED_ATTENTION)
            if weighting is not None:
                stack.enter_context(self._as_whole_step())
                count = stack.enter_context(weighting.micro_batch())
                num_items_in_batch = None if num_items_in_batch is None else count
            if isinstance(optimizer, CorrectedOptimizer):
                self._prepare_for(optimizer, inputs, num_items_in_batch)
                self._accumulation.enter_context(optimizer.accumulating())
                stack.callback(self._end_accumulation_unless_safe)
                objective_of = stack.enter_context(optimizer.micro_batch(self.accelerator.scaler, observe))
            if self._precision_check_due or (weighting is not None and weighting.needs_first_loss):
                stack.enter_context(
                    overridden(self, "compute_loss", partial(self._examined_loss, weighting, self.compute_loss))
                )
            stack.enter_context(overridden(self.accelerator, "backward", backward))
            loss = super().training_step(model, inputs, num_items_in_batch)

        if observe and self.accelerator.sync_gradients and isinstance(optimizer, CorrectedOptimizer):
            self._diagnostics.values = optimizer.gradient_diagnostics()
        loss = loss if weighting is None else weighting.weighted(loss)
        self._learning_rate.add_loss(loss)
        return loss

    def compute_loss(self, model: nn.Module, inputs: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
        if self.label_smoother is not None or self.compute_loss_func is not None:
            inputs = target_counts.with_decoder_inputs(self._bare_model(), inputs)
        return super().compute_loss(model, inputs, *args, **kwargs)

    def prediction_step(self, *args: Any, **kwargs: Any) -> Any:
        # Otherwise the loss of a model that ignores num_items_in_batch is multiplied by the number of ranks.
        with overridden(self.args, "average_tokens_across_devices", False):
            return super().prediction_step(*args, **kwargs)

    def _begin_steps(self, hvp: str | None, options: dict[str, Any]) -> None:
        """Plan the checks of a run's first step, and the weighting of its losses."""
        optimizer, check = unwrap_optimizer(self.optimizer), options.get("check_hvp")
        self._self_check_due = hvp == "exact" and bool(check)
        self._precision_check_due = check is not False and precision.needs_check(self)
        if hvp == "exact":
            compatibility.use_pytorch_layers(self.model)
        # With check_hvp=True the whole model is tested, which makes the tests of single functions redundant.
        if isinstance(optimizer, CorrectedOptimizer) and check is not None:
            optimizer.check_hvp = False
        guess = target_counts.LabelCounter(
            target_counts.shifts_labels(self._bare_model(), smoothed=self.label_smoother is not None)
        )
        weights_itself = getattr(self, "loss_is_scaled_for_ga", None) or (self.is_deepspeed_enabled and not self._zero)
        params = [] if self._zero else parameters_of(optimizer)  # DeepSpeed keeps their gradients elsewhere
        self._replace_weighting(None if weights_itself else LossWeighting(self.accelerator, params, guess))

    def _replace_weighting(self, weighting: LossWeighting | None) -> None:
        if self._weighting is not None:
            self._weighting.close()
        self._weighting = weighting

    def _examined_loss(
        self,
        weighting: LossWeighting | None,
        compute_loss: Callable[..., Any],
        model: nn.Module,
        inputs: Any,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        """`compute_loss` for the first micro-batch. It also checks the precision, and infers the loss's divisor."""

        def loss_of(batch: Any) -> Tensor:
            result = compute_loss(self.model, batch, *args, **kwargs)
            return result[0] if isinstance(result, tuple) else result

        batch = copy.copy(inputs)  # Trainer pops the labels
        if self._precision_check_due:
            self._precision_check_due = False
            precision.refuse_noisy_product(self, loss_of, batch)
        result = compute_loss(model, inputs, *args, **kwargs)
        if weighting is not None:
            weighting.read(
                result[0] if isinstance(result, tuple) else result, partial(repeated_loss, loss_of, self.model, batch)
            )
        return result

    @contextmanager
    def _as_whole_step(self) -> Iterator[None]:
        """Keep the parent from scaling the loss for accumulation and ranks."""
        if not hasattr(self, "current_gradient_accumulation_steps"):
            raise RuntimeError("This transformers divides the loss in a way that we do not know. Upgrade hf-sgdhess.")
        with (
            overridden(self.args, "average_tokens_across_devices", False),
            overridden(
                self.args, "gradient_accumulation_steps", MicroBatchCount(self.args.gradient_accumulation_steps)
            ),
            overridden(self, "current_gradient_accumulation_steps", 1),
        ):
            yield

    def _prepare_for(self, optimizer: CorrectedOptimizer, inputs: dict[str, Any], count: Any) -> None:
        if optimizer.hvp == "extrapolate":
            sharding.reshard(self.model)
        elif self._self_check_due:
            self._self_check_due = False
            error = check_hvp(
                self.model,
                self._prepare_inputs(inputs),
                lambda model, batch: self.compute_loss(model, batch, num_items_in_batch=count),
                fast_rules=optimizer.fast_rules,
            )
            logger.info("check_hvp passed: the product differs from finite differences by %.1e.", error)

    def _end_accumulation_unless_safe(self) -> None:
        """Restore the weights, unless the next micro-batch follows before any of the user's code can read them."""
        stops = self.control.should_epoch_stop or self.control.should_training_stop
        is_wrapped = getattr(self.training_step, "__func__", None) is not StepMixin.training_step
        has_substep_callback = any(
            getattr(callback.on_substep_end, "__func__", None) is not TrainerCallback.on_substep_end
            for callback in self.callback_handler.callbacks
        )
        if not self.is_in_train or self.accelerator.sync_gradients or stops or is_wrapped or has_substep_callback:
            self._accumulation.close()
