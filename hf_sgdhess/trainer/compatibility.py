"""Refuses, before the first step, the settings under which the update would be wrong."""

import os
import warnings
from typing import Any

import torch
from accelerate.utils import gather_object
from torch import nn
from transformers import PreTrainedModel, Trainer

from hf_sgdhess.arithmetic.tensors import is_sharded
from hf_sgdhess.arithmetic.weights import is_rounded
from hf_sgdhess.errors import UsageError, no_second_derivative
from hf_sgdhess.optim.base import parameters_of
from hf_sgdhess.optim.integrations import unwrap_optimizer
from hf_sgdhess.optim.loading import Float32State
from hf_sgdhess.trainer import zero
from hf_sgdhess.trainer.registry import AUTO, OPTIMIZERS, has_own_field

_DIFFERENTIABLE_ATTENTION = (None, "sdpa", "eager")
_CHECKPOINTING = ("activation_checkpointing", "gradient_checkpointing")  # transformers has both names


def refuse_deepspeed(args: Any, name: str, hvp: str | None) -> None:
    """Raise if DeepSpeed is asked for, and the optimizer needs its own backward pass or has no way to its matrices."""
    if not (args.deepspeed or os.environ.get("ACCELERATE_USE_DEEPSPEED", "").lower() in ("true", "1")):
        return
    needs_matrices = name in OPTIMIZERS and OPTIMIZERS[name].needs_matrices
    if hvp != "lookahead" and (hvp is not None or needs_matrices):
        sharding = {"muon": ", or FSDP2 (fsdp=True)", "soap": ""}.get(name, ', or FSDP2 and an hvp other than "exact"')
        raise UsageError(
            f"{name} cannot run under DeepSpeed, which replaces the backward pass and flattens the parameters. "
            f'Use DDP{sharding}, or soaphess with hvp="lookahead".'
        )
    if hvp is None and getattr(args, "learning_rate", None) == AUTO:
        raise UsageError(f'Under DeepSpeed, learning_rate="auto" is for soaphess, not {name}. Set a learning rate.')


def check_setup(trainer: Trainer, name: str, hvp: str | None) -> None:
    """Raise if the optimizer does not support the trainer's settings. `hvp` is None for a first-order optimizer."""
    _check_launch(trainer)
    refuse_deepspeed(trainer.args, name, hvp)
    if trainer.is_deepspeed_enabled and hvp is not None:
        zero.refuse_unsupported(trainer, name)
    check_matrices_stay_whole(trainer, name)
    if hvp is not None:
        _check_second_order(trainer, hvp)


def _check_launch(trainer: Trainer) -> None:
    """Refuse, for every optimizer, settings that would be ignored or would weight the batch wrongly."""
    args, accelerator = trainer.args, trainer.accelerator
    if int(os.environ.get("WORLD_SIZE", "1")) > 1 and accelerator.num_processes == 1:
        raise UsageError("The launcher started several processes, but they did not join. On CPUs, set use_cpu=True.")
    if accelerator.mixed_precision == "fp16" and accelerator.scaler is None and not trainer.is_deepspeed_enabled:
        raise UsageError("fp16 needs a GPU: on the CPU, Accelerate would ignore it and train in fp32. Use bf16.")
    if args.fsdp and not trainer.is_fsdp_enabled:
        raise UsageError("fsdp needs GPUs: on CPUs, Accelerate would ignore it and run DDP. Remove the setting.")
    if os.environ.get("ACCELERATE_USE_FSDP", "").lower() == "true" and not trainer.is_fsdp_enabled:
        warnings.warn("The launcher asks for FSDP, which needs GPUs. Every rank holds the whole model.", stacklevel=2)
    if trainer.is_fsdp_enabled and args.save_on_each_node:
        raise UsageError(
            "FSDP saves the optimizer on the first machine only. Remove save_on_each_node, and share output_dir."
        )
    if trainer.get_tp_size() * trainer.get_cp_size() * trainer.get_sp_size() > 1:
        raise UsageError("Tensor, context and sequence parallelism are not supported. Use DDP or FSDP2.")


def _check_second_order(trainer: Trainer, hvp: str) -> None:
    model, plugin = trainer.model, getattr(trainer.accelerator.state, "fsdp_plugin", None)
    if trainer.args.device.type == "xla":
        raise UsageError("XLA devices are not supported. Train on GPUs or CPUs.")
    if plugin is not None and plugin.fsdp_version != 2:
        raise UsageError('FSDP1 flattens the parameters. Use FSDP2, with fsdp_config={"version": 2}, or DDP.')
    rank = None if has_own_field(trainer.args, "rank") else trainer.args.rank
    if rank is not None and len(set(gather_object([rank]))) > 1:
        raise UsageError(
            "args.rank differs between the processes, but it is an option of soaphess: the number of leading "
            "directions. The number of the process is args.process_index."
        )
    for name, module in model.named_modules():
        if getattr(module, "sparse", False) is True and any(param.requires_grad for param in module.parameters()):
            raise UsageError(f"{name} has sparse gradients, which are not supported. Build it with sparse=False.")
    if hvp == "exact":
        _check_twice_differentiable(trainer, sharded=plugin is not None)


