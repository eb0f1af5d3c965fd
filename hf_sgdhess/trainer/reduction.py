"""Reads from a loss's graph how it was reduced to one number: what it was divided by, and which labels counted."""

import re
from typing import Any, NamedTuple

from torch import Tensor

from hf_sgdhess.trainer.targets import IGNORED_LABEL

_MEAN, _SUM = 1, 2  # ATen's codes
_ARITHMETIC = re.compile(r"(Add|Sub|Rsub|Mul|Neg|Where|ToCopy|Clone|Alias|View|Squeeze|Unsqueeze)Backward\d")
_PASSING_THROUGH = ("_DDPSinkBackward", "BackwardHookFunctionBackward")


class Term(NamedTuple):
    """One reduction of many numbers, and every number by which it is divided on its way to the loss."""

    divisors: tuple[float, ...] = ()
    is_plain_sum: bool = False
    is_compiled: bool = False
    ignored: int = IGNORED_LABEL
    class_weights: Tensor | None = None


def terms_of(loss: Tensor) -> list[Term]:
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


def _term(node: Any, divisors: tuple[float, ...]) -> Term:
    name, reduction = node.name(), getattr(node, "_saved_reduction", None)
    is_sum = name.startswith("SumBackward") or reduction == _SUM
    term = Term(divisors, is_sum and not divisors, is_compiled=name.startswith("CompiledFunction"))
    if name.startswith("MeanBackward"):
        return term._replace(divisors=(*divisors, node._saved_self_sym_numel))
    if name.startswith("NllLoss"):
        own = (_number(_saved(node, "total_weight")),) if reduction == _MEAN else ()
        ignored = (node._saved_ignore_index + 2**63) % 2**64 - 2**63  # a negative one reads as unsigned
        return term._replace(divisors=divisors + own, ignored=ignored, class_weights=_saved(node, "weight"))
    return term._replace(ignored=node.metadata.get("ignore_index", IGNORED_LABEL))


def _saved(node: Any, name: str) -> Any:
    """None if it was offloaded or checkpointed: it may then be fetched only once, and that is for the backward pass."""
    is_stored_away = getattr(getattr(node, f"_raw_saved_{name}", None), "unpack_hook", None) is not None
    return None if is_stored_away else getattr(node, f"_saved_{name}")


def _number(value: Any) -> float:
    return float("nan") if value is None else float(value.detach() if isinstance(value, Tensor) else value)
