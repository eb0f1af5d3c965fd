"""The options of our optimizers, as fields of the training arguments."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from hf_sgdhess.options import option


@dataclass
class OptimizerOptions:
    """An option left at None has the chosen optimizer's default."""

    momentum: float | None = option(None, "β, or β₁ for adamhess and soaphess. For sgd it is 0 unless set.")
    dampening: float | None = option(None, "As in torch.optim.SGD. Equal to momentum, it gives Algorithm 1.")
    correction: float | None = option(None, "γ, the weight of the Hessian-vector product. 0 turns it off.")
    hvp: str | None = option(None, "How the product is taken: exact, extrapolate, or for the Adam forms lookahead.")
    max_momentum_norm: float | None = option(None, "The paper's G: clip the momentum to this norm.")
    offset: float | None = option(None, "sgdhess_adaptive: added to the sum of squared gradient norms. 1 unless set.")
    alpha_scale: float | None = option(None, "sgdhess_adaptive: the paper's K, which ties the momentum to the rate.")
    adahessian_epsilon: float | None = option(None, "adahessian: added to the denominator. 1e-4 unless set.")
    fast_rules: bool = option(True, "Use our second-order rules. False leaves all to PyTorch's double backward.")
    check_hvp: bool | None = option(None, "Test the whole exact product before step 1. False tests no part of it.")
    refresh_interval: int | None = option(None, "soaphess, soap: steps between updates of the bases. 10 unless set.")
    max_side: int | None = option(None, "The longest side with a whole basis. 256 for soaphess, 1024 for soap.")
    rank: int | None = option(None, "soaphess: leading directions of a side without a whole basis. 16 unless set.")


UNSET: dict[str, Any] = {entry.name: entry.default for entry in dataclasses.fields(OptimizerOptions)}


def is_borrowed(args: Any, name: str) -> bool:
    """Whether the field has another meaning in these arguments. A class's own `rank` may be LoRA's or the process's."""
    return name == "rank" and args.__dataclass_fields__.get(name) is not OptimizerOptions.__dataclass_fields__[name]
