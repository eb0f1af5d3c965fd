"""AdamW on the corrected gradient: the extension that the paper's conclusion proposes."""

from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from hf_sgdhess.arithmetic.tensors import Factor, zeros_for
from hf_sgdhess.arithmetic.weights import Move
from hf_sgdhess.optim.adam import AdamBase
from hf_sgdhess.optim.base import Group
from hf_sgdhess.optim.corrected import METHODS, CorrectedOptimizer
from hf_sgdhess.optim.validation import (
    Betas,
    LearningRate,
    NotNegative,
    OptionalNotNegative,
)


class CorrectedAdam(CorrectedOptimizer, AdamBase):
    """What `AdamHess` and `SOAPHess` share: Adam's moments of the corrected gradient, and the last step."""

    _shared_options = ("correction", "betas")
    _methods = {**METHODS, "lookahead": None}

    def _share_of_gradient(self, group: Group) -> float:
        if self.hvp != "lookahead":
            return 0.0
        return float(1 - group["betas"][0] if group["correction"] is None else group["correction"])

    def _coefficient(self) -> Factor:
        group = self.param_groups[0]
        beta = group["betas"][0]
        return beta if group["correction"] is None else group["correction"] * beta / (1 - beta)

    def _last_step(self) -> list[Move]:
        moved = [param for param in self._trainable() if self.state.get(param, {}).get("moved")]
        return [Move(moved, [self.state[param]["last_step"] for param in moved], 1.0)] if moved else []

    def _accept_gradients(self) -> None:
        super()._accept_gradients()
        for state in filter(None, self.state.values()):
            state["moved"] = False  # until the coming step says otherwise

    def _new_state(self, param: Tensor, group: Group) -> dict[str, Any]:
        """Its entry `moved` says whether `last_step` holds d."""
        last_step = {} if self.hvp == "lookahead" else {"last_step": zeros_for(param)}
        return {**super()._new_state(param, group), **last_step, "moved": False}

    def _adapt_state(self) -> None:
        for param, state in self.state.items():
            if state and self.hvp == "lookahead":
                state.pop("last_step", None)
                state["moved"] = False
            elif state and "last_step" not in state:
                state.update(last_step=zeros_for(param), moved=False)


class AdamHess(CorrectedAdam):
    """AdamW with the corrected gradient u in both moments.

        u = g + c H d,   c = γ β₁ / (1 − β₁),   d the last step
        m = β₁ m + (1 − β₁) u,   v = β₂ v + (1 − β₂) u²
        x = x − lr · (m̂ / (√v̂ + eps) + weight_decay · x),   with m̂ and v̂ corrected for bias

    With `hvp="lookahead"` the parameters hold x + c·d, where the plain gradient is u, and (1 − γ) m̂ + γ u takes the
    place of m̂. That is quasi-hyperbolic momentum (Ma and Yarats, arXiv 1810.06801).

    Args:
        params: The parameters, or groups of them.
        lr: The learning rate.
        betas: The decay rates β₁ and β₂ of the two moments.
        eps: Added to the denominator.
        weight_decay: Decoupled, as in AdamW.
        correction: γ. None means 1 − β₁, and 0 gives `torch.optim.AdamW`.
        hvp: How u is computed. "exact" and "extrapolate" need `optimizer.backward`, and store d.
            "lookahead" works with `loss.backward()`, and has AdamW's state.
        fast_rules: Whether `hvp="exact"` uses this package's second derivatives in place of PyTorch's.

    >>> import torch
    >>> x = torch.ones(2, requires_grad=True)
    >>> optimizer = AdamHess([x], lr=0.1)
    >>> loss = optimizer.backward(lambda: x.square().sum())
    >>> optimizer.step()
    >>> x.detach()
    tensor([0.9000, 0.9000])
    """

    algorithm = "adamhess"

    def __init__(
        self,
        params: ParamsT,
        lr: LearningRate,
        betas: Betas = (0.9, 0.999),
        eps: NotNegative = 1e-8,
        weight_decay: NotNegative = 0,
        *,
        correction: OptionalNotNegative = None,
        hvp: str = "exact",
        fast_rules: bool = True,
    ) -> None:
        options = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay, "correction": correction}
        super().__init__(params, options, hvp, fast_rules)
