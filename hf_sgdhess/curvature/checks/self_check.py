"""Tests the exact Hessian-vector product of a whole model."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from hf_sgdhess.curvature.checks.audit import DerivativeAudit, explaining_missing_derivatives
from hf_sgdhess.curvature.checks.differences import Differences, KeepFloat64, smallest
from hf_sgdhess.curvature.second_order_mode import twice_differentiable
from hf_sgdhess.errors import UsageError
from hf_sgdhess.utils.modules import restored_tensors


def check_hvp(
    model: nn.Module,
    batch: Any,
    loss_fn: Callable[[nn.Module, Any], Tensor] | None = None,
    *,
    tolerance: float = 1e-3,
    fast_rules: bool = True,
) -> float:
    """Test a model's exact Hessian-vector product against finite differences, along a random direction.

    The test runs in float64, with the same dropout masks in every pass. It leaves weights, gradients, buffers and
    random state as they were.

    Args:
        model: The model, in the mode in which it will train.
        batch: One batch of its inputs.
        loss_fn: Returns the loss from the model and the batch. By default the loss is `model(**batch)["loss"]`.
        tolerance: The largest relative error that passes.
        fast_rules: Whether to test this package's second derivatives, or else PyTorch's.

    Returns:
        The relative error.

    Raises:
        UsageError: If the error is above `tolerance`.

    >>> model = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 1))
    >>> check_hvp(model, torch.randn(16, 4), lambda model, batch: model(batch).square().mean()) < 1e-3
    True
    """
    if not trainable(model):
        raise UsageError("check_hvp needs a model with at least one trainable parameter.")
    batch = tree_map_only(
        Tensor, partial(_at_least, torch.float64), dict(batch) if isinstance(batch, Mapping) else batch
    )

    def loss() -> Tensor:
        copy = dict(batch) if isinstance(batch, dict) else batch  # Trainer pops the labels
        return model(**copy)["loss"] if loss_fn is None else loss_fn(model, copy)

    stand_ins, errors = DerivativeAudit(tests=False), []
    with with_copies_in(torch.float64, model), torch.enable_grad(), KeepFloat64():
        params = trainable(model)
        differences = Differences(loss, params, _compared_entries(model, params))
        with twice_differentiable(fast_rules, stand_ins), explaining_missing_derivatives():
            product = differences.product()
        with twice_differentiable(False, stand_ins):  # the same attention kernel draws the same dropout masks
            for error in differences.errors(product):
                if error <= tolerance:
                    return error
                errors.append(error)
    if math.isnan(smallest(errors)):
        raise UsageError("check_hvp found derivatives that are not finite. Check the loss on this batch.")
    raise UsageError(
        f"The exact Hessian-vector product of this model differs from finite differences by {smallest(errors):.1e} "
        f"(relative; {tolerance:g} is allowed). The usual cause is a custom autograd.Function or kernel whose backward "
        'is not differentiable, or a detach() inside the loss. Replace it, or set hvp="extrapolate".'
    )


def trainable(model: nn.Module) -> list[Tensor]:
    return [param for param in model.parameters() if param.requires_grad]


@contextmanager
def with_copies_in(dtype: torch.dtype | None, model: nn.Module) -> Iterator[None]:
    """Put copies, of at least that type, in the places of the model's parameters and buffers.

    Changing a parameter's own dtype would cut DDP's hooks off it.
    """
    with restored_tensors(model) as places:
        copies = {tensor: _copy_of(tensor, dtype) for tensor in {tensor for *_, tensor in places}}
        for module, name, tensor in places:
            setattr(module, name, copies[tensor])
        yield


def _copy_of(tensor: Tensor, dtype: torch.dtype | None) -> Tensor:
    copy = _at_least(dtype, tensor.detach()).clone()
    return nn.Parameter(copy, tensor.requires_grad) if isinstance(tensor, nn.Parameter) else copy


def _at_least(dtype: torch.dtype | None, tensor: Tensor) -> Tensor:
    tensor = tensor.cpu() if tensor.is_mps and dtype == torch.float64 else tensor  # Apple's GPUs have no float64
    is_number = tensor.is_floating_point() or tensor.is_complex()
    return tensor.to(torch.promote_types(tensor.dtype, dtype)) if dtype and is_number else tensor


def _compared_entries(model: nn.Module, params: list[Tensor]) -> list[Tensor]:
    """An embedding withholds the gradient of its padding row on purpose, so no Hessian is expected to match there."""
    masks: dict[Tensor, Tensor] = {param: param.new_ones(()) for param in params}
    for module in model.modules():
        if isinstance(module, nn.Embedding) and module.padding_idx is not None and module.weight in masks:
            masks[module.weight] = module.weight.new_ones(len(module.weight), 1)
            masks[module.weight][module.padding_idx] = 0
    return list(masks.values())
