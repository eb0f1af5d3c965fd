"""The trainers: `training_step` with the Hessian-vector product, and the hooks around it."""

import copy
import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from transformers import Seq2SeqTrainer, Trainer, TrainerCallback, TrainingArguments

from hf_sgdhess.curvature.checks.self_check import check_hvp
from hf_sgdhess.curvature.second_order_mode import UNFUSED_ATTENTION
from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.base import parameters_of
from hf_sgdhess.optim.corrected import CorrectedOptimizer
from hf_sgdhess.optim.integrations import unwrap_optimizer
from hf_sgdhess.trainer import changed_settings, compatibility, optimizer_factory, precision, sharding
from hf_sgdhess.trainer.arguments import is_unset, on_one_gpu, read_learning_rate, with_optimizer
from hf_sgdhess.trainer.checkpoints import last_complete_checkpoint
from hf_sgdhess.trainer.diagnostics import Diagnostics
from hf_sgdhess.trainer.head import arrange_head
from hf_sgdhess.trainer.learning_rate import Applying, LearningRate, applies_to, wants_auto
from hf_sgdhess.trainer.loss_weighting import target_counts
from hf_sgdhess.trainer.loss_weighting.weights import LossWeighting, MicroBatchCount, repeated_loss, without_filler
from hf_sgdhess.trainer.model_card import card_showing
from hf_sgdhess.trainer.nonfinite_guard import NonFiniteGuard
from hf_sgdhess.trainer.optimizer_factory import also_static, optimizer_with_parent_options
from hf_sgdhess.trainer.registry import AUTO, DEFAULT_OPTIMIZER, OPTIMIZERS, OptimizerInfo
from hf_sgdhess.trainer.run_state import RunState, optimizer_settings, read_run_state, require_own_state
from hf_sgdhess.trainer.saving import SavingMixin
from hf_sgdhess.trainer.tokens import without_loading_tokens
from hf_sgdhess.trainer.weight_files import load_outside_weights, unsaved_weights_frozen
from hf_sgdhess.trainer.zero import Zero
from hf_sgdhess.utils.overriding import overridden

logger = logging.getLogger(__name__)


