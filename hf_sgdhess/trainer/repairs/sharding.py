"""What FSDP2 through Accelerate needs to train as DDP does."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from accelerate import Accelerator
from torch import nn

from hf_sgdhess.utils.modules import with_running_statistics
from hf_sgdhess.utils.overriding import overridden


@contextmanager
def shardable(model: Any, accelerator: Accelerator) -> Iterator[None]:
    """Work around two cases that Accelerate's sharding gets wrong: shared embeddings, and BatchNorm in 16 bits."""
    with ExitStack() as stack:
        plugin = accelerator.state.fsdp_plugin
        if not _has_embeddings_to_shard_apart(model, plugin):  # they then stay in the group around them
            for getter in ("get_input_embeddings", "get_output_embeddings"):
                stack.enter_context(overridden(model, getter, lambda: None))
        if accelerator.native_amp and with_running_statistics(model):
            # FSDP would round BatchNorm's weights to 16 bits but not its statistics. Autocast leaves both.
            stack.enter_context(overridden(plugin, "mixed_precision_policy", None))
            accelerator.prepare_model(model, device_placement=False, evaluation_mode=True)
        yield


def reshard(model: nn.Module) -> None:
    """Free the weights that an evaluation gathered. FSDP2 would use them in place of the shifted ones."""
    for module in model.modules():
        if hasattr(module, "reshard"):
            module.reshard()  # type: ignore[operator]


@contextmanager
def whole_state_dict(accelerator: Accelerator) -> Iterator[None]:
    """Save whole weights in this block. With sharded checkpoints, `Trainer.save_model` would write nothing."""
    with ExitStack() as stack:
        if (plugin := getattr(accelerator.state, "fsdp_plugin", None)) is not None:
            stack.enter_context(overridden(plugin, "state_dict_type", type(plugin.state_dict_type).FULL_STATE_DICT))
        yield


def state_by_name(model: nn.Module, optimizer: Any) -> dict[str, Any]:
    """Return the optimizer's state, which is created if need be, under the names that sharded checkpoints use."""
    from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict

    return get_optimizer_state_dict(model, optimizer)["state"]  # type: ignore[return-value]


def _has_embeddings_to_shard_apart(model: Any, plugin: Any) -> bool:
    """Accelerate gives them a group of their own, which fails if another layer or group holds their weights too."""
    try:
        ends = {model.get_input_embeddings(), model.get_output_embeddings()} - {None}
    except (AttributeError, NotImplementedError):
        return False
    groups = plugin.transformer_cls_names_to_wrap or getattr(model, "_no_split_modules", None) or ()
    others = set(model.modules()).difference(*(end.modules() for end in ends))
    held = {param for part in others for param in part.parameters(recurse=type(part).__name__ in groups)}
    return not any(param in held for end in ends for param in end.parameters())
