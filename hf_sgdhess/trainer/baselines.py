"""Refuses, or warns of, the settings under which a first-order optimizer would not do what its name says."""

import warnings
from pathlib import Path
from typing import Any

import torch
from torch.optim import Optimizer
from transformers import Trainer

from hf_sgdhess.curvature.tensors import is_sharded
from hf_sgdhess.curvature.weights import is_rounded
from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.base import CorrectedOptimizer, parameters_of
from hf_sgdhess.optim.float32_steps import Float32Steps
from hf_sgdhess.optim.muon import Muon
from hf_sgdhess.trainer.checkpoints import saved_groups

NEED_MATRICES = ("muon", "soap")
# torch's optimizers that differ only in one of these would each continue as the other.
_VARIANT_KEYS = ("nesterov", "decoupled_weight_decay")
_KERNEL_KEYS = ("foreach", "fused", "capturable", "differentiable", "maximize")


def check_matrices_stay_whole(trainer: Trainer, name: str) -> None:
    """Flattened, `muon` would train as normalised momentum or AdamW, and `soap` as Adam."""
    plugin = getattr(trainer.accelerator.state, "fsdp_plugin", None)
    if name == "soap" and (plugin is not None or any(map(is_sharded, trainer.model.parameters()))):
        raise UsageError('soap cannot run on a model sharded by FSDP. Use DDP, or "soaphess" with correction=0.')
    if name == "soap" and trainer.args.device.type == "mps":
        raise UsageError(
            "soap needs an eigendecomposition, which Apple's GPUs lack. Set use_cpu=True, or use soaphess."
        )
    if name == "muon" and plugin is not None and plugin.fsdp_version != 2:
        raise UsageError('muon cannot run under FSDP1, which flattens the parameters. Set fsdp_config={"version": 2}.')


def check_16_bit_weights(optimizer: Optimizer, name: str) -> None:
    """For transformers' optimizers and the user's own, which are left as they are."""
    if isinstance(optimizer, CorrectedOptimizer | Float32Steps | Muon):
        return
    dtypes = {param.dtype for param in parameters_of(optimizer) if param.requires_grad and is_rounded(param)}
    fix = 'Load the model with dtype=torch.float32, or set optim="adamw", which keeps what rounding cuts off.'
    eps = optimizer.defaults.get("eps")
    is_torchs = type(optimizer).__module__.startswith("torch.optim")
    if torch.float16 in dtypes and is_torchs and isinstance(eps, float) and not torch.tensor(eps, dtype=torch.float16):
        raise UsageError(f"{name} would divide by zero on float16 weights, as its state and eps underflow. {fix}")
    if dtypes:
        kinds = " and ".join(sorted(str(dtype).removeprefix("torch.") for dtype in dtypes))
        warnings.warn(f"The weights are {kinds}, so {name} may lose small steps to rounding. {fix}", stacklevel=2)


def require_own_state(optimizer: Optimizer, name: str, checkpoint: Path) -> None:
    """For a checkpoint of the stock `Trainer`, which does not name its optimizer. The saved options tell."""
    if not (groups := saved_groups(checkpoint)):
        return
    saved: dict[str, Any] = groups[0]
    own = {key: value for key, value in optimizer.defaults.items() if key not in _KERNEL_KEYS}
    if any(saved.get(key, own[key]) != own[key] if key in _VARIANT_KEYS else key not in saved for key in own):
        raise UsageError(
            f"{checkpoint} was trained with another optimizer, and {name} cannot continue from its state. "
            "Resume with the optimizer that saved it, or load only the weights and start a new run."
        )
