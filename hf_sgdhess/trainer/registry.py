"""The optimizers that `optim=` can name, and their options. Help, arms and benchmark rows follow from this."""

import dataclasses
import inspect
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import torch

from hf_sgdhess.optim.adahessian import WholeBatchAdaHessian
from hf_sgdhess.optim.adamhess import AdamHess
from hf_sgdhess.optim.adaptive import AdaptiveSGDHess
from hf_sgdhess.optim.baselines import SOAP
from hf_sgdhess.optim.corrected import CorrectedOptimizer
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
    head_learning_rate: float | None = option(None, "The peak learning rate of a new head on a pretrained body.")


OPTION_NAMES = tuple(entry.name for entry in dataclasses.fields(OptimizerOptions))


def is_borrowed(args: Any, name: str) -> bool:
    """Whether the field has another meaning in these arguments. A class's own `rank` may be LoRA's or the process's."""
    return name == "rank" and args.__dataclass_fields__.get(name) is not OptimizerOptions.__dataclass_fields__[name]


DEFAULT_OPTIMIZER, AUTO = "sgdhess", "auto"
ADAM_LEARNING_RATE = 5e-5  # transformers' default


@dataclass(frozen=True)
class OptimizerInfo:
    optimizer: type[torch.optim.Optimizer]
    learning_rate: float  # where it is not chosen automatically
    auto: Literal["default", "on request", "never"] = "never"
    preset: dict[str, Any] = field(default_factory=dict)  # in place of the class's defaults
    fixed: dict[str, Any] = field(default_factory=dict)  # which users cannot change
    eps_option: str = "adam_epsilon"

    @cached_property
    def defaults(self) -> dict[str, Any]:
        """The constructor's arguments that a user may set."""
        found = {name: entry.default for name, entry in inspect.signature(self.optimizer).parameters.items()}
        return {name: self.preset.get(name, default) for name, default in found.items() if name not in self.fixed}

    @cached_property
    def options(self) -> tuple[str, ...]:
        """Those arguments, under their names in the training arguments."""
        spelling = {
            "betas": ("momentum", "adam_beta1", "adam_beta2") if self.is_ours else ("adam_beta1", "adam_beta2"),
            "eps": (self.eps_option,),
            "fast_rules": ("fast_rules", "check_hvp"),
            **{name: (name,) for name in (*OPTION_NAMES, "nesterov") if name != "fast_rules"},
        }
        return (*(option for name in self.defaults for option in spelling.get(name, ())), "head_learning_rate")

    @property
    def field_defaults(self) -> dict[str, Any]:
        """This optimizer's defaults for the fields of the training arguments that are never None."""
        beta1, beta2 = self.defaults.get("betas", (0.9, 0.999))
        return {"learning_rate": self.learning_rate, "adam_beta1": beta1, "adam_beta2": beta2}

    @property
    def is_ours(self) -> bool:
        return "correction" in self.defaults

    @property
    def is_second_order(self) -> bool:
        return issubclass(self.optimizer, CorrectedOptimizer)


OPTIMIZERS = {
    "sgdhess": OptimizerInfo(SGDHess, 0.01, "default"),
    "sgdhess_normalized": OptimizerInfo(NormalizedSGDHess, 0.002),
    "sgdhess_adaptive": OptimizerInfo(AdaptiveSGDHess, 0.002),
    "adamhess": OptimizerInfo(AdamHess, ADAM_LEARNING_RATE, "default"),
    "soaphess": OptimizerInfo(SOAPHess, ADAM_LEARNING_RATE, "default"),
    "sgd": OptimizerInfo(torch.optim.SGD, 0.01),
    "nesterov": OptimizerInfo(
        torch.optim.SGD, 0.01, preset={"momentum": 0.9}, fixed={"nesterov": True, "dampening": 0}
    ),
    "adam": OptimizerInfo(torch.optim.Adam, ADAM_LEARNING_RATE),
    "adamw": OptimizerInfo(torch.optim.AdamW, ADAM_LEARNING_RATE, "on request"),
    "nadam": OptimizerInfo(torch.optim.NAdam, ADAM_LEARNING_RATE, fixed={"decoupled_weight_decay": True}),
    "adahessian": OptimizerInfo(WholeBatchAdaHessian, 0.01, eps_option="adahessian_epsilon"),
    "muon": OptimizerInfo(Muon, ADAM_LEARNING_RATE, "on request"),
    "soap": OptimizerInfo(SOAP, ADAM_LEARNING_RATE),
}
