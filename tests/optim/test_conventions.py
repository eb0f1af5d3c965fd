"""What torch.optim's own tests ask of an optimizer, for each of ours and each baseline that we wrote."""

import copy
import io
import pickle
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler
from torch.testing import assert_close

from hf_sgdhess.optim.adahessian import WholeBatchAdaHessian
from hf_sgdhess.optim.baselines import SOAP
from hf_sgdhess.optim.muon import Muon
from tests.devices import DEVICE
from tests.optim.problem import LOOKAHEAD, METHODS, OPTIMIZERS, flat, loss_of, network, train

MAKERS = {
    **{f"{name}-{hvp}": partial(make, hvp=hvp) for name, make in OPTIMIZERS.items() for hvp in METHODS},
    **{f"{name}-lookahead": make for name, make in LOOKAHEAD.items()},
    "muon": partial(Muon, lr=0.01),
    "soap": partial(SOAP, lr=0.01),
    "adahessian": partial(WholeBatchAdaHessian, lr=0.01),
}


@pytest.fixture(params=MAKERS)
def make(request):
    return MAKERS[request.param]


def run(make, steps=range(4), **options):
    model = network()
    return train(model, make(model.parameters(), **options), steps)


def backward(optimizer, compute_loss):
    if hasattr(optimizer, "backward"):
        return optimizer.backward(compute_loss)
    (loss := compute_loss()).backward()
    return loss


def test_it_lowers_the_loss(make):
    model = network()
    before = loss_of(model, 0)
    train(model, make(model.parameters()), [0] * 10)
    assert loss_of(model, 0) < before


@pytest.mark.parametrize("by_keyword", [False, True])
def test_a_closure_runs_once_with_gradients_on_and_its_loss_is_returned(make, by_keyword):
    model, losses = network(), []
    optimizer = make(model.parameters())

    def closure():
        optimizer.zero_grad()
        losses.append(backward(optimizer, lambda: loss_of(model, len(losses))))
        return losses[-1]

    for _ in range(4):
        with torch.no_grad():
            assert (optimizer.step(closure=closure) if by_keyword else optimizer.step(closure)) is losses[-1]
    assert torch.equal(flat(model), run(make))


def test_hooks_run_once_a_step_and_around_saving_and_loading(make):
    model, calls = network(), []
    optimizer = make(model.parameters())
    for name in (
        "step_pre",
        "step_post",
        "state_dict_pre",
        "state_dict_post",
        "load_state_dict_pre",
        "load_state_dict_post",
    ):
        getattr(optimizer, f"register_{name}_hook")(lambda *_, name=name: calls.append(name))
    train(model, optimizer, [0])
    optimizer.load_state_dict(optimizer.state_dict())
    assert calls == [f"{name}_{when}" for name in ("step", "state_dict", "load_state_dict") for when in ("pre", "post")]


def test_a_parameter_without_a_gradient_stays_and_gradients_are_not_written_to(make):
    model, unused = network(), nn.Parameter(torch.ones(3, 3, dtype=torch.float64))
    optimizer = make([*model.parameters(), unused], weight_decay=0.1)
    train(model, optimizer, range(2))
    optimizer.zero_grad()
    backward(optimizer, lambda: loss_of(model, 2))
    gradients = [param.grad.clone() for param in model.parameters()]
    optimizer.step()
    assert unused.eq(1).all()
    assert_close([param.grad for param in model.parameters()], gradients, rtol=0, atol=0)


def test_a_groups_dict_is_the_users_own(make):
    model = network()
    body, start = {"params": list(model[0].parameters())}, flat(model[0])
    optimizer = make([body, {"params": list(model[2].parameters())}])
    body["lr"] = 0.0
    train(model, optimizer, range(3))
    assert torch.equal(flat(model[0]), start) and not torch.equal(flat(model), flat(network()))


def test_named_parameters_and_an_empty_group_change_nothing(make):
    model = network()
    optimizer = make([{"params": list(model.named_parameters())}])
    assert optimizer.param_groups[0]["param_names"][0] == "0.weight"
    assert torch.equal(train(model, optimizer, range(4)), run(make))
    model = network()
    assert torch.equal(train(model, make([{"params": model.parameters()}, {"params": []}]), range(4)), run(make))


@pytest.mark.parametrize(
    "schedule",
    [
        partial(lr_scheduler.OneCycleLR, max_lr=0.01, total_steps=4),
        partial(lr_scheduler.CyclicLR, base_lr=0.001, max_lr=0.01, step_size_up=2),
        partial(lr_scheduler.LinearLR, start_factor=0.1, end_factor=0.0, total_iters=7),  # it ends just below zero
    ],
    ids=["one_cycle", "cyclic", "linear"],
)
def test_a_group_can_be_added_after_any_schedule(make, schedule):
    model = network()
    optimizer, start = make(model[2].parameters(), lr=0.01), flat(model[0])
    train(model, optimizer, range(9 if schedule.func is lr_scheduler.LinearLR else 3), schedule(optimizer))
    optimizer.add_param_group({"params": model[0].parameters()})
    train(model, optimizer, range(3))
    assert not torch.equal(flat(model[0]), start)


