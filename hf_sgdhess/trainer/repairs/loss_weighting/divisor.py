"""Infers what the loss is divided by, from the autograd graph of a run's first micro-batch."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from accelerate import Accelerator
from torch import Tensor

from hf_sgdhess.trainer.repairs.loss_weighting.target_counts import (
    IGNORED_LABEL,
    LabelCounter,
    TargetCounter,
    examples,
    positions,
)
from hf_sgdhess.utils.private_names import needing_private_names

# Returns the loss of n copies of the micro-batch in evaluation mode, or None if the batch cannot be repeated.
RepeatedLoss = Callable[[int], Tensor | None]


def infer_loss_divisor(
    loss: Tensor, batch: Any, guess: LabelCounter, repeat: RepeatedLoss, accelerator: Accelerator
) -> TargetCounter | None:
    """Return the counter that matches the loss's divisor on every rank, None for a sum, or `guess` if none matches."""
    terms = reductions_of(loss)
    if any(term.is_compiled for term in terms) and (uncompiled := repeat(1)) is not None:
        terms = reductions_of(uncompiled)
    custom = next(
        (term for term in terms if (term.ignored, term.class_weights is None) != (guess.ignored, True)), Reduction()
    )
    own = replace(guess, ignored=custom.ignored, class_weights=custom.class_weights)
    counters: list[TargetCounter] = [own, guess, replace(own, shifted=not guess.shifted), examples, positions]
    divisors = [divisor for term in terms for divisor in term.divisors]
    fits = [any(math.isclose(counter(batch), divisor, rel_tol=1e-5) for divisor in divisors) for counter in counters]
    fits.append(bool(terms) and all(term.is_plain_sum for term in terms) and _doubles(repeat))
    if not guess(batch):  # a batch without targets rules nothing out
        fits = [True] * len(fits)
    votes = accelerator.reduce(torch.tensor(fits, device=accelerator.device).int(), "sum").tolist()
    agreed = (
        counter for counter, count in zip([*counters, None], votes, strict=True) if count == accelerator.num_processes
    )
    return next(agreed, guess)


@torch.no_grad()
def _doubles(repeat: RepeatedLoss) -> bool:
    """Whether the loss doubles with the batch. A sum in the graph might run over features, or over means."""
    once, twice = repeat(1), repeat(2)
    return once is not None and twice is not None and bool(once) and math.isclose(twice, 2 * once, rel_tol=0.05)


_MEAN, _SUM = 1, 2  # ATen's codes
_ARITHMETIC = re.compile(r"(Add|Sub|Rsub|Mul|Neg|Where|ToCopy|Clone|Alias|View|Squeeze|Unsqueeze)Backward\d")
_PASSING_THROUGH = ("_DDPSinkBackward", "BackwardHookFunctionBackward")


class Reduction(NamedTuple):
    """One reduction of many numbers, and every number by which it is divided on its way to the loss."""

    divisors: tuple[float, ...] = ()
    is_plain_sum: bool = False
    is_compiled: bool = False
    ignored: int = IGNORED_LABEL
    class_weights: Tensor | None = None


@needing_private_names("Weighting micro-batches", "train without accumulation on one device")
def reductions_of(loss: Tensor) -> list[Reduction]:
    terms, seen = [], set()
    waiting: list[tuple[Any, tuple[float, ...]]] = [((loss.grad_fn, loss.output_nr), ())] if loss.numel() == 1 else []
    while waiting:
        edge, divisors = waiting.pop()
        node, number = edge
        if node is None or edge in seen:
            continue
        seen.add(edge)
        if node.name() in _PASSING_THROUGH:
            waiting += [(parent, divisors) for parent in node.next_functions[number : number + 1]]
        elif node.name().startswith("DivBackward"):
            waiting.append((node.next_functions[0], (*divisors, _number(_saved(node, "other")))))
        elif _ARITHMETIC.fullmatch(node.name()) or getattr(node, "_saved_self_sym_sizes", None) == ():
            waiting += [(parent, divisors) for parent in node.next_functions]
        else:
            terms.append(_term(node, divisors))
    return terms


def _term(node: Any, divisors: tuple[float, ...]) -> Reduction:
    name, reduction = node.name(), getattr(node, "_saved_reduction", None)
    is_sum = name.startswith("SumBackward") or reduction == _SUM
    term = Reduction(divisors, is_sum and not divisors, is_compiled=name.startswith("CompiledFunction"))
    if name.startswith("MeanBackward"):
        return term._replace(divisors=(*divisors, node._saved_self_sym_numel))
    if name.startswith("NllLoss"):
        own = (_number(_saved(node, "total_weight")),) if reduction == _MEAN else ()
        ignored = (node._saved_ignore_index + 2**63) % 2**64 - 2**63  # a negative one reads as unsigned
        return term._replace(divisors=divisors + own, ignored=ignored, class_weights=_saved(node, "weight"))
    return term._replace(ignored=node.metadata.get("ignore_index", IGNORED_LABEL))


def _saved(node: Any, name: str) -> Any:
    """Return a saved tensor, or None if it was offloaded or checkpointed: only the backward pass may fetch that."""
    is_stored_away = getattr(getattr(node, f"_raw_saved_{name}", None), "unpack_hook", None) is not None
    return None if is_stored_away else getattr(node, f"_saved_{name}")


def _number(value: Any) -> float:
    return float("nan") if value is None else float(value.detach() if isinstance(value, Tensor) else value)
