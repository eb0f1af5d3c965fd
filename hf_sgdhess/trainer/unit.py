"""Finds out, on a run's first micro-batch, what the loss is a mean or a sum of."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from accelerate import Accelerator
from torch import Tensor

from hf_sgdhess.trainer.reduction import Term, terms_of
from hf_sgdhess.trainer.targets import Counter, Labels, examples, positions

# The loss of so many copies of the same micro-batch, in evaluation mode. None if that cannot be had.
Repeat = Callable[[int], Tensor | None]


def unit_of(loss: Tensor, batch: Any, guess: Labels, repeat: Repeat, accelerator: Accelerator) -> Counter | None:
    """The counter by which the loss divides on every rank, or None for a sum. Without evidence, `guess`."""
    terms = terms_of(loss)
    if any(term.is_compiled for term in terms) and (uncompiled := repeat(1)) is not None:
        terms = terms_of(uncompiled)
    told = next((term for term in terms if (term.ignored, term.class_weights is None) != (guess.ignored, True)), Term())
    own = replace(guess, ignored=told.ignored, class_weights=told.class_weights)
    counters: list[Counter] = [own, guess, replace(own, shifted=not guess.shifted), examples, positions]
    divisors = [divisor for term in terms for divisor in term.divisors]
    fits = [any(math.isclose(counter(batch), divisor, rel_tol=1e-5) for divisor in divisors) for counter in counters]
    fits.append(bool(terms) and all(term.is_plain_sum for term in terms) and _doubles(repeat))
    if not guess(batch):  # nothing can be told from a batch without targets
        fits = [True] * len(fits)
    votes = accelerator.reduce(torch.tensor(fits, device=accelerator.device).int(), "sum").tolist()
    agreed = (unit for unit, count in zip([*counters, None], votes, strict=True) if count == accelerator.num_processes)
    return next(agreed, guess)


@torch.no_grad()
def _doubles(repeat: Repeat) -> bool:
    """A sum in the graph may run over features, or over terms that were already divided."""
    once, twice = repeat(1), repeat(2)
    return once is not None and twice is not None and bool(once) and math.isclose(twice, 2 * once, rel_tol=0.05)
