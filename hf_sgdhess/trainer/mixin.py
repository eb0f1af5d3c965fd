"""The trainers, and how they set up a run. `step.py` has their step, and `saving.py` their checkpoints."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn
from transformers import Seq2SeqTrainer, Trainer, TrainerCallback, TrainingArguments

from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.corrected import CorrectedOptimizer
from hf_sgdhess.optim.integrations import unwrap_optimizer
from hf_sgdhess.trainer import changed_settings, compatibility, optimizer_factory
from hf_sgdhess.trainer.arguments import is_unset, on_one_gpu, read_learning_rate, with_optimizer
from hf_sgdhess.trainer.checkpoints import last_complete_checkpoint
from hf_sgdhess.trainer.diagnostics import Diagnostics
from hf_sgdhess.trainer.head import arrange_head
from hf_sgdhess.trainer.learning_rate import Applying, LearningRate, applies_to, wants_auto
from hf_sgdhess.trainer.model_card import card_showing
from hf_sgdhess.trainer.nonfinite_guard import NonFiniteGuard
from hf_sgdhess.trainer.optimizer_factory import also_static, optimizer_with_parent_options
from hf_sgdhess.trainer.registry import AUTO, DEFAULT_OPTIMIZER, OPTIMIZERS, OptimizerInfo
from hf_sgdhess.trainer.repairs import sharding
from hf_sgdhess.trainer.repairs.tokens import without_loading_tokens
from hf_sgdhess.trainer.repairs.weight_files import load_outside_weights, unsaved_weights_frozen
from hf_sgdhess.trainer.run_state import RunState, optimizer_settings, read_run_state, require_own_state
from hf_sgdhess.trainer.step import StepMixin
from hf_sgdhess.trainer.zero import Zero
from hf_sgdhess.utils.overriding import overridden


class SGDHessMixin(StepMixin):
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
        self._accumulation = ExitStack()
        self._preparation = ExitStack()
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

    def _begin_run(self) -> None:
        """Set up one run. By now `model_init` has built the model, and a trial has set its arguments."""
        self._preparation.close()
        self._run_state.name, hvp = self._planned_optimizer()
        self._guard.accelerator = self.accelerator
        compatibility.check_setup(self, self._run_state.name, hvp)
        compatibility.check_16_bit_weights(self, self._run_state.name, self._own_optimizer)
        self._begin_steps(hvp, vars(self.args) if self._own_optimizer else optimizer_factory.chosen_options(self.args))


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
