"""A twice-differentiable replacement for the fused kernel with which trl scores tokens.

The kernel has no second derivative, and trl has no other path. Only the kernel is replaced, so trl still handles
labels, masks and scores.
"""

import inspect
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from hf_sgdhess.curvature.rules.base import widen

KERNEL = "trl.kernels.chunked_logprob.ChunkedLogProbFunction"
_STATISTICS = ("entropy", "log_sum_sq_probs", "mean_logits", "is_top1")


class UnknownOption(Exception):
    pass


def stand_in(kernel: Any) -> Callable[..., tuple[Tensor | None, ...]]:
    """Takes the kernel's arguments and defaults. It ignores unknown ones, so the caller must compare the two."""
    signature, known = inspect.signature(kernel.forward), inspect.signature(_scores).parameters

    def run(*args: Any, **kwargs: Any) -> tuple[Tensor | None, ...]:
        call = signature.bind(None, *args, **kwargs)
        call.apply_defaults()
        options = dict(list(call.arguments.items())[1:])
        unknown = {*options["outputs"]} - {"log_probs", *_STATISTICS}
        if unknown:
            raise UnknownOption(", ".join(sorted(unknown)))
        return _scores(**{name: value for name, value in options.items() if name in known})

    return run


def _scores(
    hidden: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    targets: Tensor,
    temperature: float,
    final_logit_softcapping: float | None,
    logit_scale: float,
    outputs: tuple[str, ...],
    support_ids: Tensor | None = None,
    score_ids: Tensor | None = None,
    vocab_size: int | None = None,
) -> tuple[Tensor | None, ...]:
    if vocab_size is not None:  # the head is padded beyond it
        weight = weight[:vocab_size]
        bias = None if bias is None else bias[:vocab_size]
    logits = widen(F.linear(hidden, weight.to(hidden.dtype), None if bias is None else bias.to(hidden.dtype)))
    if (cap := final_logit_softcapping) is not None:
        logits = (logits * (logit_scale / cap)).tanh() * (cap / temperature)
    elif logit_scale != temperature:
        logits = logits * (logit_scale / temperature)
    log_probs = logits.log_softmax(-1)
    # A sampler that drew from a part of the vocabulary gave that part the whole mass.
    log_mass = 0.0 if support_ids is None else _picked(log_probs, support_ids, -torch.inf).logsumexp(-1, keepdim=True)
    statistics = {
        "entropy": lambda: -(log_probs.exp() * log_probs).sum(-1),
        "log_sum_sq_probs": lambda: (2 * log_probs.detach()).logsumexp(-1),
        "mean_logits": lambda: logits.detach().mean(-1),
        "is_top1": lambda: logits.argmax(-1) == targets,
    }
    return (
        (log_probs.gather(-1, targets[:, None]) - log_mass)[:, 0],
        *(statistics[name]() if name in outputs else None for name in _STATISTICS),
        None if score_ids is None else _picked(log_probs - log_mass, score_ids, 0.0),
    )


def _picked(values: Tensor, ids: Tensor, for_padding: float) -> Tensor:
    return values.gather(-1, ids.clamp(min=0).long()).masked_fill(ids < 0, for_padding)
