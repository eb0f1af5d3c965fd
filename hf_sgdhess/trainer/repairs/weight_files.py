"""Makes a checkpoint hold every trained weight, and loads each one back.

transformers saves many architectures under other names than they have in memory, and `Trainer` skips those weights as
it loads. It also saves no weight that an architecture can compute, and of a peft model only the adapter.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary
from zlib import crc32

import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch import Tensor, nn
from torch.optim import Optimizer
from transformers import PreTrainedModel
from transformers.utils import ADAPTER_SAFE_WEIGHTS_NAME, SAFE_WEIGHTS_INDEX_NAME, SAFE_WEIGHTS_NAME

from hf_sgdhess.arithmetic.tensors import is_sharded, whole
from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.base import parameters_of
from hf_sgdhess.utils.files import replacing
from hf_sgdhess.utils.modules import restored_tensors
from hf_sgdhess.utils.overriding import overridden
from hf_sgdhess.utils.private_names import needing_private_names

OUTSIDE_WEIGHTS_NAME = "sgdhess_outside_weights.safetensors"
_first_checksums: WeakKeyDictionary[nn.Module, dict[str, int]] = WeakKeyDictionary()


@contextmanager
def unsaved_weights_frozen(model: nn.Module) -> Iterator[None]:
    """Keep training away from the weights that are computed on loading, such as Marian's sinusoidal positions."""
    frozen = [param for param in _never_saved(model) if param.requires_grad]
    for param in frozen:
        param.requires_grad_(False)
    try:
        yield
    finally:
        for param in frozen:
            param.requires_grad_(True)


@contextmanager
def reading_saved_names(model: nn.Module, checkpoint: Path) -> Iterator[None]:
    """In this block, `load_state_dict` loads the checkpoint's weights, whatever names transformers saved them under."""
    if not isinstance(model, PreTrainedModel) or not (files := _whole_model_files(checkpoint)):
        yield
        return
    load = model.load_state_dict
    # Trainer passes one file at a time, but a weight may be joined from the tensors of several.
    load_all = cache(lambda: load(_under_their_own_names(model, files), strict=False))
    with overridden(model, "load_state_dict", lambda *_, **__: load_all()):
        yield


@contextmanager
def requiring_every_weight(model: nn.Module, checkpoint: Path) -> Iterator[None]:
    """Raise unless this block writes to every trained weight, which works with any trainer's way of loading."""
    unsaved = _never_saved(model)
    before = {param: param._version for param in model.parameters() if param.requires_grad and param not in unsaved}
    yield
    if lacking := [name for name, param in model.named_parameters() if before.get(param) == param._version]:
        more = f" and {len(lacking) - 1} more" if lacking[1:] else ""
        raise UsageError(
            f"{checkpoint} lacks the trained weight {lacking[0]}{more}, so the model would mix it with other weights. "
            "Build the model as the run that saved it did. To go on with the weights that it has, load them with "
            "from_pretrained and start a new run."
        )


def changed_buffers(model: nn.Module) -> dict[str, Tensor]:
    """The persistent buffers, such as BatchNorm's statistics, that differ from when this was first called."""
    buffers = {
        name: buffer
        for prefix, module in model.named_modules()
        for name, buffer in module.named_buffers(prefix, recurse=False)
        if name.rpartition(".")[2] not in module._non_persistent_buffers_set and not buffer.is_meta
    }
    checksums = {name: crc32(x.detach().cpu().flatten().view(torch.uint8).numpy().data) for name, x in buffers.items()}
    first = _first_checksums.setdefault(model, checksums)
    return {name: buffer for name, buffer in buffers.items() if checksums[name] != first.get(name)}


def complete_adapter(model: Any, folder: Path, should_save: bool) -> None:
    """Add what training changed in the base model to a saved adapter, where peft loads it. Every rank must call it."""
    changing = {name: param for name, param in model.named_parameters() if param.requires_grad} | changed_buffers(model)
    adapters = set(model.peft_config)  # an adapter's own tensors have its name in theirs
    prefix = ""
    if isinstance(model, PreTrainedModel):  # after `add_adapter`. transformers saves under the names of peft's wrapper
        prefix = "base_model.model."
    elif model.active_adapters[0] != "default":
        folder /= model.active_adapters[0]
    of_the_base = {
        prefix + name: _gathered(value) for name, value in changing.items() if adapters.isdisjoint(name.split("."))
    }
    path = folder / ADAPTER_SAFE_WEIGHTS_NAME
    if not (should_save and of_the_base and path.is_file()):
        return
    with safe_open(path, "pt") as file:
        lacking, metadata = of_the_base.keys() - file.keys(), file.metadata()
    if lacking:
        added = {name: of_the_base[name].detach().cpu().contiguous() for name in lacking}
        with replacing(path) as draft:
            save_file(load_file(path) | added, draft, metadata)


