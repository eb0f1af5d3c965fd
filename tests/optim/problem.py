"""A small float64 problem, and the paper's algorithms written out on its dense Hessian."""

from functools import partial

import torch
import torch.nn.functional as F
from torch import nn

from hf_sgdhess import AdamHess, AdaptiveSGDHess, NormalizedSGDHess, SGDHess, SOAPHess
from tests.devices import DEVICE

OPTIMIZERS = {
    "sgdhess": lambda params, **options: SGDHess(params, **{"lr": 0.1, **options}),
    "sgdhess_normalized": lambda params, **options: NormalizedSGDHess(params, **{"lr": 0.05, **options}),
    "sgdhess_adaptive": lambda params, **options: AdaptiveSGDHess(params, **{"lr": 0.2, **options}),
    "adamhess": lambda params, **options: AdamHess(params, **{"lr": 0.01, **options}),
    "soaphess": lambda params, **options: SOAPHess(params, **{"lr": 0.01, **options}),
}
METHODS = ("exact", "extrapolate")
SMALL_BASES = {"max_side": 4, "rank": 2}  # so that tiny models have both whole bases and leading directions
LOOKAHEAD = {
    "adamhess": partial(OPTIMIZERS["adamhess"], hvp="lookahead"),
    "soaphess": partial(OPTIMIZERS["soaphess"], **SMALL_BASES),
}


def wave(count, rate, phase):
    return torch.sin(torch.arange(count, dtype=torch.float64) ** 2 * rate + phase)


def network(device=DEVICE):
    model = nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 3)).double()
    with torch.no_grad():
        for index, param in enumerate(model.parameters(), start=1):
            param.copy_(0.5 * wave(param.numel(), 0.7, index).view_as(param))
    return model.to(device)


def batch(step, device=DEVICE):
    return wave(32, 0.3, step).view(8, 4).to(device), ((torch.arange(8) + step) % 3).to(device)


def loss_of(model, step):
    inputs, labels = batch(step)
    return F.cross_entropy(model(inputs.to(next(model.parameters()).dtype)), labels)


def flat(model):
    return torch.cat([param.detach().flatten() for param in model.parameters()]).cpu()


def train(model, optimizer, steps, schedule=None):
    for step in steps:
        optimizer.zero_grad()
        if hasattr(optimizer, "backward"):
            optimizer.backward(lambda step=step: loss_of(model, step))
        else:
            loss_of(model, step).backward()
        optimizer.step()
        if schedule is not None:
            schedule.step()
    return flat(model)


def derivatives(x, step, weight_decay=0.0):
    """The gradient and the dense Hessian at the flat weights x."""
    inputs, labels = batch(step, "cpu")

    def loss(x):
        w1, b1, w2, b2 = x.split([20, 5, 15, 3])
        logits = torch.tanh(inputs @ w1.view(5, 4).T + b1) @ w2.view(3, 5).T + b2
        return F.cross_entropy(logits, labels) + weight_decay / 2 * x.dot(x)

    return torch.func.grad(loss)(x), torch.func.hessian(loss)(x)


def printed_algorithm(steps, rate, alpha, limit=None, normalize=False, weight_decay=0.0):
    """Algorithms 1 to 3. `rate(t, norms)` is η_t, and `alpha(previous, current)` is α from two rates."""
    x = flat(network())
    previous, estimate, last_rate, norms = None, None, None, []
    for t in range(1, steps + 1):
        g, hessian = derivatives(x, t - 1, weight_decay)
        norms.append((g - weight_decay * x).norm().item())
        eta = rate(t, norms)
        if t == 1:
            estimate = g
        else:
            a = alpha(last_rate, eta)
            estimate = (1 - a) * (estimate + hessian @ (x - previous)) + a * g
        if limit is not None and estimate.norm() > limit:
            estimate = limit * estimate / estimate.norm()
        previous, last_rate = x, eta
        x = x - eta * (estimate / estimate.norm() if normalize else estimate)
    return x
