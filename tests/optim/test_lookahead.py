"""`hvp="lookahead"`: the same iteration as extrapolation, in an ordinary torch optimizer."""

import copy
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from hf_sgdhess import AdamHess, SGDHess, SOAPHess, UsageError
from tests.devices import DEVICE
from tests.optim import loops
from tests.optim.problem import LOOKAHEAD, flat, loss_of, network, train

every_form = pytest.mark.parametrize("name", LOOKAHEAD)


def plain_loop(model, optimizer, steps):
    for step in steps:
        optimizer.zero_grad()
        loss_of(model, step).backward()
        optimizer.step()
    return flat(model)


def reference(name, steps):
    model = network()
    return plain_loop(model, LOOKAHEAD[name](model.parameters()), range(steps))


@pytest.mark.parametrize("correction", [None, 0.3, 1.0])
def test_with_a_fixed_preconditioner_the_weights_are_those_that_extrapolation_shifts_to(correction):
    """A huge eps makes the preconditioner a constant, and a huge count of steps removes the bias correction."""

    def trained(hvp):
        model = network()
        optimizer = AdamHess(model.parameters(), 1e11, eps=1e12, correction=correction, hvp=hvp)
        for param in model.parameters():
            optimizer.state[param] = {**optimizer._new_state(param, {}), "step": 10**6}
        before = train(model, optimizer, range(11))
        return before, train(model, optimizer, [11])

    (previous, x), (_, y) = trained("extrapolate"), trained("lookahead")
    shift = (0.1 if correction is None else correction) * 0.9 / 0.1 * (x - previous)
    assert shift.norm() > 0.01
    assert_close(y, x + shift, rtol=0, atol=1e-10)


def test_without_the_correction_adamhess_is_torchs_adamw():
    first, second = network(), network()
    ours = AdamHess(first.parameters(), 0.01, weight_decay=0.1, correction=0, hvp="lookahead")
    theirs = torch.optim.AdamW(second.parameters(), 0.01, weight_decay=0.1)
    assert_close(plain_loop(first, ours, range(12)), plain_loop(second, theirs, range(12)), rtol=0, atol=1e-13)


@every_form
def test_it_keeps_no_last_step_and_leaves_the_parameters_and_gradients_alone(name):
    model = network()
    optimizer, addresses = LOOKAHEAD[name](model.parameters()), [param.data_ptr() for param in model.parameters()]
    before = train(model, optimizer, range(3))

    def loss():
        assert torch.equal(flat(model), before) and "data" not in vars(nn.Parameter)
        return loss_of(model, 3)

    optimizer.backward(loss)
    gradients = [param.grad.clone() for param in model.parameters()]
    optimizer.step()
    for param, address, gradient in zip(model.parameters(), addresses, gradients, strict=True):
        assert param.data_ptr() == address and torch.equal(param.grad, gradient)
        assert not param._post_accumulate_grad_hooks and "last_step" not in optimizer.state[param]


@every_form
def test_optimizer_backward_and_a_closure_give_the_bits_of_the_plain_loop(name):
    first, second = network(), network()
    assert torch.equal(train(first, LOOKAHEAD[name](first.parameters()), range(6)), reference(name, 6))
    optimizer = LOOKAHEAD[name](second.parameters())
    for step in range(6):
        optimizer.zero_grad()
        optimizer.step(lambda step=step: loss_of(second, step).backward())
    assert torch.equal(flat(second), reference(name, 6))


@every_form
def test_a_grad_scaler_works_as_with_any_optimizer(name):
    model = network()
    optimizer, scaler = LOOKAHEAD[name](model.parameters()), torch.amp.GradScaler(DEVICE)
    for step, factor in [(0, 1), (1, 1), (9, torch.inf), (2, 1), (3, 1)]:
        optimizer.zero_grad()
        scaler.scale(loss_of(model, step) * factor).backward()
        scaler.step(optimizer)
        scaler.update()
    assert scaler.get_scale() == 2.0**15 and torch.equal(flat(model), reference(name, 4))


