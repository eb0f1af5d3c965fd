"""What FSDP2 through Accelerate needs to train as DDP does."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from accelerate import Accelerator
from torch import nn

from hf_sgdhess.optim.adamhess import AdamHess
from hf_sgdhess.trainer.overriding import overridden


@contextmanager
def shardable(model: Any, accelerator: Accelerator) -> Iterator[None]:
    """For the time in which Accelerate shards the model."""
    with ExitStack() as stack:
        plugin = accelerator.state.fsdp_plugin
        if not _has_embeddings_to_shard_apart(model, plugin):  # they then stay in the group around them
            for getter in ("get_input_embeddings", "get_output_embeddings"):
                stack.enter_context(overridden(model, getter, lambda: None))
        if accelerator.native_amp and any(getattr(part, "track_running_stats", False) for part in model.modules()):
            # FSDP would round BatchNorm's weights to 16 bits but not its statistics. Autocast leaves both.
            stack.enter_context(overridden(plugin, "mixed_precision_policy", None))
            accelerator.prepare_model(model, device_placement=False, evaluation_mode=True)
        yield


def reshard(model: nn.Module) -> None:
    """FSDP2 keeps the weights that an evaluation gathered, and would use them in place of the shifted ones."""
    for module in model.modules():
        if hasattr(module, "reshard"):
            module.reshard()  # type: ignore[operator]


@contextmanager
def whole_state_dict(accelerator: Accelerator) -> Iterator[None]:
    """With sharded checkpoints, `Trainer.save_model` would write nothing."""
    with ExitStack() as stack:
        if (plugin := getattr(accelerator.state, "fsdp_plugin", None)) is not None:
            stack.enter_context(overridden(plugin, "state_dict_type", type(plugin.state_dict_type).FULL_STATE_DICT))
        yield


def prepare_to_load(optimizer: Any, checkpoint: Path) -> None:
    """FSDP's loaders fill the state of the new optimizer, which must therefore have the layout of the saved one."""
    if isinstance(optimizer, AdamHess) and (groups := _saved_groups(checkpoint)):
        optimizer.adopt_layout(groups)


def _saved_groups(checkpoint: Path) -> list[dict[str, Any]]:
    """The optimizer's parameter groups, from either kind of Accelerate's files, without reading its state."""
    import torch.distributed.checkpoint as dcp

    if (whole := checkpoint / "optimizer.bin").is_file():
        return torch.load(whole, "cpu", mmap=True)["param_groups"]
    if not (shards := checkpoint / "optimizer_0").is_dir():
        return []
    paths = dcp.FileSystemReader(shards).read_metadata().planner_data  # {flat key: ("optimizer", "param_groups", 0, …)}
    options = {key: None for key, path in paths.items() if path[1] == "param_groups" and len(path) == 4}
    dcp.load(options, checkpoint_id=shards)
    groups: dict[int, dict[str, Any]] = {}
    for key, value in options.items():
        groups.setdefault(paths[key][2], {})[paths[key][3]] = value
    return [groups[index] for index in sorted(groups)]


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
