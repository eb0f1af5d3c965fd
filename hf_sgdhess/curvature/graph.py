"""Reads a loss's autograd graph."""

from typing import Any

import torch
from torch import Tensor


def nodes_of(loss: Tensor) -> set[Any]:
    seen, waiting = set(), [loss.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting.extend(parent for parent, _ in node.next_functions)
    return seen


def custom_functions(loss: Tensor) -> set[Any]:
    return {node._forward_cls for node in nodes_of(loss) if hasattr(node, "_forward_cls")}


def computes_in_bfloat16(loss: Tensor) -> bool:
    """Autocast is usually turned on inside the forward pass, so only the graph can tell."""
    return any(output.dtype == torch.bfloat16 for node in nodes_of(loss) for output in node._input_metadata)
