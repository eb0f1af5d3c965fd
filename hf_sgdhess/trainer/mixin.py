"""The trainers: the methods of `Trainer` that we override. `run.py` has what happens around them."""

import copy
from collections.abc import Callable, Iterator
from contextlib import ExitStack, nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from transformers import Seq2SeqTrainer, Trainer, TrainerCallback, TrainingArguments

from hf_sgdhess.arithmetic.attention import UNFUSED_ATTENTION
from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.corrected import CorrectedOptimizer
from hf_sgdhess.optim.integrations import unwrap_optimizer
from hf_sgdhess.trainer import compatibility
from hf_sgdhess.trainer.arguments import use_one_gpu, with_optimizer
from hf_sgdhess.trainer.checkpoints import last_complete_checkpoint
from hf_sgdhess.trainer.model_card import card_showing
from hf_sgdhess.trainer.optimizer_factory import checked_plan, optimizer_spec
from hf_sgdhess.trainer.plan import Plan, plan_for_passed_in, plan_of, with_numbers
from hf_sgdhess.trainer.registry import DEFAULT_OPTIMIZER
from hf_sgdhess.trainer.repairs import saving, sharding
from hf_sgdhess.trainer.repairs.loss_weighting.target_counts import with_decoder_inputs
from hf_sgdhess.trainer.repairs.loss_weighting.weights import LossWeighting, repeated_loss, without_filler
from hf_sgdhess.trainer.repairs.tokens import without_loading_tokens
from hf_sgdhess.trainer.repairs.weight_files import load_outside_weights, save_outside_weights
from hf_sgdhess.trainer.run import Run
from hf_sgdhess.trainer.run_state import optimizer_settings
from hf_sgdhess.trainer.wrappers import bare_model
from hf_sgdhess.utils.overriding import ClassOrInstanceMethod, overridden

if TYPE_CHECKING:
    _Base = Trainer
else:
    _Base = object


