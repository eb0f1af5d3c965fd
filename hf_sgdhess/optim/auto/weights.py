"""Tells what kind of weights a run trains, and how large they are."""

import math
from collections.abc import Sequence
from statistics import median
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn

from hf_sgdhess.arithmetic.tensors import whole, working_dtype
from hf_sgdhess.utils.modules import with_running_statistics

Kind = Literal["pretrained", "adapter", "tables", "new", "new with BatchNorm", "new head", "trained head"]

_MOST_EXAMINED = 32  # matrices
_UNEVENNESS_OF_TRAINED = 5  # random matrices have about 2 or less, and published ones had 11 to 106


class Description(NamedTuple):
    """One part of a model, when its training begins.

    Args:
        kind: What the weights are.
        width: The usual length of a matrix's shorter side.
        size: The usual size of a weight. A matrix counts as at least as large as a new one of its shape.
    """

    kind: Kind
    width: float
    size: float


@torch.no_grad()
def described(params: Sequence[Tensor], is_head: bool, model: nn.Module | None) -> Description:
    """Describe these parameters of the model. Without the model, only their values tell. Every rank must call it."""
    matrices = [param for param in params if param.ndim > 1 and param.numel()]
    examined = matrices[:: math.ceil(len(matrices) / _MOST_EXAMINED) or 1]
    rows = [_mean_squares_of_rows(matrix) for matrix in examined]
    unevenness = [_unevenness(squares, matrix) for squares, matrix in zip(rows, examined, strict=True)]
    kind = _kind_of_head(params, model) if is_head else _kind_of_body(median(unevenness or [0]), len(matrices), model)
    if not examined:
        return Description(kind, 1, median(_root_mean_square(whole(param)) for param in params) or 1.0)
    width = median(min(matrix.shape[:2]) for matrix in examined)
    # LoRA's B has few inputs, but its steps act on the whole width. Half of an adapter's matrices are such.
    sides = [max(matrix.shape[:2]) if kind == "adapter" else matrix.shape[1] for matrix in examined]
    sizes = [max(float(squares.mean()), 1 / side) for squares, side in zip(rows, sides, strict=True)]
    return Description(kind, width, median(map(math.sqrt, sizes)))


def _kind_of_body(unevenness: float, matrices: int, model: nn.Module | None) -> Kind:
    if model is not None and _trains_only_tables(model):
        return "tables"
    if hasattr(model, "peft_config"):
        return "adapter"
    if unevenness > _UNEVENNESS_OF_TRAINED:
        return "pretrained"
    # A few such layers, as in a Conformer, leave the other matrices as sensitive as a Transformer's.
    is_mostly_normalized = model is not None and len(with_running_statistics(model)) > matrices / 2
    return "new with BatchNorm" if is_mostly_normalized else "new"


def _trains_only_tables(model: nn.Module) -> bool:
    tables = [module for module in model.modules() if isinstance(module, nn.Embedding | nn.EmbeddingBag)]
    in_tables = {param for table in tables for param in table.parameters()}
    return all(param in in_tables for param in model.parameters() if param.requires_grad)


def _kind_of_head(params: Sequence[Tensor], model: nn.Module | None) -> Kind:
    """A head is new if its last layer is as transformers or torch creates one."""
    matrices = [param for param in params if param.ndim > 1]
    if not matrices:
        return "trained head"
    if _is_as_torch_creates_it(whole(matrices[-1])):
        return "new head"
    biases = [param for param in params if param.shape == matrices[-1].shape[:1]]
    if biases and whole(biases[-1]).any():
        return "trained head"
    # A ranker's only bias gets no gradient, so it is zero after training too.
    could_tell = bool(biases) and len(biases[-1]) > 1
    return "trained head" if not could_tell and _was_saved_with_its_head(model) else "new head"


def _is_as_torch_creates_it(matrix: Tensor) -> bool:
    """Its values are then uniform up to a bound. Training soon takes one of them past it."""
    bound = math.prod(matrix.shape[1:]) ** -0.5
    largest = float(matrix.abs().max())
    return largest <= 1.005 * bound and 0.45 * bound < _root_mean_square(matrix)


def _was_saved_with_its_head(model: nn.Module | None) -> bool:
    """Whether the checkpoint's configuration names the class that the model has now. FSDP puts a prefix before it."""
    classes = [type(module).__name__ for module in model.modules()] if model is not None else []
    saved = getattr(getattr(model, "config", None), "architectures", None) or ()
    return any("For" in name and own.endswith(name) for name in saved for own in classes)


def _root_mean_square(tensor: Tensor) -> float:
    return float(torch.linalg.vector_norm(tensor, dtype=working_dtype(tensor))) / math.sqrt(tensor.numel() or 1)


def _mean_squares_of_rows(matrix: Tensor) -> Tensor:
    rows = whole(matrix).flatten(1)
    return torch.linalg.vector_norm(rows, dim=1, dtype=working_dtype(rows)) ** 2 / rows.shape[1]


def _unevenness(squares: Tensor, matrix: Tensor) -> float:
    """Return the relative variance of the rows' mean squares, times a row's length. Training makes rows differ."""
    if len(squares) < 2 or not squares.any():
        return 0.0
    return float(squares.var() / squares.mean() ** 2) * matrix.numel() / len(matrix)
