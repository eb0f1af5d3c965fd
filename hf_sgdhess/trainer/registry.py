"""The optimizers that `optim=` can name, and their options. Help, arms and benchmark rows follow from this."""

import dataclasses
import inspect
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import torch
from transformers.training_args import OptimizerNames

from hf_sgdhess.errors import UsageError, did_you_mean
from hf_sgdhess.optim.adahessian import WholeBatchAdaHessian
from hf_sgdhess.optim.adamhess import AdamHess
from hf_sgdhess.optim.adaptive import AdaptiveSGDHess
from hf_sgdhess.optim.baselines import SOAP
from hf_sgdhess.optim.muon import Muon
from hf_sgdhess.optim.normalized import NormalizedSGDHess
from hf_sgdhess.optim.sgdhess import SGDHess
from hf_sgdhess.optim.soaphess import SOAPHess
from hf_sgdhess.utils.options import option


@dataclass
class OptimizerOptions:
    """One field for each option of the optimizers' constructors. None leaves it at the optimizer's default."""

    momentum: float | None = option(None, "The momentum β. For adamhess and soaphess it replaces adam_beta1.")
    dampening: float | None = option(None, "As in torch.optim.SGD. Equal to momentum, it gives Algorithm 1.")
    correction: float | None = option(None, "γ, the weight of the Hessian-vector product. 0 turns it off.")
    hvp: str | None = option(None, "How the Hessian-vector product is computed: exact, extrapolate or lookahead.")
    max_momentum_norm: float | None = option(None, "The paper's G: the momentum is clipped to this norm.")
    offset: float | None = option(None, "The paper's w, which is added to the sum of squared gradient norms.")
    alpha_scale: float | None = option(None, "The paper's K, which ties the momentum to the learning rate.")
    adahessian_epsilon: float | None = option(None, "Added to the denominator of adahessian.")
    fast_rules: bool | None = option(None, "Whether the exact product uses our second derivatives, or PyTorch's.")
    check_hvp: bool | None = option(
        None,
        "True tests the model's exact product before the first step. Unset, only custom autograd functions and 16-bit "
        "precision are tested, and with False nothing is.",
    )
    refresh_interval: int | None = option(None, "The steps between updates of the bases.")
    max_side: int | None = option(None, "The longest side of a matrix that gets a whole basis.")
    rank: int | None = option(None, "The number of leading directions of a side without a whole basis.")
    max_learning_rate: float | None = option(None, 'The highest peak that learning_rate="auto" may choose.')
    head_learning_rate: float | None = option(None, "The peak learning rate of a new head on a pretrained body.")


OPTION_NAMES = tuple(entry.name for entry in dataclasses.fields(OptimizerOptions))


def has_own_field(args: Any, name: str) -> bool:
    """Whether the arguments' class gives this name another meaning. Its `rank` may be LoRA's or the process's."""
    return name == "rank" and args.__dataclass_fields__.get(name) is not OptimizerOptions.__dataclass_fields__[name]


DEFAULT_OPTIMIZER = "sgdhess"
AUTO = "auto"
ADAM_LEARNING_RATE = 5e-5  # transformers' default


@dataclass(frozen=True)
class OptimizerInfo:
    """What an optimizer can do.

    Args:
        optimizer: Its class.
        options: What a user can set, under the names of the training arguments.
        learning_rate: Its default where the learning rate is not chosen while training.
        betas: Its defaults for `adam_beta1` and `adam_beta2`.
        auto: When the learning rate is chosen while training.
        hvp: Its default method. None for a first-order optimizer.
        is_ours: False for a baseline.
        needs_matrices: Whether it is wrong on weights that DeepSpeed has flattened.
        preset: Arguments of its constructor, in place of the class's defaults.
        fixed: Arguments of its constructor that users cannot change.
    """

    optimizer: type[torch.optim.Optimizer]
    options: tuple[str, ...]
    learning_rate: float = ADAM_LEARNING_RATE
    betas: tuple[float, float] = (0.9, 0.999)
    auto: Literal["default", "on request", "never"] = "never"
    hvp: str | None = None
    is_ours: bool = False
    needs_matrices: bool = False
    preset: dict[str, Any] = field(default_factory=dict)
    fixed: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def defaults(self) -> dict[str, Any]:
        """The constructor's arguments that are not fixed, with their defaults."""
        found = {name: entry.default for name, entry in inspect.signature(self.optimizer).parameters.items()}
        return {name: self.preset.get(name, default) for name, default in found.items() if name not in self.fixed}


