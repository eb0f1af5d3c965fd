"""Detects gradients that reach `.grad` without the correction."""

import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from torch import Tensor
from torch.utils.hooks import RemovableHandle

from hf_sgdhess.arithmetic.tensors import local_part
from hf_sgdhess.curvature.torch_private import running_backward_pass


class UncorrectedGradients:
    """Detects gradients accumulated outside `optimizer.backward`, with a hook on each parameter."""

    def __init__(self) -> None:
        self._hooks: dict[Tensor, RemovableHandle] = {}
        self._own_passes: set[int] = set()
        self._any_pass_is_corrected = False
        self._reached: set[Tensor] = set()
        weakref.finalize(self, _remove, self._hooks)

    @contextmanager
    def expecting(self, params: Sequence[Tensor], *, any_pass: bool) -> Iterator[None]:
        for param in params:
            if param not in self._hooks:
                self._hooks[param] = param.register_post_accumulate_grad_hook(partial(_note, weakref.ref(self)))
        self._own_passes, self._any_pass_is_corrected = set(), any_pass
        try:
            yield
        finally:
            self._any_pass_is_corrected = False

    def expect_from(self, objective: Tensor) -> None:
        if not self._any_pass_is_corrected and objective.requires_grad:
            objective.register_hook(lambda _: self._own_passes.add(running_backward_pass()))

    @property
    def saw_own_pass(self) -> bool:
        return bool(self._own_passes)

    def are_present(self) -> bool:
        """Gradients that have since been cleared do not count, as when a generator's loss runs through a critic."""
        self._reached = {param for param in self._reached if param.grad is not None and local_part(param.grad).any()}
        return bool(self._reached)


def _note(reference: weakref.ref[UncorrectedGradients], param: Tensor) -> None:
    detector = reference()
    if (
        detector is not None
        and not detector._any_pass_is_corrected
        and running_backward_pass() not in detector._own_passes
    ):
        detector._reached.add(param)


def _remove(hooks: dict[Tensor, RemovableHandle]) -> None:
    for hook in hooks.values():
        hook.remove()