@every_form
@pytest.mark.usefixtures("fresh_accelerate")
def test_lightnings_automatic_optimization_with_accumulation(name):
    assert_close(loops.with_automatic_lightning(LOOKAHEAD[name]), reference(name, loops.STEPS), rtol=0, atol=1e-9)


@every_form
def test_state_survives_copying_and_saving(name):
    model = network()
    plain_loop(model, optimizer := LOOKAHEAD[name](model.parameters()), range(3))
    assert torch.equal(plain_loop(*copy.deepcopy((model, optimizer)), range(3, 6)), reference(name, 6))
    (resumed := LOOKAHEAD[name](model.parameters())).load_state_dict(optimizer.state_dict())
    assert torch.equal(plain_loop(model, resumed, range(3, 6)), reference(name, 6))


@every_form
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_16_bit_weights_follow_float32_ones_through_steps_below_their_resolution(name, dtype):
    def moved(dtype):
        x, gradient = torch.ones(6, 5, dtype=dtype, requires_grad=True), torch.arange(30.0).view(6, 5) % 7 - 2
        optimizer = LOOKAHEAD[name]([x], lr=1e-4, weight_decay=0.5)
        for step in range(30):
            x.grad = gradient.roll(step % 2).to(dtype)
            optimizer.step()
        state = optimizer.state[x]
        assert {value.dtype for value in state.values() if torch.is_tensor(value)} == {torch.float32}
        return x.detach().float() + state.get("remainder", 0) - 1

    assert moved(torch.float32).abs().max() > 2e-3
    assert_close(moved(dtype), moved(torch.float32), rtol=0, atol=1e-6)


@pytest.mark.parametrize(("saved", "built"), [("lookahead", "exact"), ("extrapolate", "lookahead")])
def test_a_state_loads_under_another_hvp_as_if_that_had_been_set(saved, built):
    model = network()
    train(model, first := AdamHess(model.parameters(), 0.01, hvp=saved), range(3))
    (second := AdamHess((twin := copy.deepcopy(model)).parameters(), 0.01, hvp=built)).load_state_dict(
        first.state_dict()
    )
    assert second.hvp == built
    first.hvp = built
    assert torch.equal(train(twin, second, range(3, 6)), train(model, first, range(3, 6)))


def test_building_and_stepping_it_patches_nothing():
    code = """
import sys, torch, hf_sgdhess
optimizer = hf_sgdhess.SOAPHess([x := torch.ones(3, 3, requires_grad=True)], 0.1)
x.sum().backward()
optimizer.step()
assert not optimizer._optimizer_step_pre_hooks and not x._post_accumulate_grad_hooks
from accelerate.optimizer import AcceleratedOptimizer
sys.exit(hasattr(AcceleratedOptimizer, "backward"))
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_hvp_can_be_changed_in_a_run():
    model = network()
    train(model, optimizer := SOAPHess(model.parameters(), 0.01, hvp="extrapolate"), range(2))
    optimizer.hvp = "lookahead"
    plain_loop(model, optimizer, range(2, 4))
    assert "last_step" not in optimizer.state[model[0].weight]
    optimizer.hvp, before = "extrapolate", model[0].weight.detach().clone()
    train(model, optimizer, [4])
    assert_close(optimizer.state[model[0].weight]["last_step"], model[0].weight - before)


def test_what_it_cannot_do_is_refused():
    with pytest.raises(UsageError, match='for soaphess and adamhess, not sgdhess. Set hvp="exact"'):
        SGDHess(network().parameters(), hvp="lookahead")
    table = nn.Embedding(4, 2, sparse=True)
    table(torch.tensor([1])).sum().backward()
    with pytest.raises(UsageError, match="sparse=False"):
        SOAPHess(table.parameters(), 0.1).step()
