"""Trains under DeepSpeed's ZeRO with the steps of DDP.

DeepSpeed hands an optimizer flat slices, in which the matrices are lost. So it gets one that does nothing, and ours
steps on float32 copies that are divided by rows, as under FSDP2. DeepSpeed's public accessors carry the gradients there
and the weights back, one parameter at a time. Stage 0 divides nothing, and needs no copies.
"""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.optim import Optimizer
from transformers import Trainer

from hf_sgdhess.arithmetic.tensors import global_norm, gradients_of, is_sharded, local_part, scale_, sharded_like, whole
from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.base import parameters_of
from hf_sgdhess.trainer.checkpoints import SHARDED_OPTIMIZER, read_optimizer
from hf_sgdhess.utils.overriding import overridden

_MAX_UNDIVIDED = 2**16  # entries. For a smaller weight, the messages would cost more than every rank doing the work
_REFUSED = {
    "optimizer": "names an optimizer of its own",
    "scheduler": "names a scheduler of its own. The training arguments choose the schedule",
    "zero_optimization.offload_optimizer.device": "offloads the optimizer",
    "zero_optimization.offload_param.device": "offloads the weights",
    "fp16.enabled": "uses fp16, whose scaler our optimizer would bypass. bf16 works",
}


def refuse_unsupported(trainer: Trainer, name: str) -> None:
    config = trainer.accelerator.state.deepspeed_plugin.hf_ds_config
    for key, what in _REFUSED.items():
        if config.get_value(key) not in (None, False, "none") and (
            config.get_value(key) != "auto" or trainer.args.fp16
        ):
            raise UsageError(f"{name} cannot run with a DeepSpeed configuration that {what}. Remove {key} from it.")


class _Idle(Optimizer):
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        """DeepSpeed's own step still clears the gradients, and spreads the new weights over the ranks."""


class Zero:
    """Stands between DeepSpeed's engine and our optimizer for one run, until `run` closes."""

    def __init__(self, accelerator: Any, optimizer: Optimizer, run: ExitStack) -> None:
        self._optimizer, self._run = optimizer, run
        self._copies: dict[Tensor, nn.Parameter] = {}  # by the model's parameters
        run.enter_context(overridden(accelerator, "prepare", partial(self._prepare, accelerator, accelerator.prepare)))
        run.enter_context(overridden(accelerator, "clip_grad_norm_", self._clip))

    def _prepare(self, accelerator: Any, prepare: Callable[..., Any], *objects: Any, **options: Any) -> Any:
        if not any(each is self._optimizer for each in objects):
            return prepare(*objects, **options)
        params, divides = parameters_of(self._optimizer), accelerator.state.deepspeed_plugin.zero_stage > 0
        stand_ins = params if divides else [nn.Parameter(params[0].new_zeros(1, device=accelerator.device))]
        self._engine, _ = prepare(objects[0], _Idle(stand_ins, {"lr": 0.0}))
        self._engines_step = self._engine.step
        # Accelerate steps right after the last backward pass, before clipping and the callbacks.
        self._run.enter_context(overridden(self._engine, "step", self._fetch_gradients))
        if divides:
            from torch.distributed.tensor import DeviceMesh, Shard, zeros

            mesh = DeviceMesh.from_group(dist.group.WORLD, accelerator.device.type)  # type: ignore[arg-type]
            for param in params:
                shape = torch.Size(getattr(param, "ds_shape", param.shape))
                if shape.numel() <= _MAX_UNDIVIDED:
                    copy = torch.zeros(shape, dtype=torch.float32, device=accelerator.device)
                else:
                    copy = zeros(shape, dtype=torch.float32, device_mesh=mesh, placements=[Shard(0)])
                self._copies[param] = nn.Parameter(copy)
            for group in self._optimizer.param_groups:
                group["params"] = [self._copies[param] for param in group["params"]]
        return self._engine, self._optimizer

    @torch.no_grad()
    def begin(self) -> None:
        """Copy the weights from the engine, once a checkpoint has been loaded."""
        from deepspeed.utils import safe_get_full_fp32_param

        for param, copy in self._copies.items():
            copy.copy_(_divided(safe_get_full_fp32_param(param), copy))

    def _fetch_gradients(self) -> None:
        from deepspeed.utils import safe_get_full_grad

        for param, copy in self._copies.items():
            copy.grad = _divided(safe_get_full_grad(param), copy)

    @torch.no_grad()
    def _clip(self, parameters: Any, max_norm: float) -> Tensor:
        norm = global_norm(gradients := gradients_of(parameters_of(self._optimizer)))
        scale_(list(map(local_part, gradients)), (max_norm / (norm + 1e-6)).clamp(max=1))  # as torch clips
        return norm

    @torch.no_grad()
    def finish_step(self) -> None:
        """Hand the new weights to the engine."""
        from deepspeed.utils import safe_set_full_fp32_param, safe_set_local_fp32_param

        for param, copy in self._copies.items():
            weight = whole(copy)
            if hasattr(param, "ds_tensor"):  # stage 3, whose other setter fails on the padding of the last slice
                length, start = len(param.ds_tensor), len(param.ds_tensor) * dist.get_rank()
                own = weight.flatten()[start : start + length]
                safe_set_local_fp32_param(param, nn.functional.pad(own, (0, length - len(own))))
            else:
                safe_set_full_fp32_param(param, weight.view_as(param))
        self._engines_step()
        self._optimizer.zero_grad()

    def save(self, checkpoint: Path) -> None:
        """Write the optimizer's state beside DeepSpeed's files. Every rank must call it."""
        import torch.distributed.checkpoint as dcp

        dcp.save({"optimizer": self._state_by_name()}, checkpoint_id=checkpoint / SHARDED_OPTIMIZER)

    def load(self, checkpoint: Path) -> None:
        self._optimizer.load_state_dict(read_optimizer(checkpoint, lambda: self._state_by_name()["state"]))

    def _state_by_name(self) -> dict[str, Any]:
        from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict

        return get_optimizer_state_dict(nn.ParameterList(parameters_of(self._optimizer)), self._optimizer)


def _divided(tensor: Tensor, like: Tensor) -> Tensor:
    tensor = tensor.float().reshape(like.shape)
    return (sharded_like(like, tensor) if is_sharded(like) else tensor).clone()  # a view would keep the whole alive