def _gathered(tensor: Tensor) -> Tensor:
    """The whole of a tensor that FSDP or DeepSpeed's stage 3 has divided among the ranks."""
    if not hasattr(tensor, "ds_id"):
        return whole(tensor)
    from deepspeed import zero

    with zero.GatheredParameters([tensor]):
        return tensor.detach().to("cpu", copy=True)


def save_outside_weights(model: nn.Module, optimizer: Optimizer, checkpoint: Path) -> None:
    """Save the trained weights that are no part of the model, such as a classifier that belongs to the loss."""
    if outside := _outside(model, optimizer):
        tensors = {name: param.detach().cpu().contiguous() for name, param in outside.items()}
        with replacing(checkpoint / OUTSIDE_WEIGHTS_NAME) as draft:
            save_file(tensors, draft)


@torch.no_grad()
def load_outside_weights(model: nn.Module, optimizer: Optimizer, checkpoint: Path) -> None:
    """A checkpoint without that file is no error, since a parent trainer may keep these weights itself."""
    if (path := checkpoint / OUTSIDE_WEIGHTS_NAME).is_file():
        saved, outside = load_file(path), _outside(model, optimizer)
        for name in saved.keys() & outside.keys():
            outside[name].copy_(saved[name])


def _outside(model: nn.Module, optimizer: Optimizer) -> dict[str, Tensor]:
    """By their positions in the optimizer. DeepSpeed's flat buffers are no `Parameter`, and FSDP saves its shards."""
    own = set(model.parameters())
    return {
        str(index): param
        for index, param in enumerate(parameters_of(optimizer))
        if isinstance(param, nn.Parameter) and param not in own and not is_sharded(param)
    }


def _never_saved(model: nn.Module) -> set[Tensor]:
    return {
        param
        for module in model.modules()
        if (ignored := getattr(module, "_keys_to_ignore_on_save", None))
        for name, param in module.named_parameters()
        if name in ignored
    }


def _whole_model_files(checkpoint: Path) -> list[Path]:
    if (checkpoint / SAFE_WEIGHTS_NAME).is_file():
        return [checkpoint / SAFE_WEIGHTS_NAME]
    if (index := checkpoint / SAFE_WEIGHTS_INDEX_NAME).is_file():
        return [checkpoint / name for name in set(json.loads(index.read_text())["weight_map"].values())]
    return []


@needing_private_names("Loading a checkpoint's weights", "load them with from_pretrained and start a new run")
def _under_their_own_names(model: PreTrainedModel, files: list[Path]) -> dict[str, Tensor]:
    """Read the files with the loader of `from_pretrained`, which renames, joins and transposes what it must.

    That loader puts new parameters into the model, so the ones that the optimizer knows are put back afterwards.
    """
    from transformers.conversion_mapping import get_model_conversion_mapping
    from transformers.modeling_utils import LoadStateDictConfig

    saved = {name.removeprefix("_orig_mod."): tensor for path in files for name, tensor in load_file(path).items()}
    used, usual = getattr(model, "_weight_conversions", None), get_model_conversion_mapping(model)
    known = [conversion.source_patterns for conversion in usual]
    from_key_mapping = [conversion for conversion in used or () if conversion.source_patterns not in known]
    config = LoadStateDictConfig(weight_mapping=[*from_key_mapping, *usual])
    with restored_tensors(model), overridden(model, "_weight_conversions", used):
        report, _ = PreTrainedModel._load_pretrained_model(model, saved, None, config)
        for name, saved_shape, shape in sorted(report.mismatched_keys):
            raise UsageError(
                f"{files[0].parent} has {name} in the shape {tuple(saved_shape)}, and the model in {tuple(shape)}. "
                "Build the model as the run that saved it did."
            )
        return {name: tensor for name, tensor in model.state_dict().items() if name not in report.missing_keys}
