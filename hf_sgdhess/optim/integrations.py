"""`backward` on the objects in which Accelerate and Lightning wrap an optimizer."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.amp import GradScaler

from hf_sgdhess.errors import UsageError


class BackwardPass(NamedTuple):
    scaler: GradScaler | None
    run: Callable[[Tensor], object]


def backward_pass_of(optimizer: Any, scaler: GradScaler | None) -> BackwardPass:
    """Return the scaler and the backward pass to use. Under Lightning, ranks exchange gradients only in its own."""
    if optimizer is unwrap_optimizer(optimizer) or (strategy := vars(optimizer).get("_strategy")) is None:
        return BackwardPass(scaler, lambda loss: (loss if scaler is None else scaler.scale(loss)).backward())
    if "DeepSpeed" in strategy.__class__.__name__:
        raise _deepspeed_refusal()
    precision = strategy.precision_plugin if hasattr(strategy, "precision_plugin") else strategy.precision
    return BackwardPass(getattr(precision, "scaler", None), lambda loss: strategy.backward(loss, None))


def unwrap_optimizer(optimizer: Any) -> Any:
    while isinstance(getattr(optimizer, "optimizer", None), torch.optim.Optimizer):
        optimizer = optimizer.optimizer
    return optimizer


def forward_backward_through_accelerate() -> None:
    """Give `AcceleratedOptimizer` a `backward`. It has no hook for that, and forwards no unknown attribute.

    Around other optimizers the property raises `AttributeError`, so they look as they did.
    """
    try:
        from accelerate.optimizer import AcceleratedOptimizer
    except ImportError:  # the optimizers need only torch
        return

    if not hasattr(AcceleratedOptimizer, "backward"):
        AcceleratedOptimizer.backward = property(
            lambda wrapper: partial(_accelerated, wrapper, unwrap_optimizer(wrapper).backward)
        )


def _accelerated(wrapper: Any, backward: Callable[..., Tensor], compute_loss: Callable[[], Tensor]) -> Tensor:
    """As `accelerator.backward` does, divide by the number of micro-batches and scale for fp16."""
    if wrapper.accelerator_state.distributed_type == "DEEPSPEED":
        raise _deepspeed_refusal()
    count = wrapper.gradient_state.num_steps
    divided = (lambda: compute_loss() / count) if callable(compute_loss) else compute_loss
    return backward(divided, scaler=wrapper.scaler) * count


def _deepspeed_refusal() -> UsageError:
    return UsageError(
        'DeepSpeed flattens the parameters, which is not supported. Use DDP, or FSDP2 with hvp="extrapolate".'
    )
