"""Wraps the stock `Trainer`'s saving and loading, so that every trained weight and the optimizer's state come back."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from pathlib import Path

import torch
from transformers import PreTrainedModel, Trainer

from hf_sgdhess import migrations
from hf_sgdhess.optim.integrations import unwrap_optimizer
from hf_sgdhess.optim.loading import Float32State
from hf_sgdhess.trainer.checkpoints import has_optimizer, read_optimizer
from hf_sgdhess.trainer.repairs.sharding import state_by_name
from hf_sgdhess.trainer.repairs.tokens import keep_tokens_out_of_files
from hf_sgdhess.trainer.repairs.weight_files import (
    changed_buffers,
    complete_adapter,
    reading_saved_names,
    requiring_every_weight,
)
from hf_sgdhess.trainer.wrappers import bare_model, unwrapped_model
from hf_sgdhess.utils.overriding import overridden
from hf_sgdhess.utils.private_names import require_private_method


def require_loading_hooks(trainer: Trainer, resumes: bool) -> None:
    """`Trainer` has no public hook for loading, so the mixin overrides its private methods, as other trainers do."""
    way_out = "load the weights with from_pretrained"
    if resumes:
        for name in ("_load_from_checkpoint", "_load_optimizer_and_scheduler"):
            require_private_method(Trainer, name, "Resuming", way_out)
    if trainer.args.load_best_model_at_end:
        require_private_method(Trainer, "_load_best_model", "load_best_model_at_end", way_out)
    if trainer.is_deepspeed_enabled:
        require_private_method(Trainer, "_save_optimizer_and_scheduler", "DeepSpeed", "use FSDP2")


@contextmanager
def saving_model(trainer: Trainer, folder: Path) -> Iterator[None]:
    """Wrap `Trainer.save_model`. Every rank must do so."""
    keep_tokens_out_of_files(trainer.args)  # Trainer saves the arguments with the model, and uploads them
    with _uncompiled(trainer), ExitStack() as stack:
        if trainer.args.save_on_each_node:  # transformers would write the weights on the first machine only
            stack.enter_context(overridden(bare_model(trainer), "should_save_on_this_rank", bool))
        yield
    if _saves_an_adapter(trainer):
        complete_adapter(unwrapped_model(trainer), folder, trainer.args.should_save)


@contextmanager
def loading_model(trainer: Trainer, checkpoint: Path) -> Iterator[None]:
    """Wrap a method of `Trainer` that loads the checkpoint's weights."""
    note_buffers(trainer)
    with _uncompiled(trainer), ExitStack() as stack:
        if not trainer.is_deepspeed_enabled:  # which checks its files itself
            stack.enter_context(requiring_every_weight(trainer.model, checkpoint))
        if not (trainer.is_deepspeed_enabled or trainer.is_fsdp_enabled):  # whose files have the model's own names
            stack.enter_context(reading_saved_names(trainer.model, checkpoint))
        yield


def has_state_for_us(trainer: Trainer, checkpoint: Path) -> bool:
    """Whether `load_optimizer_and_scheduler` is to be used in place of `Trainer`'s."""
    is_ours = isinstance(unwrap_optimizer(trainer.optimizer), Float32State)
    return is_ours and not trainer.is_deepspeed_enabled and has_optimizer(checkpoint)


def load_optimizer_and_scheduler(trainer: Trainer, checkpoint: Path) -> None:
    """Load our optimizers from whatever the files hold. Accelerate reads only what a new optimizer has."""
    optimizer = unwrap_optimizer(trainer.optimizer)
    optimizer.load_state_dict(read_optimizer(checkpoint, partial(state_by_name, trainer.model, optimizer)))
    schedule = torch.load(checkpoint / "scheduler.pt", weights_only=True)
    trainer.lr_scheduler.load_state_dict(migrations.scheduler_state(schedule, optimizer.param_groups))


def note_buffers(trainer: Trainer) -> None:
    """Note the buffers beside an adapter. Call it before loading or training changes them."""
    if _saves_an_adapter(trainer):
        changed_buffers(unwrapped_model(trainer))


def _uncompiled(trainer: Trainer) -> AbstractContextManager[None]:
    """`torch.compile` puts a prefix before every name, and `from_pretrained` would then find no weight."""
    inner = getattr(trainer.model, "_orig_mod", None)
    if inner is None or trainer.is_fsdp_enabled or not isinstance(bare_model(trainer), PreTrainedModel):
        return nullcontext()
    return overridden(trainer, "model", inner)


def _saves_an_adapter(trainer: Trainer) -> bool:
    model = unwrapped_model(trainer)
    return hasattr(model, "get_base_model") or getattr(model, "_hf_peft_config_loaded", False)
