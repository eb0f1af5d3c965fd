"""The corrected gradient at the price of a plain one: ∇L(x + v) = g + H v + O(‖v‖²)."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import compress

import torch
from torch import Tensor, nn

from hf_sgdhess.arithmetic.tensors import Factor, local_part, working_dtype
from hf_sgdhess.arithmetic.weights import Move, Weights, is_rounded
from hf_sgdhess.curvature.method import HvpMethod, MicroBatchContext, Objective, StepSum
from hf_sgdhess.curvature.torch_private import has_storage_to_itself, noting_data_access

_MIN_SWAPPED_SIZE = 2**16  # smaller tensors are copied faster all together


class Extrapolate(HvpMethod):
    """Shifts the weights for the pass, and puts them back bit for bit, after an exception too.

    Subtracting the shift again would round, so each parameter has a spare buffer. A small parameter is copied into it.
    For a large one, the buffer gets the shifted weights and replaces `.data`, which takes one pass over them and not
    three.
    """

    name = "extrapolate"
    _needs_own_backward = False

    def __init__(self) -> None:
        super().__init__()
        self._spares: dict[Tensor, Tensor] = {}  # kept, since mapping fresh memory takes longer than copying
        self._copied: set[Tensor] = set()
        self._swapped: dict[Tensor, Tensor] = {}  # the true data
        self._applied: MicroBatchContext | None = None
        self._versions: dict[Tensor, int] = {}
        self._touched: set[Tensor] = set()

    @contextmanager
    def _pass(self, context: MicroBatchContext, sums: StepSum) -> Iterator[Objective]:
        if self._applied is None:
            self._applied = context
            for move in context.shift:
                self._shift(move, context.weights)
            self._versions = {param: param._version for move in context.shift for param in move.params}
            torch.clear_autocast_cache()  # an enclosing autocast region caches its casts of the weights
        with noting_data_access(self._touched.add):
            yield lambda loss: loss

    @torch.no_grad()
    def _shift(self, move: Move, weights: Weights) -> None:
        in_place = [not _may_swap(param) for param in move.params]
        for param, direction, is_copied in zip(move.params, move.directions, in_place, strict=True):
            if not is_copied:
                self._swap(param, direction, move.factor)
        if params := list(compress(move.params, in_place)):
            torch._foreach_copy_([self._spare(param) for param in params], [local_part(param) for param in params])
            self._copied.update(params)
            weights.move(Move(params, list(compress(move.directions, in_place)), move.factor), keep_remainder=False)

    def _swap(self, param: Tensor, direction: Tensor, factor: Factor) -> None:
        self._swapped[param] = param.data
        if isinstance(factor, Tensor):
            _set_data(param, torch.mul(direction, factor, out=self._spare(param)).add_(param))
        else:
            _set_data(param, torch.add(param, direction, alpha=factor, out=self._spare(param)))

    def _spare(self, param: Tensor) -> Tensor:
        local = local_part(param)
        if param not in self._spares or _layout(self._spares[param]) != _layout(local):
            self._spares[param] = torch.empty_like(local)
        return self._spares[param]

    @torch.no_grad()
    def _restore(self) -> None:
        """A forward pass may write to its weights, as `max_norm` does. What it added is added to the true ones."""
        context, self._applied = self._applied, None
        if context is None:
            return
        touched = {param for param, version in self._versions.items() if param._version != version} | self._touched
        for move in context.shift:
            for param, direction in zip(move.params, move.directions, strict=True):
                if param in touched and param in self._versions:
                    self._put_back_with_writes(Move([param], [direction], move.factor), context.weights)
        self._put_back([*self._copied, *self._swapped])
        self._versions, self._touched = {}, set()
        torch.clear_autocast_cache()

    def _put_back_with_writes(self, move: Move, weights: Weights) -> None:
        """Restore one parameter and keep what the pass added to it. One at a time, so that memory does not double."""
        (param,) = move.params
        change = local_part(param).to(working_dtype(param), copy=True)
        self._put_back([param])
        self._shift(move, weights)
        change -= local_part(param)
        self._put_back([param])
        local_part(param).add_(change)

    def _put_back(self, params: list[Tensor]) -> None:
        if copied := [param for param in params if param in self._copied]:
            # A shard is looked up anew, since FSDP may move it in its first pass.
            torch._foreach_copy_([local_part(param) for param in copied], [self._spares[param] for param in copied])
            self._copied.difference_update(copied)
        for param in params:
            if param in self._swapped:
                _set_data(param, self._swapped.pop(param))


def _may_swap(param: Tensor) -> bool:
    """False if another tensor shares its memory or a CUDA graph may hold its address: they would miss the shift."""
    if type(param) is not nn.Parameter or not param.is_cpu or param.numel() < _MIN_SWAPPED_SIZE:
        return False
    return not is_rounded(param) and has_storage_to_itself(param)


def _set_data(param: Tensor, data: Tensor) -> None:
    param.data = data
    torch.autograd.graph.increment_version(param)  # as a write would, for whatever caches the weights


def _layout(tensor: Tensor) -> tuple[object, ...]:
    return tensor.shape, tensor.stride(), tensor.dtype, tensor.device
