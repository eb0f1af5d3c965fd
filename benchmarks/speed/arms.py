"""One whole training step (forward, backward, update) for each optimizer that is compared."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from benchmarks.speed.models import DEVICE, Setting
from hf_sgdhess import SGDHess
from hf_sgdhess.trainer.registry import OPTIMIZERS

# Small enough that nothing diverges, or learns the one batch and runs on denormal gradients.
LEARNING_RATE = 1e-4


def _adahessian(params: Any) -> torch.optim.Optimizer:
    from pytorch_optimizer import AdaHessian  # An optional dependency.

    return AdaHessian(params, lr=LEARNING_RATE / 100, eps=1e-4)


ARMS: dict[str, Callable[[Any], torch.optim.Optimizer]] = {
    "sgd": partial(torch.optim.SGD, lr=LEARNING_RATE, momentum=0.9),
    "adamw": partial(torch.optim.AdamW, lr=LEARNING_RATE / 100),
    "plain": partial(SGDHess, lr=LEARNING_RATE, momentum=0.9, fast_rules=False),
    "adahessian": _adahessian,
    "exact": partial(SGDHess, lr=LEARNING_RATE, momentum=0.9),
    "extrapolate": partial(SGDHess, lr=LEARNING_RATE, momentum=0.9, hvp="extrapolate"),
}


# Each name that a trainer takes, with its defaults.
NAMED: dict[str, Callable[[Any], torch.optim.Optimizer]] = {
    **{
        name: partial(choice.optimizer, lr=choice.learning_rate / 100, **choice.preset, **choice.fixed)  # type: ignore[call-arg]
        for name, choice in OPTIMIZERS.items()
    },
    "adamw_fused": partial(torch.optim.AdamW, lr=LEARNING_RATE / 100, fused=True),
}


class Step:
    """A fresh model and optimizer. Each call trains it for one step."""

    def __init__(self, setting: Setting, arm: str, micro_batches: int = 1) -> None:
        self.setting, self.arm, self.micro_batches = setting, arm, micro_batches
        self.model, self.batch = setting.build()
        self.optimizer = {**NAMED, **ARMS}[arm](self.model.parameters())

    def loss(self) -> Tensor:
        with torch.autocast(DEVICE.type, torch.bfloat16, enabled=self.setting.precision == "bf16"):
            return self.model(**self.batch).loss

    def __call__(self) -> None:
        self.optimizer.zero_grad()
        with getattr(self.optimizer, "accumulating", nullcontext)():
            for _ in range(self.micro_batches):
                self._backward()
        self.optimizer.step()
        if self.arm == "adahessian":
            self.optimizer.zero_grad()  # Its gradients hold the whole graph, which would sit under the other arms.

    def _backward(self) -> None:
        if hasattr(self.optimizer, "backward"):
            self.optimizer.backward(self.loss)
        elif self.arm == "adahessian":
            with sdpa_kernel(SDPBackend.MATH), warnings.catch_warnings(action="ignore"):
                self.loss().backward(create_graph=True)
        else:
            self.loss().backward()
