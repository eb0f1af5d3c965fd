"""The optimizers that `optim=` can name. Options, help, arms and benchmark rows follow from this table."""

import inspect
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch

from hf_sgdhess.optim.adahessian import WholeBatchAdaHessian
from hf_sgdhess.optim.adamhess import AdamHess
from hf_sgdhess.optim.adaptive import AdaptiveSGDHess
from hf_sgdhess.optim.base import CorrectedOptimizer
from hf_sgdhess.optim.normalized import NormalizedSGDHess
from hf_sgdhess.optim.rivals import SOAP, Muon
from hf_sgdhess.optim.sgdhess import SGDHess
from hf_sgdhess.optim.soaphess import SOAPHess
from hf_sgdhess.trainer.options import UNSET

DEFAULT_OPTIMIZER = "sgdhess"
ADAM_RATE = 5e-5  # transformers' default


@dataclass(frozen=True)
class Choice:
    optimizer: type[torch.optim.Optimizer]
    learning_rate: float
    preset: dict[str, Any] = field(default_factory=dict)  # in place of the class's defaults
    fixed: dict[str, Any] = field(default_factory=dict)  # not on offer
    eps_option: str = "adam_epsilon"

    @cached_property
    def defaults(self) -> dict[str, Any]:
        """The constructor's arguments that a user may set."""
        found = {name: entry.default for name, entry in inspect.signature(self.optimizer).parameters.items()}
        return {name: self.preset.get(name, default) for name, default in found.items() if name not in self.fixed}

    @cached_property
    def options(self) -> tuple[str, ...]:
        """Those arguments, as the trainers spell them."""
        spelling = {
            "betas": ("momentum",) * self.is_ours + ("adam_beta1", "adam_beta2"),
            "eps": (self.eps_option,),
            "fast_rules": ("fast_rules", "check_hvp"),
            "nesterov": ("nesterov",),
        }
        return tuple(option for name in self.defaults for option in spelling.get(name, (name,) * (name in UNSET)))

    @property
    def field_defaults(self) -> dict[str, Any]:
        """What the fields that always have a value read for this optimizer, unless they are set."""
        beta1, beta2 = self.defaults.get("betas", (0.9, 0.999))
        hvp = self.defaults.get("hvp", "exact")
        return {"learning_rate": self.learning_rate, "adam_beta1": beta1, "adam_beta2": beta2, "hvp": hvp}

    @property
    def is_ours(self) -> bool:
        return "correction" in self.defaults

    @property
    def is_second_order(self) -> bool:
        return issubclass(self.optimizer, CorrectedOptimizer)


CHOICES = {
    "sgdhess": Choice(SGDHess, 0.01),
    "sgdhess_normalized": Choice(NormalizedSGDHess, 0.002),
    "sgdhess_adaptive": Choice(AdaptiveSGDHess, 0.002),
    "adamhess": Choice(AdamHess, ADAM_RATE),
    "soaphess": Choice(SOAPHess, ADAM_RATE),
    "sgd": Choice(torch.optim.SGD, 0.01),
    "nesterov": Choice(torch.optim.SGD, 0.01, preset={"momentum": 0.9}, fixed={"nesterov": True, "dampening": 0}),
    "adam": Choice(torch.optim.Adam, ADAM_RATE),
    "adamw": Choice(torch.optim.AdamW, ADAM_RATE),
    "nadam": Choice(torch.optim.NAdam, ADAM_RATE, fixed={"decoupled_weight_decay": True}),
    "adahessian": Choice(WholeBatchAdaHessian, 0.01, eps_option="adahessian_epsilon"),
    "muon": Choice(Muon, ADAM_RATE),
    "soap": Choice(SOAP, ADAM_RATE),
}