class SGDHessMixin(SavingMixin):
    """Adds this package's optimizers to any `Trainer` subclass. It must come first among the bases.

    It computes the corrected gradient, weights micro-batches and ranks so that they equal one batch, skips
    non-finite updates, and refuses unsupported settings before the first step.

    Args:
        *args: The positional arguments of the other base class.
        optim: The optimizer's name. Use it where the argument class rejects our names, as `trl.SFTConfig` does, and
            set the optimizer's options in `optim_args`.
        **kwargs: The keyword arguments of the other base class.

    Example:
        class MyTrainer(SGDHessMixin, trl.SFTTrainer):
            pass

        MyTrainer(model, trl.SFTConfig("out"), train_dataset=data, optim="soaphess").train()
    """

    def __init__(self, *args: Any, optim: str | None = None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._set_up(
            optim, has_arguments=any(isinstance(each, TrainingArguments) for each in (*args, *kwargs.values()))
        )

    def _set_up(self, optim: str | None, has_arguments: bool = True) -> None:
        self.args: TrainingArguments = on_one_gpu(without_loading_tokens(self.args))
        self._train_batch_size = self.args.train_batch_size
        self._own_optimizer = self.optimizer is not None or self.optimizer_cls_and_kwargs is not None
        if self._own_optimizer and optim is not None:
            raise UsageError("The trainer was given both optim= and an optimizer of your own. Pass only one of them.")
        if self._own_optimizer and self.args.learning_rate == AUTO:
            raise UsageError(
                'learning_rate="auto" does not apply to an optimizer that you pass in. Name it with optim= instead.'
            )
        if not self._own_optimizer:
            self.args = with_optimizer(self.args, optim or (None if has_arguments else DEFAULT_OPTIMIZER))
        self._built_from: dict[int, dict[str, Any]] = {}  # the arguments, by the id of the optimizer that they gave
        self._weighting: LossWeighting | None = None
        self._accumulation = ExitStack()
        self._preparation = ExitStack()
        self._self_check_due = self._precision_check_due = False
        self._checkpoint: str | None = None
        self._guard = NonFiniteGuard()
        self._run_state, self._diagnostics = RunState(self._guard), Diagnostics(self._guard)
        self._learning_rate = LearningRate()
        stepping = (self._learning_rate, self._guard, Applying(self._learning_rate))  # in this order
        for callback in (_RunHooks(self), *stepping, self._run_state, self._diagnostics):
            self.add_callback(callback)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if Trainer in cls.__mro__ and cls.__mro__.index(Trainer) < cls.__mro__.index(SGDHessMixin):
            raise UsageError(f"SGDHessMixin must come first: write class {cls.__name__}(SGDHessMixin, YourTrainer).")

    @also_static
    def get_optimizer_cls_and_kwargs(self, args: TrainingArguments, model: nn.Module | None = None) -> tuple[Any, Any]:
        return optimizer_with_parent_options(super().get_optimizer_cls_and_kwargs, args, model)

    def train(self, resume_from_checkpoint: str | Path | bool | None = None, *args: Any, **kwargs: Any) -> Any:
        name, hvp = self._planned_optimizer()
        if self.model_init is None:  # or else the model is yet to be built
            compatibility.check_setup(self, name, hvp)
        if hvp == "exact":
            compatibility.prefer_non_reentrant(self.args)
        if resume_from_checkpoint is True:
            resume_from_checkpoint = last_complete_checkpoint(self.args) or True
        if self._zero is not None:  # the last run's optimizer holds copies of the weights
            self._zero = self.optimizer = self.lr_scheduler = None
        self._optimizer_is_ready = False
        self._checkpoint = str(resume_from_checkpoint) if isinstance(resume_from_checkpoint, str | Path) else None
        rate_is_unset = not self._own_optimizer and (is_unset(self.args, "learning_rate") or wants_auto(self.args))
        self._run_state.prepare(name, self._checkpoint, rate_is_unset)
        try:
            with self._accumulation, self._preparation, self._guard.without_step, ExitStack() as run:
                run.enter_context(self._learning_rate.in_step)
                # Also around a subclass's own `create_optimizer`, which need not call ours.
                create = partial(self._optimizer_for_run, run, self.create_optimizer)
                run.enter_context(overridden(self, "create_optimizer", create))
                return super().train(self._checkpoint or resume_from_checkpoint, *args, **kwargs)
        finally:
            self._replace_weighting(None)

    def _optimizer_for_run(self, run: ExitStack, create: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Create the optimizer, and do what must follow before Accelerate wraps or shards the model."""
        if self.is_deepspeed_enabled and self._optimizer_is_ready:  # Trainer asks for it twice
            return self.optimizer
        self.args.learning_rate = read_learning_rate(self.args.learning_rate)  # a search gives it the old value's type
        arguments, self._optimizer_is_ready = optimizer_factory.optimizer_arguments(self.args), True
        if self._built_from.get(id(unwrap_optimizer(self.optimizer)), arguments) != arguments:
            self.optimizer = None  # Trainer would keep that of the last `train()`, and ignore the change
        is_new, is_auto = self.optimizer is None, not self._own_optimizer and wants_auto(self.args)
        with ExitStack() as stack:
            if self.args.learning_rate == AUTO:  # a subclass may compute its groups' learning rates from it
                rate = optimizer_factory.nominal_learning_rate(self.args)
                stack.enter_context(overridden(self.args, "learning_rate", rate))
            created = create(*args, **kwargs)
        optimizer, checkpoint = unwrap_optimizer(self.optimizer), self._checkpoint
        is_auto = is_auto and applies_to(optimizer, self.args)
        if is_new:
            self._built_from = {id(optimizer): arguments}
        if not self._own_optimizer:
            head_rate = optimizer_factory.chosen_options(self.args).get("head_learning_rate")
            arrange_head(optimizer, self._bare_model(), head_rate, is_auto, checkpoint)
        if self.is_deepspeed_enabled and isinstance(optimizer, CorrectedOptimizer):
            self._zero = Zero(self, optimizer, run)
        self._learning_rate.prepare(self, run, is_auto, resumes=checkpoint is not None)
        changed_settings.as_built(optimizer)  # before a checkpoint replaces them
        self._note_buffers()
        if checkpoint is not None:
            load_outside_weights(self.model, optimizer, Path(checkpoint))
        # Only now, so that the optimizer has the parameters that the stock Trainer's checkpoints list.
        run.enter_context(unsaved_weights_frozen(self.model))
        if checkpoint is not None and not read_run_state(checkpoint):
            name, hvp = self._planned_optimizer()
            if name in OPTIMIZERS and hvp is None:  # a second-order optimizer checks a state as it loads it
                require_own_state(optimizer, name, Path(checkpoint))
        if self.is_fsdp_enabled:
            self._preparation.enter_context(sharding.shardable(self.model, self.accelerator))
        return created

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

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        self._diagnostics.add_to(logs, self.state)
        self._learning_rate.add_to(logs)
        super().log(logs, *args, **kwargs)

    def create_model_card(self, *args: Any, **kwargs: Any) -> None:
        with card_showing(self, self._settings_for_card()):
            super().create_model_card(*args, **kwargs)

    def _settings_for_card(self) -> dict[str, Any]:
        used = {} if self.optimizer is None else optimizer_settings(unwrap_optimizer(self.optimizer), self.args)
        used |= self._learning_rate.for_card()
        return {"optim": self._planned_optimizer()[0], **used, **self._run_state.earlier_settings()}

    def _planned_optimizer(self) -> tuple[str, str | None]:
        """The optimizer's name, and its `hvp` method if it is one of ours."""
        if not self._own_optimizer:
            return optimizer_factory.optimizer_name(self.args.optim), optimizer_factory.chosen_hvp(self.args)
        given = unwrap_optimizer(self.optimizer)
        kind, options = self.optimizer_cls_and_kwargs or (type(given), {"hvp": getattr(given, "hvp", None)})
        if isinstance(kind, type) and issubclass(kind, CorrectedOptimizer):
            return kind.algorithm, options.get("hvp", OptimizerInfo(kind, 0).defaults.get("hvp", "exact"))
        return getattr(kind, "__name__", str(kind)), None

    def _end_accumulation_unless_safe(self) -> None:
        """Restore the weights, unless the next micro-batch follows before any of the user's code can read them."""
        stops = self.control.should_epoch_stop or self.control.should_training_stop
        is_wrapped = getattr(self.training_step, "__func__", None) is not SGDHessMixin.training_step
        has_substep_callback = any(
            getattr(callback.on_substep_end, "__func__", None) is not TrainerCallback.on_substep_end
            for callback in self.callback_handler.callbacks
        )
        if not self.is_in_train or self.accelerator.sync_gradients or stops or is_wrapped or has_substep_callback:
            self._accumulation.close()

    def _begin_run(self) -> None:
        """Set up one run. By now `model_init` has built the model, and a trial has set its arguments."""
        self._preparation.close()
        self._run_state.name, hvp = self._planned_optimizer()
        self._guard.accelerator = self.accelerator
        compatibility.check_setup(self, self._run_state.name, hvp)
        compatibility.check_16_bit_weights(self, self._run_state.name, self._own_optimizer)
        options = vars(self.args) if self._own_optimizer else optimizer_factory.chosen_options(self.args)
        self._self_check_due = hvp == "exact" and bool(options.get("check_hvp"))
        self._precision_check_due = options.get("check_hvp") is not False and precision.needs_check(self)
        if hvp == "exact":
            compatibility.use_pytorch_layers(self.model)
        # With check_hvp=True the whole model is tested, which makes the tests of single functions redundant.
        if (
            isinstance(optimizer := unwrap_optimizer(self.optimizer), CorrectedOptimizer)
            and options.get("check_hvp") is not None
        ):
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


class _RunHooks(TrainerCallback):
    """Calls the trainer at the two points for which `Trainer` has a callback but no method to override."""

    def __init__(self, trainer: SGDHessMixin) -> None:
        self._trainer = trainer

    def on_train_begin(self, *_: Any, **__: Any) -> None:
        self._trainer._begin_run()

    def on_pre_optimizer_step(self, *_: Any, **__: Any) -> None:
        if self._trainer._weighting is not None:
            self._trainer._weighting.require_all_used()


class SGDHessTrainer(SGDHessMixin, Trainer):
    """A drop-in replacement for `transformers.Trainer` that knows this package's optimizers.

    Args:
        *args: The positional arguments of `Trainer`. With `SGDHessTrainingArguments`, their `optim` names the
            optimizer.
        optim: The optimizer's name, for stock `TrainingArguments`. It wins over `args.optim`.
        **kwargs: The keyword arguments of `Trainer`.

    Example:
        args = SGDHessTrainingArguments("out", optim="soaphess")
        SGDHessTrainer(model=model, args=args, train_dataset=data).train()
    """


class Seq2SeqSGDHessTrainer(SGDHessMixin, Seq2SeqTrainer):
    """A drop-in replacement for `transformers.Seq2SeqTrainer` that knows this package's optimizers.

    Args:
        *args: The positional arguments of `Seq2SeqTrainer`, usually with `Seq2SeqSGDHessTrainingArguments`.
        optim: The optimizer's name, for stock `Seq2SeqTrainingArguments`. It wins over `args.optim`.
        **kwargs: The keyword arguments of `Seq2SeqTrainer`.
    """
