"""Reads a loss's autograd graph."""

from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor


def nodes_of(tensors: Iterable[Tensor], stop_at: Callable[[Any], bool] = lambda node: False) -> set[Any]:
    seen, waiting = set(), [tensor.grad_fn for tensor in tensors]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen and not stop_at(node):
            seen.add(node)
            waiting.extend(parent for parent, _ in node.next_functions)
    return seen


def used_outputs(loss: Tensor) -> set[tuple[Any, int]]:
    """Each node, with the number of each of its outputs that the loss depends on."""
    edges = {edge for node in nodes_of([loss]) for edge in node.next_functions} | {(loss.grad_fn, loss.output_nr)}
    return {(node, number) for node, number in edges if node is not None}