_BETAS = ("adam_beta1", "adam_beta2")
_ADAM = (*_BETAS, "adam_epsilon")
_CHECKS = ("fast_rules", "check_hvp")
_OURS = ("momentum", "correction", "hvp", *_CHECKS)
_SOAP_BETAS = (0.95, 0.99)

OPTIMIZERS = {
    "sgdhess": OptimizerInfo(
        SGDHess, (*_OURS, "dampening", "max_momentum_norm"), 0.01, auto="default", hvp="exact", is_ours=True
    ),
    "sgdhess_normalized": OptimizerInfo(NormalizedSGDHess, _OURS, 0.002, hvp="exact", is_ours=True),
    "sgdhess_adaptive": OptimizerInfo(
        AdaptiveSGDHess, (*_OURS, "offset", "alpha_scale", "max_momentum_norm"), 0.002, hvp="exact", is_ours=True
    ),
    "adamhess": OptimizerInfo(AdamHess, (*_OURS, *_ADAM), auto="default", hvp="exact", is_ours=True),
    "soaphess": OptimizerInfo(
        SOAPHess,
        (*_OURS, *_ADAM, "refresh_interval", "max_side", "rank"),
        betas=_SOAP_BETAS,
        auto="default",
        hvp="lookahead",
        is_ours=True,
        needs_matrices=True,
    ),
    "sgd": OptimizerInfo(torch.optim.SGD, ("momentum", "dampening", "nesterov"), 0.01),
    "nesterov": OptimizerInfo(
        torch.optim.SGD, ("momentum",), 0.01, preset={"momentum": 0.9}, fixed={"nesterov": True, "dampening": 0}
    ),
    "adam": OptimizerInfo(torch.optim.Adam, _ADAM),
    "adamw": OptimizerInfo(torch.optim.AdamW, _ADAM, auto="on request"),
    "nadam": OptimizerInfo(torch.optim.NAdam, _ADAM, fixed={"decoupled_weight_decay": True}),
    "adahessian": OptimizerInfo(WholeBatchAdaHessian, (*_BETAS, "adahessian_epsilon", *_CHECKS), 0.01, hvp="exact"),
    "muon": OptimizerInfo(Muon, ("momentum", *_ADAM), auto="on request", needs_matrices=True),
    "soap": OptimizerInfo(SOAP, (*_ADAM, "refresh_interval", "max_side"), betas=_SOAP_BETAS, needs_matrices=True),
}
_STOCK_NAMES = [name.value for name in OptimizerNames]


def optimizer_name(optim: Any) -> str:
    """Return the name that `args.optim` stands for. Raise if neither we nor transformers know it."""
    name = str(getattr(optim, "value", optim))
    if name not in OPTIMIZERS and name not in _STOCK_NAMES:
        raise UsageError(
            f"Unknown optimizer {name!r}.{did_you_mean(name, [*OPTIMIZERS, *_STOCK_NAMES])} "
            f"Choose from: {', '.join(OPTIMIZERS)}; or from transformers' own: {', '.join(_STOCK_NAMES)}."
        )
    return name


def options_of(name: str) -> tuple[str, ...]:
    """Return the options of this package that the optimizer takes. One of transformers' takes only the head's rate."""
    if name not in OPTIMIZERS:
        return ("head_learning_rate",)
    of_auto = () if OPTIMIZERS[name].auto == "never" else ("max_learning_rate",)
    return (*OPTIMIZERS[name].options, *of_auto, "head_learning_rate")


def field_defaults(name: str) -> dict[str, float]:
    """Return the optimizer's fixed learning rate and its betas, under the names of the training arguments."""
    info = OPTIMIZERS.get(name, OPTIMIZERS["adamw"])
    return {"learning_rate": info.learning_rate, "adam_beta1": info.betas[0], "adam_beta2": info.betas[1]}
