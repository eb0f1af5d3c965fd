"""The one callback of our trainers. It owns a run: what it patches, and the order of each step's parts."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from hf_sgdhess.arithmetic.tensors import on_the_host
from hf_sgdhess.optim.auto.chooser import KEY
from hf_sgdhess.optim.base import parameters_of
from hf_sgdhess.optim.corrected import CorrectedOptimizer
from hf_sgdhess.optim.integrations import unwrap_optimizer
from hf_sgdhess.trainer import changed_settings, compatibility
from hf_sgdhess.trainer.checkpoints import has_optimizer
from hf_sgdhess.trainer.diagnostics import Diagnostics
from hf_sgdhess.trainer.first_batch import FirstBatchChecks
from hf_sgdhess.trainer.head import arrange_head
from hf_sgdhess.trainer.learning_rate import LearningRate, for_groups_of, on_resuming
from hf_sgdhess.trainer.nonfinite_guard import NonFiniteGuard
from hf_sgdhess.trainer.plan import Plan, plan_of, with_numbers
from hf_sgdhess.trainer.repairs import saving, sharding
from hf_sgdhess.trainer.repairs.loss_weighting.target_counts import LabelCounter, shifts_labels
from hf_sgdhess.trainer.repairs.loss_weighting.weights import LossWeighting
from hf_sgdhess.trainer.repairs.weight_files import load_outside_weights, unsaved_weights_frozen
from hf_sgdhess.trainer.run_state import RunState, require_own_state
from hf_sgdhess.trainer.schedule import with_fixed_floor
from hf_sgdhess.trainer.wrappers import bare_model
from hf_sgdhess.trainer.zero import Zero
from hf_sgdhess.utils.overriding import overridden


class Run(TrainerCallback):
    """Carries out a plan. Its parts keep what the last run left, for the log and the model card.

    Attributes:
        plan: That of the present or the last run. None before the first.
        phase: Undoes the patches of one phase: sharding the model, accumulating gradients, or the optimizer's step.
    """

    def __init__(self, trainer: Any) -> None:
        self._trainer = trainer
        self._undo = ExitStack()
        self._checkpoint: Path | None = None
        self._has_optimizer = False
        self._built: tuple[Any, Plan] | None = None  # the optimizer that we last created, and its plan
        self.plan: Plan | None = None
        self.phase = ExitStack()
        self.guard = NonFiniteGuard()
        self.learning_rate = LearningRate()
        self.state = RunState(self.guard)
        self.diagnostics = Diagnostics(self.guard)
        self.checks = FirstBatchChecks()
        self.weighting: LossWeighting | None = None
        self.zero: Zero | None = None

    @contextmanager
    def carrying_out(self, plan: Plan, checkpoint: Path | None, is_trial: bool) -> Iterator[None]:
        """Wrap the parent's `train`. Whatever the run patches is undone at the end, also after an exception."""
        trainer = self._trainer
        if self.zero is not None:  # the last run's optimizer holds copies of the weights
            self.zero = trainer.optimizer = trainer.lr_scheduler = None
        self.plan = plan
        self._checkpoint = checkpoint
        self._has_optimizer = False
        self.state.prepare(plan, checkpoint)
        with self._undo, self.phase:
            self._undo.callback(self._drop_weighting)
            # Also around a subclass's own `create_optimizer`, which need not call ours.
            create = partial(self._create_optimizer, trainer.create_optimizer, is_trial)
            self._undo.enter_context(overridden(trainer, "create_optimizer", create))
            schedule = partial(self._create_scheduler, trainer.create_scheduler)
            self._undo.enter_context(overridden(trainer, "create_scheduler", schedule))
            yield

    def _create_optimizer(self, create: Callable[..., Any], is_trial: bool, *args: Any, **kwargs: Any) -> Any:
        trainer = self._trainer
        assert self.plan is not None
        if trainer.is_deepspeed_enabled and self._has_optimizer:  # Trainer asks for it twice
            return trainer.optimizer
        self._has_optimizer = True
        if is_trial and not self.plan.is_passed_in:  # only now has the search set its arguments
            self.plan = plan_of(trainer.args)
        if self._was_built_for_other_arguments(self.plan):
            trainer.optimizer = None  # Trainer would keep that of the last `train()`, and ignore the change
        is_new = trainer.optimizer is None
        with with_numbers(trainer.args):  # a subclass may compute its groups' learning rates from them
            created = create(*args, **kwargs)
        optimizer = unwrap_optimizer(trainer.optimizer)
        if is_new:
            self._built = (optimizer, self.plan)
        self.plan = for_groups_of(optimizer, None, self.plan)
        self._prepare(optimizer, self.plan)
        return created

    def _create_scheduler(self, create: Callable[..., Any], num_training_steps: int, *args: Any, **kwargs: Any) -> Any:
        trainer = self._trainer
        assert self.plan is not None
        may_move = not (self.plan.is_passed_in or self.plan.writes_a_rate)
        with with_numbers(trainer.args), with_fixed_floor(trainer, num_training_steps) if may_move else nullcontext():
            created = create(num_training_steps, *args, **kwargs)
        if self.plan.is_auto:
            self.plan = for_groups_of(unwrap_optimizer(trainer.optimizer), trainer.lr_scheduler, self.plan)
        return created

    def _was_built_for_other_arguments(self, plan: Plan) -> bool:
        if self._built is None or self._built[0] is not unwrap_optimizer(self._trainer.optimizer):
            return False
        earlier = self._built[1]
        return any(getattr(earlier, key) != getattr(plan, key) for key in ("name", "options", "fields", "is_auto"))

    def _prepare(self, optimizer: Any, plan: Plan) -> None:
        """Do what needs the optimizer, and must come before Accelerate wraps or shards the model."""
        trainer = self._trainer
        if not plan.is_passed_in:
            head_rate = plan.options.get("head_learning_rate")
            arrange_head(optimizer, bare_model(trainer), head_rate, plan.is_auto, self._checkpoint)
        if trainer.is_deepspeed_enabled and isinstance(optimizer, CorrectedOptimizer):
            self.zero = Zero(trainer.accelerator, optimizer, self._undo)
        self._undo.enter_context(self.learning_rate.watching(trainer.accelerator, optimizer))
        changed_settings.as_built(optimizer)  # before a checkpoint replaces them
        saving.note_buffers(trainer)
        if self._checkpoint is not None:
            load_outside_weights(trainer.model, optimizer, self._checkpoint)
            require_own_state(optimizer, plan, self._checkpoint)
        # Only now, so that the optimizer has the parameters that the stock Trainer's checkpoints list.
        self._undo.enter_context(unsaved_weights_frozen(trainer.model))
        if trainer.is_fsdp_enabled:
            self.phase.enter_context(sharding.shardable(trainer.model, trainer.accelerator))

    def on_train_begin(self, args: TrainingArguments, state: TrainerState, *_: Any, **given: Any) -> None:
        """By now the model is built, and a checkpoint is loaded. Each try of `auto_find_batch_size` comes here."""
        trainer = self._trainer
        optimizer = unwrap_optimizer(trainer.optimizer)
        assert self.plan is not None
        self.phase.close()
        compatibility.check_setup(trainer, self.plan.name, self.plan.hvp)
        compatibility.check_16_bit_weights(trainer, self.plan.name, self.plan.is_passed_in)
        if self.plan.hvp == "exact":
            compatibility.use_pytorch_layers(trainer.model)
        self.checks.begin(trainer, self.plan)
        self._begin_weighting(optimizer)
        if self._checkpoint is not None and state.global_step:
            was_auto = KEY in optimizer.param_groups[0] or self.state.was_auto
            self.plan = on_resuming(
                self.plan, was_auto, has_optimizer(self._checkpoint) or trainer.is_deepspeed_enabled
            )
        self.learning_rate.restore_marks(optimizer)
        self.guard.begin(trainer.model, trainer.accelerator)
        self.state.begin(self.plan, optimizer, trainer.lr_scheduler, state.global_step)
        self.diagnostics.begin(args, state, given["train_dataloader"])
        if self.zero is not None:
            self.zero.begin()
        self.learning_rate.begin(trainer, self.plan, self.diagnostics.steps_per_epoch)
        if state.is_world_process_zero and args.log_level not in ("error", "critical"):
            group = optimizer.param_groups[0]
            print(self.plan.described(float(group.get("initial_lr", group["lr"]) or 0)), flush=True)

    def _begin_weighting(self, optimizer: Any) -> None:
        trainer = self._trainer
        self._drop_weighting()
        if getattr(trainer, "loss_is_scaled_for_ga", None) or (trainer.is_deepspeed_enabled and self.zero is None):
            return  # the trainer or DeepSpeed weights the losses
        guess = LabelCounter(shifts_labels(bare_model(trainer), smoothed=trainer.label_smoother is not None))
        params = parameters_of(optimizer) if self.zero is None else []  # DeepSpeed keeps their gradients elsewhere
        self.weighting = LossWeighting(trainer.accelerator, params, guess)
        self._undo.enter_context(overridden(trainer.args, "average_tokens_across_devices", False))

    def _drop_weighting(self) -> None:
        if self.weighting is not None:
            self.weighting.close()
        self.weighting = None

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        self.guard.note_statistics()

    def on_pre_optimizer_step(self, args: TrainingArguments, state: TrainerState, *_: Any, **__: Any) -> None:
        optimizer = unwrap_optimizer(self._trainer.optimizer)
        if self.weighting is not None:
            self.weighting.require_all_used()
        numbers = self.learning_rate.measure()
        numbers, norm = on_the_host(numbers, self.guard.gradient_norm(self._trainer.model, optimizer))
        self.phase.enter_context(self.guard.skipping_unless_finite(norm, optimizer))
        self.learning_rate.note(numbers, optimizer)

    def on_optimizer_step(self, args: TrainingArguments, state: TrainerState, *_: Any, **__: Any) -> None:
        optimizer = unwrap_optimizer(self._trainer.optimizer)
        self.phase.close()
        self.guard.count_step(optimizer, state)
        self.learning_rate.update(was_skipped=self.guard.skipped_in_a_row > 0)
        self.state.has_stepped = True
        self.diagnostics.note_step(args, state, optimizer)
        if self.zero is not None:
            self.zero.finish_step()

    def on_step_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        if control.should_save:  # check first: saving could delete the last good checkpoint
            self.guard.require_finite_weights(self._trainer.model, self._trainer.optimizer, state)

    on_epoch_end = on_step_end

    def on_save(self, args: TrainingArguments, state: TrainerState, *_: Any, **__: Any) -> None:
        folder = Path(args.output_dir, f"checkpoint-{state.global_step}")
        if args.should_save and folder.is_dir():
            self.state.save(folder, unwrap_optimizer(self._trainer.optimizer))

    def on_train_end(self, args: TrainingArguments, state: TrainerState, *_: Any, **__: Any) -> None:
        optimizer = unwrap_optimizer(self._trainer.optimizer)
        self.guard.require_finite_weights(self._trainer.model, optimizer, state)
        has_other_weights = args.load_best_model_at_end and state.best_model_checkpoint is not None
        if has_other_weights and isinstance(optimizer, CorrectedOptimizer):
            optimizer.reset()