def prefer_non_reentrant(args: Any) -> None:
    """Default `use_reentrant` to False. PyTorch's default, the re-entrant kind, has no second derivative."""
    for name in _CHECKPOINTING:
        if (options := getattr(args, f"{name}_kwargs", None)) is not None:
            setattr(args, f"{name}_kwargs", {"use_reentrant": False, **options})


def use_pytorch_layers(model: nn.Module) -> None:
    """Turn off the hub kernels that `from_pretrained` enables by default. They have no second derivative."""
    for module in model.modules():
        if isinstance(module, PreTrainedModel) and module.use_kernels:
            module.use_kernels = False


def _check_twice_differentiable(trainer: Trainer, sharded: bool) -> None:
    """Refuse the causes that show in the settings. The optimizer looks for others in the first graph."""
    args, model = trainer.args, trainer.model
    if sharded or any(is_sharded(param) for param in model.parameters()):
        raise no_second_derivative("a model sharded by FSDP", "Use DDP")
    compiles = args.torch_compile or trainer.accelerator.state.dynamo_plugin.backend.value != "NO"
    if compiles or any(hasattr(part, "_orig_mod") or part._compiled_call_impl for part in model.modules()):
        raise no_second_derivative("torch.compile", "Train without it")
    if args.use_liger_kernel:
        raise no_second_derivative("use_liger_kernel", "Turn it off")
    if getattr(model, "is_quantized", False) or getattr(model, "quantization_method", None):
        raise no_second_derivative("a quantised model", "Load the model without quantisation")
    if trainer.accelerator.mixed_precision == "fp8":
        raise no_second_derivative("fp8", "Use bf16")
    if any(
        getattr(args, name, None) and (getattr(args, f"{name}_kwargs") or {}).get("use_reentrant")
        for name in _CHECKPOINTING
    ):
        raise no_second_derivative("re-entrant activation checkpointing", "Set use_reentrant=False")
    if args.ddp_static_graph and args.world_size > 1:
        raise UsageError(
            'With hvp="exact" the first step has another graph than the later ones. Remove ddp_static_graph, or set '
            'hvp="extrapolate".'
        )
    for name, module in model.named_modules():
        attention = getattr(getattr(module, "config", None), "_attn_implementation", None)
        if attention not in _DIFFERENTIABLE_ATTENTION:
            raise no_second_derivative(attention, 'Load the model with attn_implementation="sdpa"')
        if isinstance(module, nn.SyncBatchNorm) and args.world_size > 1:
            raise no_second_derivative(f"SyncBatchNorm ({name})", "Use plain BatchNorm")


def check_matrices_stay_whole(trainer: Trainer, name: str) -> None:
    """Refuse flattened weights, on which `muon` would train as normalised momentum or AdamW, and `soap` as Adam."""
    plugin = getattr(trainer.accelerator.state, "fsdp_plugin", None)
    if name == "soap" and (plugin is not None or any(map(is_sharded, trainer.model.parameters()))):
        raise UsageError('soap cannot run on a model sharded by FSDP. Use DDP, or "soaphess" with correction=0.')
    if name == "soap" and trainer.args.device.type == "mps":
        raise UsageError(
            "soap needs an eigendecomposition, which Apple's GPUs lack. Set use_cpu=True, or use soaphess."
        )
    if name == "muon" and plugin is not None and plugin.fsdp_version != 2:
        raise UsageError('muon cannot run under FSDP1, which flattens the parameters. Set fsdp_config={"version": 2}.')


def check_16_bit_weights(trainer: Trainer, name: str, is_passed_in: bool) -> None:
    """Refuse what cannot step on 16-bit weights. Call it once Accelerate, which may widen them, has the model."""
    optimizer = unwrap_optimizer(trainer.optimizer)
    dtypes = {param.dtype for param in parameters_of(optimizer) if param.requires_grad and is_rounded(param)}
    if not dtypes or trainer.is_deepspeed_enabled:  # which keeps float32 weights itself
        return
    kinds = " and ".join(sorted(str(dtype).removeprefix("torch.") for dtype in dtypes))
    if trainer.accelerator.scaler is not None:
        raise UsageError(
            f"fp16=True scales the gradients, which needs the trained weights in float32, and they are in {kinds}. "
            "Load the model with dtype=torch.float32 (in the commands, --dtype float32), or train without fp16."
        )
    if isinstance(optimizer, Float32State):
        return
    fix = 'Load the model with dtype=torch.float32, or set optim="adamw", which keeps what rounding cuts off.'
    if not is_passed_in and name not in OPTIMIZERS:
        raise UsageError(
            f"{name} would lose most small steps to rounding, since the trained weights are {kinds}. {fix} To use it "
            "as it is, pass its class to the trainer in optimizer_cls_and_kwargs."
        )
    eps = optimizer.defaults.get("eps")
    is_torchs = type(optimizer).__module__.startswith("torch.optim")
    if torch.float16 in dtypes and is_torchs and isinstance(eps, float) and not torch.tensor(eps, dtype=torch.float16):
        raise UsageError(f"{name} would divide by zero on float16 weights, as its state and eps underflow. {fix}")
    warnings.warn(f"The weights are {kinds}, so your {name} may lose small steps to rounding. {fix}", stacklevel=2)
