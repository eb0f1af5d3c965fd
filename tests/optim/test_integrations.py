"""Loops that are not ours: the right step or a refusal."""

import pytest
import torch
from accelerate import Accelerator
from torch import nn
from torch.testing import assert_close

from hf_sgdhess import SOAPHess, UsageError
from tests.optim import loops, problem
from tests.optim.problem import METHODS, OPTIMIZERS, flat, loss_of, network

pytestmark = pytest.mark.usefixtures("fresh_accelerate")


@pytest.mark.parametrize("scale", [None, 1024.0])
@pytest.mark.parametrize("hvp", METHODS)
@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("loop", [loops.with_accelerate, loops.with_lightning])
def test_a_wrapped_optimizer_takes_the_steps_of_a_bare_one(loop, name, hvp, scale):
    assert_close(loop(name, hvp, scale), loops.alone(name, hvp), rtol=0, atol=1e-9)


def test_accelerate_gives_other_optimizers_no_backward():
    OPTIMIZERS["sgdhess"](network().parameters())
    assert not hasattr(Accelerator(cpu=True).prepare(torch.optim.SGD(network().parameters())), "backward")


def test_a_step_inside_autocast_is_not_rounded():
    def trained(autocast):
        model = network().float()
        optimizer = SOAPHess(model.parameters(), 0.01)
        for step in range(3):
            optimizer.backward(lambda step=step: loss_of(model, step))
            with torch.autocast("cpu", enabled=autocast):
                optimizer.step()
        return flat(model)

    assert torch.equal(trained(True), trained(False))


@pytest.mark.parametrize("order", [1, -1], ids=["after", "before"])
@pytest.mark.parametrize("hvp", METHODS)
def test_gradient_from_a_backward_pass_of_the_users_is_refused(hvp, order):
    model = network()
    problem.train(model, optimizer := OPTIMIZERS["sgdhess"](model.parameters(), hvp=hvp), range(1))
    before, passes = (
        flat(model),
        [lambda: optimizer.backward(lambda: loss_of(model, 1)), lambda: loss_of(model, 2).backward()],
    )
    with pytest.raises(UsageError, match="outside the optimizer's"):
        for run in (*passes[::order], optimizer.step):
            run()
    assert torch.equal(flat(model), before)


@pytest.mark.parametrize("set_to_none", [True, False])
def test_gradient_that_was_cleared_again_does_no_harm(set_to_none):
    model = network()
    optimizer = OPTIMIZERS["sgdhess"](model.parameters())
    for step in range(loops.STEPS):
        loss_of(model, 7).backward()
        model.zero_grad(set_to_none)
        optimizer.backward(lambda step=step: loss_of(model, step))
        optimizer.step()
    assert torch.equal(flat(model), loops.alone("sgdhess", "exact"))


@pytest.mark.parametrize("hvp", METHODS)
@pytest.mark.parametrize("name", [name for name in OPTIMIZERS if name != "soaphess"])
def test_a_complex_parameter_moves_as_its_two_real_parts(name, hvp):
    def trained(param, as_complex):
        optimizer = OPTIMIZERS[name]([param], hvp=hvp, weight_decay=0.1)
        for _ in range(4):
            optimizer.zero_grad()
            optimizer.backward(lambda: (as_complex(param).conj().square() - 1j).abs().square().sum() / 10)
            optimizer.step()
        return as_complex(param)

    pairs = problem.wave(6, 0.3, 1).view(3, 2)
    as_one = trained(nn.Parameter(torch.view_as_complex(pairs.clone())), lambda z: z)
    assert_close(as_one, trained(nn.Parameter(pairs), torch.view_as_complex))


def test_soaphess_refuses_complex_parameters():
    with pytest.raises(UsageError, match="complex.*adamhess"):
        SOAPHess([torch.zeros(2, 2, dtype=torch.complex64)], 0.1)
