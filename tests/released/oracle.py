"""The step that must follow a stored state, worked out from that state alone."""

import numpy as np
import torch
import torch.nn.functional as F

from tests.optim import problem
from tests.optim.reference_soaphess import Twin


def entries(stored):
    """The group and the state of each parameter, in float64."""
    for group in stored["param_groups"]:
        for key in group["params"]:
            state = stored["state"][key]
            yield group, {name: value.double() if torch.is_tensor(value) else value for name, value in state.items()}


def coefficient(group):
    correction = group["correction"]
    if "betas" in group:
        beta = group["betas"][0]
        return beta if correction is None else correction * beta / (1 - beta)
    if correction is None:
        return group["momentum"] / (1 - group["dampening"])
    return correction * decay(group) / (1 - decay(group))


def adaptive_scale(group):
    return float(group["offset"] + group["progress"]["older_squares"]) ** (-1 / 3)


def decay(group):
    if group.get("alpha_scale") is None:
        return group["momentum"]
    last = float(group["progress"]["last_lr"] * group["progress"]["last_scale"])
    return 1 - min(1, 2 * group["alpha_scale"] * last * group["lr"] * adaptive_scale(group))


def shifts(stored):
    """c·d for each parameter."""
    first = stored["param_groups"][0]
    if "betas" in first:
        return [coefficient(first) * state.get("last_step", 0 * state["exp_avg"]) for _, state in entries(stored)]
    scale = coefficient(first) * float(first["progress"]["last_scale"])
    return [-scale * state["last_lr"] * state["momentum_buffer"] for _, state in entries(stored)]


def corrected_gradient(stored, weights, step, hvp):
    """For the two-layer network, whose weights are w1, b1, w2 and b2."""
    inputs, labels = problem.batch(step)

    def loss(parts):
        return F.cross_entropy(F.linear(F.linear(inputs, *parts[:2]).tanh(), *parts[2:]), labels)

    gradient, shift = torch.func.grad(loss), shifts(stored)
    if hvp == "extrapolate":
        return gradient([x + v for x, v in zip(weights, shift, strict=True)])
    plain, products = torch.func.jvp(gradient, (weights,), (shift,))
    return [g + hv * (hvp == "exact") for g, hv in zip(plain, products, strict=True)]


def next_weights(stored, weights, corrected, hvp):
    """All lists are in the order of the stored groups. A 16-bit weight counts with its remainder."""
    groups, states = zip(*entries(stored), strict=True)
    weights = [x.double() + state.get("remainder", 0) for x, state in zip(weights, states, strict=True)]
    rows = list(zip(groups, states, weights, (u.double() for u in corrected), strict=True))
    if "betas" in groups[0]:
        return [adam_step(*row, hvp) for row in rows]
    first, beta = groups[0], decay(groups[0])
    buffers = [
        beta * state["momentum_buffer"] + (1 - first.get("dampening", beta)) * (u + group["weight_decay"] * (x + shift))
        for (group, state, x, u), shift in zip(rows, shifts(stored), strict=True)
    ]
    norm = torch.cat([buffer.flatten() for buffer in buffers]).norm()
    scale = (
        1 / norm if first["algorithm"] == "sgdhess_normalized" else min(1, (first["max_momentum_norm"] or norm) / norm)
    )
    scale *= adaptive_scale(first) if "offset" in first else 1
    return [x - group["lr"] * scale * buffer for (group, _, x, _), buffer in zip(rows, buffers, strict=True)]


def adam_step(group, state, x, u, hvp):
    if "momentum_buffer" in state:
        return muon_step(group, state, x, u)
    share = 0
    if hvp == "lookahead":
        share = 1 - group["betas"][0] if group["correction"] is None else group["correction"]
    options = {name: group[name] for name in ("betas", "eps", "weight_decay")}
    twin = Twin.from_state({"step": group.get("step"), **state}, lookahead=share, **options)
    return torch.from_numpy(twin.step(x.numpy(), u.numpy(), group["lr"]))


def muon_step(group, state, x, u):
    beta = group["momentum"]
    along = (1 - beta) * u + beta * (beta * state["momentum_buffer"] + (1 - beta) * u)
    left, values, right = np.linalg.svd((along / along.norm()).numpy(), full_matrices=False)
    for _ in range(5):
        values = 3.4445 * values - 4.7750 * values**3 + 2.0315 * values**5
    step = 0.2 * max(x.shape) ** 0.5 * torch.from_numpy(left * values @ right)
    return x - group["lr"] * (step + group["weight_decay"] * x)


def assert_loaded_whole(stored, states):
    """Every stored entry is in the loaded state of its parameter. A basis in two halves is now block-diagonal."""
    for (_, saved), loaded in zip(entries(stored), states, strict=True):
        for name in saved.keys() - (set() if "last_step" in loaded else {"moved", "last_step"}):
            value = loaded[name].double() if torch.is_tensor(loaded[name]) else loaded[name]
            if name.endswith(("t_basis", "covariance")) and value.shape != saved[name].shape:
                assert torch.equal(value, torch.block_diag(*saved[name].chunk(2)))
            else:
                torch.testing.assert_close(value, saved[name], rtol=0, atol=0, check_dtype=False)
