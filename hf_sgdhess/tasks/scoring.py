"""Runs a model over a split on any number of processes, with the same batches and so the same result."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol

import torch
from accelerate import PartialState
from accelerate.state import AcceleratorState, is_initialized
from accelerate.utils import broadcast, gather_object
from torch import nn
from tqdm.auto import tqdm

from hf_sgdhess.tasks.progress import shows_bars
from hf_sgdhess.utils.modules import with_running_statistics
from hf_sgdhess.utils.overriding import overridden

_FULL_BATCH_TOKENS = 128  # the longest rows of which a batch holds its full size


@dataclass
class Scores:
    metrics: dict[str, Any]
    predictions: list[Any] = field(default_factory=list)
    references: list[Any] | None = None
    details: list[Any] = field(default_factory=list)  # whatever else is saved of each prediction

    def named(self, prefix: str) -> dict[str, Any]:
        return {f"{prefix}_{name}": value for name, value in self.metrics.items()}


class Scorer(Protocol):
    def __call__(self, model: Any, rows: Any, /, loss_only: bool = False) -> Scores: ...

    def prediction_files(self, model: Any, scores: Scores) -> dict[str, list[str]]:
        """The lines of each file, by its name."""


def batches_by_length(lengths: Sequence[int], batch_size: int) -> list[list[int]]:
    """Return batches of row numbers, longest first. Long rows get smaller batches, since attention is quadratic."""
    order, batches, start = sorted(range(len(lengths)), key=lambda row: -lengths[row]), [], 0
    while start < len(order):
        share = (_FULL_BATCH_TOKENS / max(lengths[order[start]], _FULL_BATCH_TOKENS)) ** 2
        batches.append(order[start : start + max(1, int(batch_size * share))])
        start += len(batches[-1])
    return batches


def map_batches(
    model: nn.Module, batches: list[list[int]], work: Callable[[list[int]], list[Any]], progress: bool
) -> list[Any]:
    """Apply `work` to batches of row numbers. Every rank gets one result per row, in the rows' own order."""
    state = PartialState()
    # A sharded model needs as many passes on each rank. A repeated row only overwrites its own result.
    batches = batches + batches[-1:] * (-len(batches) % state.num_processes)
    results: list[tuple[int, Any]] = []
    with _for_scoring(model, state):
        ours = batches[state.process_index :: state.num_processes]
        for rows in tqdm(ours, "Scoring", leave=False, disable=not (shows_bars(progress) and state.is_main_process)):
            results += zip(rows, work(rows), strict=True)
    by_row = dict(gather_object(results))
    return [by_row[row] for row in range(len(by_row))]


@contextmanager
def _for_scoring(model: nn.Module, state: PartialState) -> Iterator[None]:
    """Make the model behave like its checkpoint: with rank 0's BatchNorm statistics, and without autocast."""
    if state.num_processes > 1:
        for module in with_running_statistics(model).values():
            broadcast(list(module.buffers(recurse=False)))
    was_training = model.training
    model.eval()
    with torch.no_grad(), torch.random.fork_rng([]), overridden(model, "forward", _without_autocast(model)):
        yield
    model.train(was_training)


def _without_autocast(model: Any) -> Any:
    """Accelerate replaces the model's `forward` to add autocast, and keeps the original."""
    if hasattr(model, "_original_forward"):
        return model._original_forward
    if "forward" in vars(model) and is_initialized() and AcceleratorState().mixed_precision != "no":
        raise RuntimeError("This accelerate adds autocast in a way that we cannot undo to score. Upgrade hf-sgdhess.")
    return model.forward
