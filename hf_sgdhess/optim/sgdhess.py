"""The paper's Algorithm 1, in the units of torch.optim.SGD."""

from torch.optim.optimizer import ParamsT

from hf_sgdhess.arithmetic.tensors import Factor
from hf_sgdhess.arithmetic.weights import Move
from hf_sgdhess.optim.corrected import CorrectedOptimizer
from hf_sgdhess.optim.momentum import Momentum
from hf_sgdhess.optim.validation import (
    Fraction,
    LearningRate,
    NotNegative,
    OptionalNotNegative,
    OptionalPositive,
)


class SGDHess(CorrectedOptimizer):
    """SGD whose momentum is corrected by a Hessian-vector product.

        u = g + c H d,   c = correction · momentum / (1 − momentum),   d the last step
        b = momentum · b + (1 − dampening) · u
        x = x − lr · b

    With `dampening=momentum` this is Algorithm 1 of Tran and Cutkosky, arXiv 2103.03265.

    Args:
        params: The parameters, or groups of them.
        lr: The learning rate. Start from SGD's.
        momentum: The momentum β, as in `torch.optim.SGD`.
        dampening: As in `torch.optim.SGD`.
        weight_decay: An L2 penalty, which counts as part of the loss.
        correction: γ, the weight of the Hessian-vector product. None means (1 − momentum) / (1 − dampening), as in
            the authors' code, and 0 gives `torch.optim.SGD`.
        max_momentum_norm: The paper's G: b is clipped to this norm over all parameters. None turns that off.
        hvp: How u is computed: "exact" by a second backward pass, or "extrapolate" as the gradient at x + c·d.
        fast_rules: Whether `hvp="exact"` uses this package's second derivatives in place of PyTorch's.

    >>> import torch
    >>> x = torch.ones(2, requires_grad=True)
    >>> optimizer = SGDHess([x], lr=0.1)
    >>> for _ in range(100):
    ...     optimizer.zero_grad()
    ...     loss = optimizer.backward(lambda: x.square().sum())
    ...     optimizer.step()
    >>> bool(loss < 1e-6)
    True
    """

    algorithm = "sgdhess"
    _shared_options = ("momentum", "dampening", "correction", "max_momentum_norm")
    _initial_progress = {"last_scale": 1.0}
    _new_state = staticmethod(Momentum.new_state)

    def __init__(
        self,
        params: ParamsT,
        lr: LearningRate = 0.01,
        momentum: Fraction = 0.9,
        dampening: Fraction = 0,
        weight_decay: NotNegative = 0,
        *,
        correction: OptionalNotNegative = None,
        max_momentum_norm: OptionalPositive = None,
        hvp: str = "exact",
        fast_rules: bool = True,
    ) -> None:
        options = {
            "lr": lr,
            "momentum": momentum,
            "dampening": dampening,
            "weight_decay": weight_decay,
            "correction": correction,
            "max_momentum_norm": max_momentum_norm,
        }
        super().__init__(params, options, hvp, fast_rules)

    def _coefficient(self) -> Factor:
        options = self.param_groups[0]
        if options["correction"] is None:
            return options["momentum"] / (1 - options["dampening"])
        return options["correction"] * options["momentum"] / (1 - options["momentum"])

    def _last_step(self) -> list[Move]:
        return Momentum(self).last_step()

    def _update(self) -> None:
        options, momentum = self.param_groups[0], Momentum(self)
        momentum.accumulate(options["momentum"], 1 - options["dampening"], self.shift())
        momentum.clip(options["max_momentum_norm"])
        momentum.descend()
