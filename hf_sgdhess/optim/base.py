"""An ordinary torch optimizer: the step, the parameter groups and their checks. A subclass adds the update."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from hf_sgdhess.arithmetic.precision import without_autocast
from hf_sgdhess.arithmetic.tensors import global_norm, gradients_of, refuse_sparse
from hf_sgdhess.arithmetic.weights import Weights
from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.loading import Float32State
from hf_sgdhess.optim.validation import checked_options, require_agreement
from hf_sgdhess.utils.private_names import needing_private_names

Group = dict[str, Any]


class BaseOptimizer(Float32State):
    """A subclass defines a parameter's initial state (`_new_state`) and the update (`_update`)."""

    algorithm: ClassVar[str]
    _shared_options: Sequence[str] = ()  # options that must agree in all groups
    _takes_complex: ClassVar[bool] = True
    _is_being_built = False

    def __init__(self, params: ParamsT, defaults: Group) -> None:
        self._is_being_built = True
        super().__init__(params, checked_options(type(self), defaults))
        self._is_being_built = False

    def _new_state(self, param: Tensor, group: Group) -> dict[str, Any]:
        raise NotImplementedError

    def _update(self) -> None:
        raise NotImplementedError

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update the weights from their gradients.

        Args:
            closure: A function that computes the gradients and returns the loss, which this returns too.
        """
        with torch.enable_grad():
            loss = None if closure is None else closure()
        # Lightning steps inside its autocast region, where the state's own products would be rounded.
        with needing_private_names(self.algorithm, "choose another optimizer"), torch.no_grad(), without_autocast():
            self._check_options()  # schedulers write to the groups
            refuse_sparse(gradients := gradients_of(parameters_of(self)))
            if self._is_asked_to_allocate():
                self._allocate()
            elif gradients:
                self._settle_loaded_state()
                self._create_missing_state()
                self._update()
        return loss

    def add_param_group(self, param_group: Group) -> None:
        for name in self._shared_options if not self._is_being_built else ():  # a schedule may have changed them
            param_group.setdefault(name, self.param_groups[0][name])
        super().add_param_group(param_group)
        try:
            self._check_options()
            if not self._takes_complex and any(param.is_complex() for param in param_group["params"]):
                raise UsageError(f"{self.algorithm} does not take complex parameters. Use adamhess or sgdhess.")
        except UsageError:
            self.param_groups.pop()
            raise

    def _check_options(self) -> None:
        for group in self.param_groups:
            group.update(checked_options(type(self), group))
        require_agreement(self.param_groups, self._shared_options)

    def _create_missing_state(self) -> None:
        for group in self.param_groups:
            for param in group["params"]:
                if param.grad is not None and not self.state[param]:
                    self.state[param].update(self._new_state(param, group))

    def _is_asked_to_allocate(self) -> bool:
        """torch.distributed.checkpoint makes an optimizer create its state by a step with zero gradients and lr=0."""
        if self.state or any(group["lr"] for group in self.param_groups):
            return False
        gradients = gradients_of(parameters_of(self))
        return bool(gradients) and not global_norm(gradients)  # over all shards, so that the ranks decide alike

    def _allocate(self) -> None:
        self._create_missing_state()
        for param in self._trainable():
            Weights(self.state).allocate(param)

    def _trainable(self) -> list[Tensor]:
        return [param for param in parameters_of(self) if param.requires_grad]


def parameters_of(optimizer: Optimizer) -> list[Tensor]:
    return [param for group in optimizer.param_groups for param in group["params"]]
