"""The trainers: `training_step` with the Hessian-vector product, and the hooks around it."""

import logging
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from transformers import Seq2SeqTrainer, Trainer, TrainerCallback, TrainingArguments
from transformers.trainer_utils import unwrap_peft_model

from hf_sgdhess.curvature.checks.self_check import check_hvp
from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.base import CorrectedOptimizer
from hf_sgdhess.trainer import choices, support, weighting
from hf_sgdhess.trainer.arguments import with_optimizer
from hf_sgdhess.trainer.checkpoints import last_complete_checkpoint
from hf_sgdhess.trainer.diagnostics import Diagnostics
from hf_sgdhess.trainer.fused_head import unfused_lm_head
from hf_sgdhess.trainer.guard import NonFiniteGuard
from hf_sgdhess.trainer.overriding import overridden
from hf_sgdhess.trainer.record import RunRecord, optimizer_settings, unwrapped
from hf_sgdhess.trainer.table import CHOICES, Choice

logger = logging.getLogger(__name__)

if TYPE_CHECKING:
    from transformers import Trainer as _Base
else:
    _Base = object


class SGDHessMixin(_Base):
    """Adds our optimizers to any `Trainer` subclass: `class MyTrainer(SGDHessMixin, SFTTrainer)`.

    `optim=` names the optimizer where the arguments' own class cannot, and `optim_args` sets its options.
    """

    def __init__(self, *args: Any, optim: str | None = None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._own_optimizer = self.optimizer is not None or self.optimizer_cls_and_kwargs is not None
        if self._own_optimizer and optim is not None:
            raise UsageError("The trainer was given both optim= and an optimizer of your own. Pass only one of them.")
        if not self._own_optimizer:
            self.args: TrainingArguments = with_optimizer(self.args, optim)
        self._shares: deque[weighting.Share] = deque()
        self._accumulation = ExitStack()
        self._self_check_due = False
        guard = NonFiniteGuard(self.accelerator)
        self._run_record, self._diagnostics = RunRecord(guard), Diagnostics(guard)
        for callback in (guard, self._run_record, self._diagnostics):
            self.add_callback(callback)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if Trainer in cls.__mro__ and cls.__mro__.index(Trainer) < cls.__mro__.index(SGDHessMixin):
            raise UsageError(f"SGDHessMixin must come first: write class {cls.__name__}(SGDHessMixin, YourTrainer).")

    @staticmethod
    def get_optimizer_cls_and_kwargs(args: TrainingArguments, model: nn.Module | None = None) -> tuple[Any, Any]:
        if choices.optimizer_name(args.optim) in CHOICES:
            return choices.optimizer_class_and_options(args, model)
        return Trainer.get_optimizer_cls_and_kwargs(args, model)

    def train(self, resume_from_checkpoint: str | Path | bool | None = None, *args: Any, **kwargs: Any) -> Any:
        name, hvp = self._planned_optimizer()
        support.check_setup(self, hvp)
        if hvp == "exact":
            support.prefer_non_reentrant(self.args)
        if resume_from_checkpoint is True:
            resume_from_checkpoint = last_complete_checkpoint(self.args.output_dir, self.args.world_size) or True
        checkpoint = str(resume_from_checkpoint) if isinstance(resume_from_checkpoint, str | Path) else None
        self._run_record.prepare(name, checkpoint)
        self._self_check_due = hvp == "exact" and self._wants_self_check()
        with self._accumulation:
            return super().train(checkpoint or resume_from_checkpoint, *args, **kwargs)

    def get_batch_samples(self, epoch_iterator: Iterator[Any], num_batches: int, device: torch.device) -> Any:
        self._shares.clear()
        if self.state.global_step >= self.state.max_steps > 0:  # resumed from the last step; Trainer would add one
            self.control.should_training_stop = True
            return [], None
        if self.loss_is_scaled_for_ga or self.is_deepspeed_enabled:  # the subclass or the engine weights the loss
            return super().get_batch_samples(epoch_iterator, num_batches, device)
        real: list[bool] = []
        with self._as_whole_step():
            batches, count = super().get_batch_samples(
                weighting.without_filler(epoch_iterator, self.accelerator, real), num_batches, device
            )
        if batches:
            shifts = weighting.shifts_labels(self._bare_model(), smoothed=self.label_smoother is not None)
            self._shares.extend(weighting.shares_of(batches, real, shifts, self.accelerator))
        return batches, count

    def training_step(self, model: nn.Module, inputs: dict[str, Any], num_items_in_batch: Any = None) -> Tensor:
        """Run the parent's step, and hand Accelerate's backward pass the weighted loss with its Hessian term.

        Going through the parent keeps every override of `compute_loss` and `training_step` in force.
        """
        optimizer, scaler = unwrapped(self.optimizer), self.accelerator.scaler
        share = self._shares.popleft() if self._shares else None
        observe = self._diagnostics.will_log(self.args, self.state)
        accelerate_backward = self.accelerator.backward

        def backward(loss: Tensor, **options: Any) -> None:
            weighted = loss if share is None else share.of(loss)
            accelerate_backward(weighted if objective_of is None else objective_of(weighted), **options)

        with ExitStack() as stack:
            objective_of = None
            if share is not None:
                stack.enter_context(self._as_whole_step())
                num_items_in_batch = None if num_items_in_batch is None else share.targets
            if isinstance(optimizer, CorrectedOptimizer):
                stack.enter_context(self._prepared_for(optimizer, inputs, num_items_in_batch))
                self._accumulation.enter_context(optimizer.accumulating())
                stack.callback(self._end_accumulation_unless_safe)
                objective_of = stack.enter_context(optimizer.micro_batch(scaler, observe))
            stack.enter_context(overridden(self.accelerator, "backward", backward))
            loss = super().training_step(model, inputs, num_items_in_batch)

        if observe and self.accelerator.sync_gradients and isinstance(optimizer, CorrectedOptimizer):
            self._diagnostics.values = optimizer.gradient_diagnostics()
        return loss if share is None else share.of(loss)

    def compute_loss(self, model: nn.Module, inputs: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
        if self.label_smoother is not None or self.compute_loss_func is not None:
            inputs = weighting.with_decoder_inputs(self._bare_model(), inputs)
        return super().compute_loss(model, inputs, *args, **kwargs)

    def prediction_step(self, *args: Any, **kwargs: Any) -> Any:
        # Otherwise the loss of a model that ignores num_items_in_batch is multiplied by the number of ranks.
        with overridden(self.args, "average_tokens_across_devices", False):
            return super().prediction_step(*args, **kwargs)

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        self._diagnostics.add_to(logs, self.state)
        super().log(logs, *args, **kwargs)

    def create_model_card(self, *args: Any, **kwargs: Any) -> None:
        name, _ = self._planned_optimizer()
        with overridden(self.args, "optim", name), overridden(self.args, "optim_args", "(see Optimizer below)"):
            super().create_model_card(*args, **kwargs)
        card = Path(self.args.output_dir, "README.md")
        if self.is_world_process_zero() and self.optimizer is not None and card.exists():
            settings = optimizer_settings(unwrapped(self.optimizer), self.args)
            lines = "".join(f"- {key}: {value}\n" for key, value in {"optim": name, **settings}.items())
            with card.open("a", encoding="utf-8") as file:
                file.write(f"\n### Optimizer\n\nTrained with hf_sgdhess.\n\n{lines}")

    def _planned_optimizer(self) -> tuple[str, str | None]:
        """The optimizer's name, and its `hvp` method if it is one of ours."""
        if not self._own_optimizer:
            name = choices.optimizer_name(self.args.optim)
            if not choices.is_second_order(name):
                return name, None
            return name, choices.chosen_options(self.args).get("hvp", choices.field_defaults(name)["hvp"])
        given = unwrapped(self.optimizer)
        kind, options = self.optimizer_cls_and_kwargs or (type(given), {"hvp": getattr(given, "hvp", None)})
        if isinstance(kind, type) and issubclass(kind, CorrectedOptimizer):
            return kind.algorithm, options.get("hvp", Choice(kind, 0).field_defaults["hvp"])
        return getattr(kind, "__name__", str(kind)), None

    def _end_accumulation_unless_safe(self) -> None:
        """The weights stay shifted only if the next micro-batch follows before any code of the user's could look."""
        stops = self.control.should_epoch_stop or self.control.should_training_stop
        is_wrapped = getattr(self.training_step, "__func__", None) is not SGDHessMixin.training_step
        is_watched = any(
            getattr(callback.on_substep_end, "__func__", None) is not TrainerCallback.on_substep_end
            for callback in self.callback_handler.callbacks
        )
        if not self.is_in_train or self.accelerator.sync_gradients or stops or is_wrapped or is_watched:
            self._accumulation.close()

    def _wants_self_check(self) -> bool:
        named = getattr(self.args, "check_hvp", False)
        return bool(named if self._own_optimizer else choices.chosen_options(self.args).get("check_hvp"))

    def _bare_model(self) -> nn.Module:
        return unwrap_peft_model(self.accelerator.unwrap_model(self.model, keep_torch_compile=False))

    @contextmanager
    def _as_whole_step(self) -> Iterator[None]:
        """Keep the parent from scaling the loss for accumulation and ranks."""
        with (
            overridden(self.args, "average_tokens_across_devices", False),
            overridden(self, "current_gradient_accumulation_steps", 1),
        ):
            yield

    @contextmanager
    def _prepared_for(self, optimizer: CorrectedOptimizer, inputs: dict[str, Any], count: Any) -> Iterator[None]:
        if optimizer.hvp == "extrapolate":
            _reshard(self.model)
            yield
            return
        support.use_pytorch_layers(unwrap_peft_model(self.model))
        with unfused_lm_head(self.model):
            if self._self_check_due:
                self._self_check_due = False
                error = check_hvp(
                    self.model,
                    self._prepare_inputs(inputs),
                    lambda model, batch: self.compute_loss(model, batch, num_items_in_batch=count),
                    fast_rules=optimizer.fast_rules,
                )
                logger.warning("check_hvp passed: the product differs from finite differences by %.1e.", error)
            yield


class SGDHessTrainer(SGDHessMixin, Trainer):
    """`Trainer` with our optimizers."""


class Seq2SeqSGDHessTrainer(SGDHessMixin, Seq2SeqTrainer):
    """`Seq2SeqTrainer` with our optimizers."""


def _reshard(model: nn.Module) -> None:
    """FSDP2 keeps the weights that an evaluation gathered, and would use them in place of the shifted ones."""
    for module in model.modules():
        if hasattr(module, "reshard"):
            module.reshard()  # type: ignore[operator]
