"""What a step costs on this device."""

import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from hf_sgdhess.doctor.reference_run import batch_on, pairs, translator
from hf_sgdhess.optim.sgdhess import SGDHess
from hf_sgdhess.optim.soaphess import EARLY_STEPS, SOAPHess

WIDTH, SENTENCES, LENGTH = 128, 16, 32
_TIMED_STEPS = 10  # one refresh interval
_OPTIMIZERS: dict[str, Callable[[Any], Any]] = {
    "sgd": partial(torch.optim.SGD, lr=1e-4, momentum=0.9),
    "adamw": partial(torch.optim.AdamW, lr=1e-6),
    "sgdhess, exact": partial(SGDHess, lr=1e-4),
    "sgdhess, extrapolate": partial(SGDHess, lr=1e-4, hvp="extrapolate"),
    "soaphess, lookahead": partial(SOAPHess, lr=1e-6),
}


def seconds_per_step(device: torch.device) -> dict[str, float]:
    """The optimizers take turns, after the steps in which `SOAPHess` refreshes every time."""
    batch = batch_on(device, pairs(SENTENCES, LENGTH))
    models = {name: translator(WIDTH).to(device) for name in _OPTIMIZERS}
    optimizers = {name: make(models[name].parameters()) for name, make in _OPTIMIZERS.items()}
    for name, optimizer in optimizers.items():
        for _ in range(EARLY_STEPS if isinstance(optimizer, SOAPHess) else 2):
            _timed_step(models[name], optimizer, batch)
    rounds = [[_timed_step(models[name], optimizers[name], batch) for name in models] for _ in range(_TIMED_STEPS)]
    return dict(zip(models, map(statistics.mean, zip(*rounds, strict=True)), strict=True))


def _timed_step(model: Any, optimizer: Any, batch: dict[str, torch.Tensor]) -> float:
    start = time.perf_counter()
    optimizer.zero_grad()
    if hasattr(optimizer, "backward"):
        optimizer.backward(lambda: model(**batch).loss)
    else:
        model(**batch).loss.backward()
    optimizer.step()
    next(model.parameters())[0, 0].item()  # waits for the device
    return time.perf_counter() - start