class SGDHessMixin(_Base):  # type: ignore[valid-type, misc]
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
        has_arguments = any(isinstance(each, TrainingArguments) for each in (*args, *kwargs.values()))
        self._set_up(optim, has_arguments)

    def _set_up(self, optim: str | None, has_arguments: bool = True) -> None:
        """Settle `self.args`, which is never replaced after this."""
        self._is_passed_in = self.optimizer is not None or self.optimizer_cls_and_kwargs is not None
        if self._is_passed_in and optim is not None:
            raise UsageError("The trainer was given both optim= and an optimizer of your own. Pass only one of them.")
        given: TrainingArguments = self.args
        use_one_gpu(given)
        self._train_batch_size = given.train_batch_size
        self.args: TrainingArguments = without_loading_tokens(given)
        if not self._is_passed_in:
            self.args = with_optimizer(self.args, optim or (None if has_arguments else DEFAULT_OPTIMIZER))
        self._resolve_plan()  # so that a mistake shows now
        self._sgdhess = Run(self)
        self.add_callback(self._sgdhess)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if Trainer in cls.__mro__ and cls.__mro__.index(Trainer) < cls.__mro__.index(SGDHessMixin):
            raise UsageError(f"SGDHessMixin must come first: write class {cls.__name__}(SGDHessMixin, YourTrainer).")

    def _resolve_plan(self) -> Plan:
        if not self._is_passed_in:
            return checked_plan(self.args)
        optimizer = unwrap_optimizer(self.optimizer)
        kind, options = self.optimizer_cls_and_kwargs or (type(optimizer), {"hvp": getattr(optimizer, "hvp", None)})
        return plan_for_passed_in(self.args, kind, options.get("hvp"))

    def create_accelerator_and_postprocess(self) -> None:
        with with_numbers(self.args):  # they go into DeepSpeed's configuration
            super().create_accelerator_and_postprocess()

    @ClassOrInstanceMethod
    def get_optimizer_cls_and_kwargs(self, args: TrainingArguments, model: nn.Module | None = None) -> tuple[Any, Any]:
        is_this_runs = getattr(self, "is_in_train", False) and args is self.args and not self._is_passed_in
        plan = self._sgdhess.plan if is_this_runs else None
        return optimizer_spec(plan or plan_of(args), args, model, super().get_optimizer_cls_and_kwargs)

    def train(self, resume_from_checkpoint: str | Path | bool | None = None, *args: Any, **kwargs: Any) -> Any:
        plan = self._resolve_plan()
        if self.model_init is None:  # or else the model is yet to be built
            compatibility.check_setup(self, plan.name, plan.hvp)
        if plan.hvp == "exact":
            compatibility.prefer_non_reentrant(self.args)
        if resume_from_checkpoint is True:
            resume_from_checkpoint = last_complete_checkpoint(self.args) or True
        checkpoint = Path(resume_from_checkpoint) if isinstance(resume_from_checkpoint, str | Path) else None
        saving.require_loading_hooks(self, resumes=checkpoint is not None)
        trial = args[0] if args else kwargs.get("trial")
        with self._sgdhess.carrying_out(plan, checkpoint, is_trial=trial is not None):
            return super().train(resume_from_checkpoint if checkpoint is None else str(checkpoint), *args, **kwargs)

    def get_batch_samples(self, epoch_iterator: Iterator[Any], num_batches: int, device: torch.device) -> Any:
        if self.state.global_step >= self.state.max_steps > 0:  # resumed from the last step; Trainer would add one
            self.control.should_training_stop = True
            return [], None
        weighting = self._sgdhess.weighting
        if weighting is None:
            return super().get_batch_samples(epoch_iterator, num_batches, device)
        real: list[bool] = []
        batches, count = super().get_batch_samples(
            without_filler(epoch_iterator, self.accelerator, real), num_batches, device
        )
        weighting.plan(batches, real)
        return batches, count

    def training_step(self, model: nn.Module, inputs: dict[str, Any], num_items_in_batch: Any = None) -> Tensor:
        """Run the parent's step, and hand Accelerate's backward pass the weighted loss with its Hessian term.

        Going through the parent keeps every override of `compute_loss` and `training_step` in force.
        """
        run = self._sgdhess
        optimizer = unwrap_optimizer(self.optimizer)
        weighting = run.weighting if run.weighting is not None and run.weighting.has_next else None
        observe = run.diagnostics.will_log(self.args, self.state)
        accelerate_backward = self.accelerator.backward
        objective_of = None
        examined_losses: list[Tensor] = []

        def backward(loss: Tensor, **options: Any) -> None:
            with nullcontext(loss) if weighting is None else weighting.on_the_loss(loss) as weighted:
                accelerate_backward(weighted if objective_of is None else objective_of(weighted), **options)

        with ExitStack() as stack:
            if self.args.device.type == "cpu":  # its fused kernel's gradient is far off where the scores are large
                stack.enter_context(UNFUSED_ATTENTION)
            if weighting is not None:
                stack.enter_context(weighting.without_parents_division(self))
                count = stack.enter_context(weighting.micro_batch())
                num_items_in_batch = None if num_items_in_batch is None else count
            if isinstance(optimizer, CorrectedOptimizer):
                if optimizer.hvp == "extrapolate":
                    sharding.reshard(self.model)
                run.checks.check_whole_model(self, inputs, num_items_in_batch)
                run.phase.enter_context(optimizer.accumulating())
                stack.callback(self._restore_weights_unless_safe)
                objective_of = stack.enter_context(optimizer.micro_batch(self.accelerator.scaler, observe))
            if run.checks.precision_is_due or (weighting is not None and weighting.needs_first_loss):
                examined = partial(self._examined_loss, weighting, examined_losses, self.compute_loss)
                stack.enter_context(overridden(self, "compute_loss", examined))
            stack.enter_context(overridden(self.accelerator, "backward", backward))
            loss = super().training_step(model, inputs, num_items_in_batch)

        if weighting is not None and len(examined_losses) == 1:
            weighting.require_undivided(examined_losses[0], loss, self.args.gradient_accumulation_steps)
        if observe and self.accelerator.sync_gradients and isinstance(optimizer, CorrectedOptimizer):
            run.diagnostics.values = optimizer.gradient_diagnostics()
        return loss if weighting is None else weighting.weighted(loss)

    def _examined_loss(
        self,
        weighting: LossWeighting | None,
        losses: list[Tensor],
        compute_loss: Callable[..., Any],
        model: nn.Module,
        inputs: Any,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        """`compute_loss` for the first micro-batches. It also checks the precision, and infers the loss's divisor."""

        def loss_of(batch: Any) -> Tensor:
            result = compute_loss(self.model, batch, *args, **kwargs)
            return result[0] if isinstance(result, tuple) else result

        batch = copy.copy(inputs)  # Trainer pops the labels
        self._sgdhess.checks.check_precision(self, loss_of, batch)
        result = compute_loss(model, inputs, *args, **kwargs)
        if weighting is not None:
            loss = result[0] if isinstance(result, tuple) else result
            losses.append(loss.detach().clone())
            weighting.read(loss, partial(repeated_loss, loss_of, self.model, batch))
        return result

    def _restore_weights_unless_safe(self) -> None:
        """Undo the shift, unless the next micro-batch follows before any of the user's code can read the weights."""
        stops = self.control.should_epoch_stop or self.control.should_training_stop
        is_wrapped = getattr(self.training_step, "__func__", None) is not SGDHessMixin.training_step
        has_substep_callback = any(
            getattr(callback.on_substep_end, "__func__", None) is not TrainerCallback.on_substep_end
            for callback in self.callback_handler.callbacks
        )
        if not self.is_in_train or self.accelerator.sync_gradients or stops or is_wrapped or has_substep_callback:
            self._sgdhess.phase.close()

    def compute_loss(self, model: nn.Module, inputs: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
        if self.label_smoother is not None or self.compute_loss_func is not None:
            inputs = with_decoder_inputs(bare_model(self), inputs)
        return super().compute_loss(model, inputs, *args, **kwargs)

    def prediction_step(self, *args: Any, **kwargs: Any) -> Any:
        # Otherwise the loss of a model that ignores num_items_in_batch is multiplied by the number of ranks.
        with overridden(self.args, "average_tokens_across_devices", False):
            return super().prediction_step(*args, **kwargs)

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        self._sgdhess.diagnostics.add_to(logs, self.state)
        self._sgdhess.learning_rate.add_to(logs)
        super().log(logs, *args, **kwargs)

    def save_model(self, output_dir: str | None = None, *args: Any, **kwargs: Any) -> None:
        folder = Path(output_dir or self.args.output_dir)
        with saving.saving_model(self, folder):
            super().save_model(output_dir, *args, **kwargs)
        if self.is_in_train and self.optimizer is not None and self.args.should_save and self._sgdhess.zero is None:
            save_outside_weights(self.model, self.optimizer, folder)

    def _save_optimizer_and_scheduler(self, checkpoint: str) -> None:
        super()._save_optimizer_and_scheduler(checkpoint)
        if self._sgdhess.zero is not None:
            self._sgdhess.zero.save(Path(checkpoint))

    def _load_from_checkpoint(self, checkpoint: str, *args: Any, **kwargs: Any) -> None:
        with saving.loading_model(self, Path(checkpoint)):
            super()._load_from_checkpoint(checkpoint, *args, **kwargs)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        if checkpoint is not None and self._sgdhess.zero is not None:
            self._sgdhess.zero.load(Path(checkpoint))
        if checkpoint is not None and saving.has_state_for_us(self, Path(checkpoint)):
            saving.load_optimizer_and_scheduler(self, Path(checkpoint))
        else:
            super()._load_optimizer_and_scheduler(checkpoint)

    def _load_best_model(self) -> None:
        checkpoint = Path(self.state.best_model_checkpoint)
        with saving.loading_model(self, checkpoint):
            super()._load_best_model()
        load_outside_weights(self.model, self.optimizer, checkpoint)

    def create_model_card(self, *args: Any, **kwargs: Any) -> None:
        with card_showing(self, self._settings_for_card()):
            super().create_model_card(*args, **kwargs)

    def _settings_for_card(self) -> dict[str, Any]:
        run = self._sgdhess
        used = {} if self.optimizer is None else optimizer_settings(unwrap_optimizer(self.optimizer), self.args)
        name = (run.plan or self._resolve_plan()).name
        return {"optim": name, **used, **run.learning_rate.for_card(), **run.state.earlier_settings()}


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
