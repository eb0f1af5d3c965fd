"""The paper's Algorithm 2: normalized steps."""

import torch
from torch import Tensor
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
)


class NormalizedSGDHess(CorrectedOptimizer):
    """The paper's Algorithm 2: steps of length `lr` along the corrected momentum.

        u = g + c H d,   c = correction · momentum / (1 − momentum),   d the last step
        m = momentum · m + (1 − momentum) · u
        x = x − lr · m / ‖m‖,   with the norm over all parameters; m = 0 takes no step

    Args:
        params: The parameters, or groups of them.
        lr: The learning rate, which here is the length of a step.
        momentum: The momentum β.
        weight_decay: An L2 penalty, which counts as part of the loss.
        correction: γ, the weight of the Hessian-vector product. None means the paper's 1; 0.1 trained better for us.
        hvp: How u is computed: "exact" by a second backward pass, or "extrapolate" as the gradient at x + c·d.
        fast_rules: Whether `hvp="exact"` uses this package's second derivatives in place of PyTorch's.

    >>> x = torch.tensor([3.0, 4.0], requires_grad=True)
    >>> optimizer = NormalizedSGDHess([x], lr=1.0)
    >>> loss = optimizer.backward(lambda: x.square().sum())
    >>> optimizer.step()
    >>> x.detach()
    tensor([2.4000, 3.2000])
    """

    algorithm = "sgdhess_normalized"
    _shared_options = ("momentum", "correction")
    _initial_progress = {"last_scale": 1.0}
    _tensor_from_step = {"last_scale": 1}
    _new_state = staticmethod(Momentum.new_state)

    def __init__(
        self,
        params: ParamsT,
        lr: LearningRate,
        momentum: Fraction = 0.9,
        weight_decay: NotNegative = 0,
        *,
        correction: OptionalNotNegative = 1.0,
        hvp: str = "exact",
        fast_rules: bool = True,
    ) -> None:
        correction = 1.0 if correction is None else correction
        options = {"lr": lr, "momentum": momentum, "weight_decay": weight_decay, "correction": correction}
        super().__init__(params, options, hvp, fast_rules)

    def _coefficient(self) -> Factor:
        options = self.param_groups[0]
        return options["correction"] * options["momentum"] / (1 - options["momentum"])

    def _last_step(self) -> list[Move]:
        return Momentum(self).last_step()

    def _update(self) -> None:
        beta, momentum = self.param_groups[0]["momentum"], Momentum(self)
        momentum.accumulate(beta, 1 - beta, self.shift())
        norm = momentum.norm()
        momentum.descend(torch.where(norm == 0, 0.0, 1 / norm))

    def _progress_tensor(self, value: float) -> Tensor:
        """Return the value as a tensor of the type that the momentum's norm has."""
        buffers = [state["momentum_buffer"] for state in filter(None, self.state.values())]
        is_wide = any(buffer.real.dtype == torch.float64 for buffer in buffers)
        return torch.tensor(value, dtype=torch.float64 if is_wide else torch.float32, device=buffers[0].device)