@pytest.mark.parametrize("kind", [np.float32, np.float64, torch.tensor])
def test_numpy_numbers_and_tensors_give_the_steps_of_python_numbers(make, kind):
    model, file = network(), io.BytesIO()
    optimizer = make(model.parameters(), lr=kind(2**-6), weight_decay=kind(2**-3))
    assert_close(train(model, optimizer, range(4)), run(make, lr=2**-6, weight_decay=2**-3), rtol=0, atol=1e-8)
    torch.save(optimizer.state_dict(), file)
    assert torch.load(io.BytesIO(file.getvalue()), weights_only=True)["param_groups"][0]["lr"] == 2**-6


@pytest.mark.parametrize(
    "copied", [copy.deepcopy, lambda both: pickle.loads(pickle.dumps(both))], ids=["copy", "pickle"]
)
def test_a_copy_continues_as_the_original_does(make, copied):
    model = network()
    train(model, optimizer := make(model.parameters()), range(2))
    assert torch.equal(train(*copied((model, optimizer)), range(2, 4)), run(make))
    assert torch.equal(train(model, optimizer, range(2, 4)), run(make))


def test_a_loaded_state_continues_and_brings_its_options(make):
    model = network()
    train(model, first := make(model.parameters()), range(2))
    (second := make(model.parameters(), lr=0.123)).load_state_dict(first.state_dict())
    assert torch.equal(train(model, second, range(2, 4)), run(make))


def test_a_state_of_bf16_weights_loads_for_float32_ones_with_what_rounding_cut_off(make):
    model = network().bfloat16()
    train(model, first := make(model.parameters(), lr=1e-4), range(3))
    unrounded = torch.cat(
        [(p.detach().float() + first.state[p]["remainder"]).flatten() for p in model.parameters()]
    ).cpu()
    assert not torch.equal(unrounded, flat(model).float())
    (second := make(model.float().parameters())).load_state_dict(first.state_dict())
    second.param_groups[0]["lr"] = 0.0
    assert torch.equal(train(model, second, [3]), unrounded)
    assert not any("remainder" in state for state in second.state.values())


def test_bad_parameters_and_states_are_refused_as_torch_refuses_them(make):
    params = list(network().parameters())
    with pytest.raises(ValueError, match="empty parameter list"):
        make([])
    with pytest.raises(ValueError, match="more than one parameter group"):
        make([{"params": params}, {"params": params[:1]}])
    with pytest.raises(ValueError, match="doesn't match the size"):
        make(params).load_state_dict(make(params[:1]).state_dict())
    with pytest.raises(ValueError, match="lr must be"):
        make(params, lr=-1e-3)


@pytest.mark.parametrize("name", [name for name in MAKERS if name.endswith(("exact", "extrapolate", "adahessian"))])
def test_a_second_optimizer_can_share_the_scaler(name):
    def trained(enabled):
        model, scaler = network(), torch.amp.GradScaler(DEVICE, init_scale=64.0, enabled=enabled)
        both = MAKERS[name](model[0].parameters()), torch.optim.AdamW(model[2].parameters(), 0.01)
        for step in range(4):
            model.zero_grad()
            both[0].backward(lambda step=step: loss_of(model, step), scaler=scaler)
            for optimizer in both:
                scaler.step(optimizer)
            scaler.update()
        return flat(model)

    assert_close(trained(True), trained(False), rtol=0, atol=1e-9)


def test_muon_steps_on_a_stack_as_on_its_experts_and_counts_a_vectors_own_steps():
    torch.manual_seed(0)
    stack, late = (torch.zeros(shape, dtype=torch.float64, requires_grad=True) for shape in ((3, 4, 6), (5,)))
    experts, twin = [part.requires_grad_() for part in stack.detach().clone()], copy.deepcopy(late)
    optimizers = Muon([stack, late], 0.1), Muon(experts, 0.1), torch.optim.AdamW([twin], 0.1, weight_decay=0)
    for step in range(8):
        stack.grad = torch.randn_like(stack)
        late.grad = twin.grad = torch.randn_like(late) if step > 5 else None
        for expert, gradient in zip(experts, stack.grad, strict=True):
            expert.grad = gradient
        for optimizer in optimizers:
            optimizer.step()
    assert_close([stack, late], [torch.stack(experts), twin], rtol=0, atol=1e-12)
