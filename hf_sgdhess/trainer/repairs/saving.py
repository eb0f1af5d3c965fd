"""The part of `SGDHessMixin` that saves the model, and loads it and the optimizer."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import nn
from transformers import PreTrainedModel
from transformers.trainer_utils import unwrap_peft_model

from hf_sgdhess import migrations
from hf_sgdhess.optim.integrations import unwrap_optimizer
from hf_sgdhess.optim.loading import Float32State
from hf_sgdhess.trainer.checkpoints import has_optimizer, read_optimizer
from hf_sgdhess.trainer.repairs.sharding import state_by_name
from hf_sgdhess.trainer.repairs.tokens import keep_tokens_out_of_files
from hf_sgdhess.trainer.repairs.weight_files import (
    changed_buffers,
    complete_adapter,
    load_outside_weights,
    reading_saved_names,
    requiring_every_weight,
    save_outside_weights,
)
from hf_sgdhess.trainer.zero import Zero
from hf_sgdhess.utils.overriding import overridden

if TYPE_CHECKING:
    from transformers import Trainer as _Base
else:
    _Base = object


class SavingMixin(_Base):
    """`Trainer` has no public hook for loading, so this wraps its private methods, as other trainers do."""

    optimizer: Any
    lr_scheduler: Any
    _zero: Zero | None = None

    def save_model(self, output_dir: str | None = None, *args: Any, **kwargs: Any) -> None:
        keep_tokens_out_of_files(self.args)  # Trainer saves the arguments with the model, and uploads them
        with self._uncompiled(), ExitStack() as stack:
            if self.args.save_on_each_node:  # transformers would write the weights on the first machine only
                stack.enter_context(overridden(self._bare_model(), "should_save_on_this_rank", bool))
            super().save_model(output_dir, *args, **kwargs)
        folder = Path(output_dir or self.args.output_dir)
        if self._saves_an_adapter():
            complete_adapter(self._unwrapped_model(), folder, self.args.should_save)
        if self.is_in_train and self.optimizer is not None and self.args.should_save and self._zero is None:
            save_outside_weights(self.model, self.optimizer, folder)

    def _load_from_checkpoint(self, checkpoint: str, *args: Any, **kwargs: Any) -> None:
        with self._loading(checkpoint):
            super()._load_from_checkpoint(checkpoint, *args, **kwargs)

    def _save_optimizer_and_scheduler(self, checkpoint: str) -> None:
        super()._save_optimizer_and_scheduler(checkpoint)
        if self._zero is not None:
            self._zero.save(Path(checkpoint))

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        """Load our optimizers from whatever the files hold. Accelerate reads only what a new optimizer has."""
        if checkpoint is not None and self._zero is not None:
            self._zero.load(Path(checkpoint))
        optimizer = unwrap_optimizer(self.optimizer)
        is_ours = isinstance(optimizer, Float32State) and not self.is_deepspeed_enabled
        if checkpoint is None or not is_ours or not has_optimizer(Path(checkpoint)):
            super()._load_optimizer_and_scheduler(checkpoint)
            return
        optimizer.load_state_dict(read_optimizer(Path(checkpoint), partial(state_by_name, self.model, optimizer)))
        schedule = torch.load(Path(checkpoint, "scheduler.pt"), weights_only=True)
        self.lr_scheduler.load_state_dict(migrations.scheduler_state(schedule, optimizer.param_groups))

    def _load_best_model(self) -> None:
        with self._loading(self.state.best_model_checkpoint):
            super()._load_best_model()
        load_outside_weights(self.model, self.optimizer, Path(self.state.best_model_checkpoint))

    @contextmanager
    def _loading(self, checkpoint: str) -> Iterator[None]:
        self._note_buffers()
        with self._uncompiled(), ExitStack() as stack:
            if not self.is_deepspeed_enabled:  # which checks its files itself
                stack.enter_context(requiring_every_weight(self.model, Path(checkpoint)))
            if not (self.is_deepspeed_enabled or self.is_fsdp_enabled):  # whose files have the model's own names
                stack.enter_context(reading_saved_names(self.model, Path(checkpoint)))
            yield

    def _uncompiled(self) -> AbstractContextManager[None]:
        """`torch.compile` puts a prefix before every name, and `from_pretrained` would then find no weight."""
        inner = getattr(self.model, "_orig_mod", None)
        if inner is None or self.is_fsdp_enabled or not isinstance(self._bare_model(), PreTrainedModel):
            return nullcontext()
        return overridden(self, "model", inner)

    def _note_buffers(self) -> None:
        """Call it before loading or training changes them."""
        if self._saves_an_adapter():
            changed_buffers(self._unwrapped_model())

    def _saves_an_adapter(self) -> bool:
        model = self._unwrapped_model()
        return hasattr(model, "get_base_model") or getattr(model, "_hf_peft_config_loaded", False)

    def _unwrapped_model(self) -> nn.Module:
        return self.accelerator.unwrap_model(self.model, keep_torch_compile=False)

    def _bare_model(self) -> nn.Module:
        return unwrap_peft_model(self._unwrapped_model())
