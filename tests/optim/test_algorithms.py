"""The updates against independent statements of them."""

import json
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from hf_sgdhess import AdamHess, AdaptiveSGDHess, CubeRootSchedule, NormalizedSGDHess, SGDHess
from tests.optim.problem import METHODS, OPTIMIZERS, derivatives, flat, network, printed_algorithm, train

TRAJECTORIES = Path(__file__).with_name("authors_trajectories.json")  # its "source" has the credit
STEPS = 12


def ours(make, schedule=None):
    model = network()
    optimizer = make(model.parameters())
    return train(model, optimizer, range(STEPS), schedule and schedule(optimizer))


def same(actual, expected):
    assert_close(actual, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("limit", [None, 0.15])
@pytest.mark.parametrize("decay", [0.0, 0.05])
def test_algorithm_1(limit, decay):
    expected = printed_algorithm(STEPS, lambda *_: 0.4, lambda *_: 0.2, limit, weight_decay=decay)
    same(ours(lambda p: SGDHess(p, 0.4, 0.8, 0.8, decay, max_momentum_norm=limit)), expected)


@pytest.mark.parametrize("k", [0.7, 6.0])
def test_theorem_1_schedule(k):
    expected = printed_algorithm(STEPS, lambda t, _: 0.4 / t ** (1 / 3), lambda a, b: min(1, 2 * k * a * b), 0.3)
    same(ours(lambda p: SGDHess(p, 0.4, max_momentum_norm=0.3), lambda o: CubeRootSchedule(o, k)), expected)


@pytest.mark.parametrize("decay", [0.0, 0.05])
def test_algorithm_2(decay):
    expected = printed_algorithm(STEPS, lambda *_: 0.1, lambda *_: 0.2, normalize=True, weight_decay=decay)
    same(ours(lambda p: NormalizedSGDHess(p, 0.1, 0.8, decay)), expected)


@pytest.mark.parametrize("k", [None, 0.7, 4.0])
@pytest.mark.parametrize("decay", [0.0, 0.05])
def test_algorithm_3(k, decay):
    def rate(t, norms):
        return 0.3 / (0.5 + sum(norm**2 for norm in norms[: max(t - 2, 0)])) ** (1 / 3)

    expected = printed_algorithm(STEPS, rate, lambda a, b: min(1, 2 * k * a * b) if k else 0.2, 0.3, weight_decay=decay)
    options = {"offset": 0.5, "alpha_scale": k, "max_momentum_norm": 0.3}
    same(ours(lambda p: AdaptiveSGDHess(p, 0.3, 0.8, decay, **options)), expected)


@pytest.mark.parametrize(("correction", "c"), [(None, 0.9), (0.5, 4.5)])
def test_adamhess_is_adamw_on_the_corrected_gradient(correction, c):
    x = flat(network()).requires_grad_()
    adamw, previous = torch.optim.AdamW([x], 0.02, weight_decay=0.1), x.detach().clone()
    for step in range(STEPS):
        g, hessian = derivatives(x.detach(), step)
        x.grad, previous = g + c * hessian @ (x.detach() - previous), x.detach().clone()
        adamw.step()
    same(ours(lambda p: AdamHess(p, 0.02, weight_decay=0.1, correction=correction)), x.detach())


@pytest.mark.parametrize("index", range(3))
def test_the_authors_trajectories(index):
    run = json.loads(TRAJECTORIES.read_text())["runs"][index]
    model = network()
    final = train(model, SGDHess(model.parameters(), **run["options"]), range(run["steps"]))
    assert_close(final, torch.tensor(run["final_parameters"], dtype=torch.float64), rtol=0, atol=1e-10)


@pytest.mark.parametrize("hvp", METHODS)
def test_no_correction_gives_torch_sgd_and_adamw(hvp):
    sgd = {"lr": 0.1, "momentum": 0.9, "dampening": 0.3, "weight_decay": 0.02}
    same(ours(lambda p: SGDHess(p, **sgd, correction=0, hvp=hvp)), ours(lambda p: torch.optim.SGD(p, **sgd)))
    adam = {"lr": 0.02, "betas": (0.8, 0.95), "weight_decay": 0.1}
    same(ours(lambda p: AdamHess(p, **adam, correction=0, hvp=hvp)), ours(lambda p: torch.optim.AdamW(p, **adam)))


def test_extrapolation_is_nesterov_seen_from_one_step_behind():
    model = network()
    optimizer = SGDHess(model.parameters(), 0.1, 0.9, weight_decay=0.02, hvp="extrapolate")
    before = train(model, optimizer, range(STEPS - 1))
    after = train(model, optimizer, [STEPS - 1])
    nesterov = ours(lambda p: torch.optim.SGD(p, 0.1, 0.9, weight_decay=0.02, nesterov=True))
    same(after + 0.9 * (after - before), nesterov)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_extrapolation_differs_from_exact_by_the_square_of_the_step(name):
    def gap(lr):
        gradients = []
        for hvp in METHODS:
            model = network()
            train(model, OPTIMIZERS[name](model.parameters(), lr=lr, hvp=hvp), range(2))
            gradients.append(torch.cat([param.grad.flatten() for param in model.parameters()]))
        return float((gradients[0] - gradients[1]).norm())

    assert gap(1e-3) / gap(1e-4) == pytest.approx(100, rel=0.1)


@pytest.mark.parametrize("hvp", METHODS)
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_splitting_into_groups_changes_nothing(name, hvp):
    options = {"hvp": hvp, "weight_decay": 0.03}
    if name in ("sgdhess", "sgdhess_adaptive"):
        options["max_momentum_norm"] = 0.2
    whole = ours(lambda p: OPTIMIZERS[name](p, **options))
    same(ours(lambda p: OPTIMIZERS[name]([{"params": []}, *({"params": [q]} for q in p)], **options)), whole)


def test_d_is_the_step_that_each_group_really_took():
    model = network()
    groups = [{"params": model[0].parameters(), "lr": 0.3}, {"params": model[2].parameters()}]
    optimizer = SGDHess(groups, lr=0.1)
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    before = train(model, optimizer, range(2), schedule)
    after = train(model, optimizer, [2], schedule)
    train(model, optimizer, [3])
    g, hessian = derivatives(after, 3)
    corrected = torch.cat([param.grad.flatten() for param in model.parameters()]).cpu()
    same(corrected, g + 0.9 * hessian @ (after - before))
