"""Lets the work on many sharded matrices share each collective, and each factorization.

The work on one stack of matrices is a generator, a `Coroutine`. Where it needs data from other ranks it yields a
request, and is sent the result. `run_together` advances all coroutines in step and joins their requests into one
message, so the number of collectives does not depend on the number of matrices.
"""

import math
from collections.abc import Generator, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor


@dataclass(frozen=True)
class Ranks:
    """The ranks among which a matrix is divided."""

    group: Any
    device_type: str  # where the group communicates. With CPU offloading, the tensors are elsewhere

    def shard_lengths(self, length: int) -> list[int]:
        """As DTensor divides an axis: the last shards may be short or empty."""
        count = self.group.size()
        full = math.ceil(length / count)
        return [max(0, min(full, length - rank * full)) for rank in range(count)]


@dataclass
class Sum:
    """Requests the sum of `tensor` over the ranks."""

    ranks: Ranks
    tensor: Tensor

    @staticmethod
    def run(ranks: Ranks, requests: Sequence["Sum"]) -> list[Tensor]:
        tensors = [request.tensor for request in requests]
        message = _joined(tensors).to(ranks.device_type)
        dist.all_reduce(message, group=ranks.group)
        return _parted(message.to(tensors[0].device), [tensor.shape for tensor in tensors])


@dataclass
class Reshard:
    """Requests `tensor`, now divided along the axis `source` of that whole `length`, divided along `target` instead."""

    ranks: Ranks
    tensor: Tensor
    source: int
    target: int
    length: int

    @staticmethod
    def run(ranks: Ranks, requests: Sequence["Reshard"]) -> list[Tensor]:
        outgoing = list(zip(*(request._pieces() for request in requests), strict=True))  # [rank][request]
        incoming = list(zip(*(request._incoming_shapes() for request in requests), strict=True))
        sent_sizes = [sum(piece.numel() for piece in pieces) for pieces in outgoing]
        received_sizes = [sum(map(math.prod, shapes)) for shapes in incoming]
        sent = _joined(piece for pieces in outgoing for piece in pieces).to(ranks.device_type)
        received = sent.new_empty(sum(received_sizes))
        dist.all_to_all_single(received, sent, received_sizes, sent_sizes, group=ranks.group)
        pieces = _parted(received.to(requests[0].tensor.device), [shape for shapes in incoming for shape in shapes])
        return [torch.cat(pieces[index :: len(requests)], request.source) for index, request in enumerate(requests)]

    def _pieces(self) -> Sequence[Tensor]:
        return self.tensor.split(self.ranks.shard_lengths(self.tensor.shape[self.target]), self.target)

    def _incoming_shapes(self) -> list[list[int]]:
        shapes = []
        for length in self.ranks.shard_lengths(self.length):
            shape = list(self.tensor.shape)
            shape[self.source] = length
            shape[self.target] = self.ranks.shard_lengths(shape[self.target])[self.ranks.group.rank()]
            shapes.append(shape)
        return shapes


@dataclass
class Cholesky:
    """Requests the Cholesky factors of a stack. Each call is slow on a GPU, so all of one size share one."""

    tensor: Tensor

    @staticmethod
    def run(size: int, requests: Sequence["Cholesky"]) -> Sequence[Tensor]:
        stacks = [request.tensor for request in requests]
        factors = torch.linalg.cholesky_ex(torch.cat(stacks) if stacks[1:] else stacks[0]).L  # `cholesky` would wait
        return list(factors.split([len(stack) for stack in stacks]))


Result = TypeVar("Result")
Coroutine = Generator[Sum | Reshard | Cholesky, Tensor, Result]


def summed(tensor: Tensor, ranks: Ranks | None) -> Coroutine[Tensor]:
    """The sum of the ranks' partial results. Without ranks, `tensor` is already complete."""
    return tensor if ranks is None else (yield Sum(ranks, tensor))


def summed_product(first: Tensor, second: Tensor, ranks: Ranks | None) -> Coroutine[Tensor]:
    """A matrix product whose inner axis is divided among the ranks."""
    return (yield from summed(first @ second, ranks))


def run_together(coroutines: Iterable[Coroutine[None]]) -> None:
    """Run the coroutines to their ends. Every rank must give the same ones, in the same order.

    A coroutine that requests nothing ends before the next begins, so only those that wait hold temporaries at once.
    """
    answers: list[tuple[Coroutine[None], Any]] = [(coroutine, None) for coroutine in coroutines]
    while answers:
        waiting: dict[tuple[Any, ...], list[tuple[Coroutine[None], Any]]] = {}
        for coroutine, answer in answers:
            try:
                request = coroutine.send(answer)
            except StopIteration:
                continue
            shared = request.tensor.shape[-1] if isinstance(request, Cholesky) else request.ranks
            message = type(request), shared, request.tensor.dtype, request.tensor.device
            waiting.setdefault(message, []).append((coroutine, request))
        answers = []
        for (kind, shared, *_), entries in waiting.items():
            senders, requests = zip(*entries, strict=True)
            answers += zip(senders, kind.run(shared, requests), strict=True)


def _joined(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([tensor.flatten() for tensor in tensors])


def _parted(flat: Tensor, shapes: Sequence[Sequence[int]]) -> list[Tensor]:
    pieces = flat.split([math.prod(shape) for shape in shapes])
    return [piece.view(shape) for piece, shape in zip(pieces, shapes, strict=True)]
