"""How the optimizers are called, stored and misused."""

import contextlib
import copy
import io
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from hf_sgdhess import AdamHess, AdaptiveSGDHess, CubeRootSchedule, NormalizedSGDHess, SGDHess, SOAPHess, UsageError
from hf_sgdhess.optim.adahessian import WholeBatchAdaHessian
from tests.devices import DEVICE
from tests.optim.problem import METHODS, OPTIMIZERS, batch, derivatives, flat, loss_of, network, train


@pytest.fixture(params=[(name, hvp) for name in OPTIMIZERS for hvp in METHODS], ids="-".join)
def make(request):
    name, hvp = request.param
    return lambda model, **options: OPTIMIZERS[name](model.parameters(), hvp=hvp, **options)


def uninterrupted(make, steps=range(6)):
    model = network()
    return train(model, make(model), steps)


def test_micro_batches_add_up_to_the_batch(make):
    model = network()
    optimizer = make(model)
    for step in range(6):
        model.zero_grad(set_to_none=step % 2 == 0)
        for inputs, labels in zip(*(part.split([3, 5]) for part in batch(step)), strict=True):
            optimizer.backward(lambda x=inputs, y=labels: nn.functional.cross_entropy(model(x), y, reduction="sum") / 8)
        optimizer.step()
    assert_close(flat(model), uninterrupted(make), rtol=0, atol=1e-13)


def test_an_accumulating_block_gives_the_same_bits_and_leaves_the_weights_as_they_were(make):
    def run(block):
        model = network()
        optimizer = make(model)
        for step in range(4):
            before = flat(model)
            optimizer.zero_grad()
            with block(optimizer):
                for part in range(3):
                    optimizer.backward(lambda seed=3 * step + part: loss_of(model, seed))
            assert torch.equal(flat(model), before)
            optimizer.step()
        return flat(model)

    assert torch.equal(run(lambda optimizer: optimizer.accumulating()), run(contextlib.nullcontext))


def test_whole_steps_and_exceptions_inside_an_accumulating_block_do_no_harm(make):
    model = network()
    optimizer = make(model)
    with pytest.raises(ZeroDivisionError), optimizer.accumulating():
        train(model, optimizer, range(6))
        optimizer.backward(lambda: loss_of(model, 6))
        raise ZeroDivisionError
    assert torch.equal(flat(model), uninterrupted(make))


def test_state_survives_saving_and_copying(make):
    model, file = network(), io.BytesIO()
    optimizer = make(model)
    train(model, optimizer, range(3))
    torch.save(optimizer.state_dict(), file)
    assert torch.equal(train(*copy.deepcopy((model, optimizer)), range(3, 6)), uninterrupted(make))
    optimizer = make(model)
    optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(train(model, optimizer, range(3, 6)), uninterrupted(make))


def test_a_step_without_a_corrected_backward_raises(make):
    model = network()
    optimizer = make(model)
    before = train(model, optimizer, range(2))
    loss_of(model, 2).backward()
    with pytest.raises(UsageError, match=r"optimizer\.backward\(lambda"):
        optimizer.step()
    assert torch.equal(flat(model), before)


def test_an_exception_in_the_loss_leaves_the_weights_bit_for_bit(make):
    model = network()
    optimizer = make(model)
    before = train(model, optimizer, range(3))
    with pytest.raises(ZeroDivisionError):
        optimizer.backward(lambda: loss_of(model, 3) * (1 / 0))
    assert torch.equal(flat(model), before)
    assert torch.equal(train(model, optimizer, range(3, 6)), uninterrupted(make))


@pytest.mark.parametrize("set_to_none", [True, False])
def test_a_step_that_the_scaler_skips_leaves_no_trace(make, set_to_none):
    def run(steps):
        model = network().float()
        optimizer, scaler = make(model), torch.amp.GradScaler(DEVICE, init_scale=16.0)
        for step, factor in steps:
            model.zero_grad(set_to_none)
            optimizer.backward(lambda step=step, factor=factor: loss_of(model, step) * factor, scaler=scaler)
            scaler.step(optimizer)
            scaler.update()
        return flat(model)

    clean = [(step, 1.0) for step in range(6)]
    assert torch.equal(run([*clean[:2], (9, torch.inf), *clean[2:]]), run(clean))
    assert_close(run(clean).double(), uninterrupted(make), rtol=0, atol=1e-5)


def test_no_graph_outlives_a_step(make):
    model = network()
    optimizer = make(model)
    train(model, optimizer, range(3))
    kept = [optimizer.backward(lambda: loss_of(model, 3)), *(param.grad for param in model.parameters())]
    kept += [value for state in optimizer.state.values() for value in state.values() if torch.is_tensor(value)]
    assert not any(tensor.requires_grad for tensor in kept)


def test_a_step_never_asks_the_device_for_a_number(make, monkeypatch):
    model = network()
    optimizer = make(model, weight_decay=0.01)
    train(model, optimizer, range(3))
    with torch.profiler.profile() as recording:
        optimizer.backward(lambda: model(batch(3)[0]).square().mean())
        for method in ("item", "__float__", "__bool__", "tolist"):
            monkeypatch.setattr(torch.Tensor, method, lambda _, method=method: pytest.fail(method))
        optimizer.step()
    monkeypatch.undo()
    assert any("foreach" in event.name for event in recording.events())


def test_a_parameter_that_sat_out_a_step_has_no_part_in_d():
    a, b = (torch.tensor([1.0], dtype=torch.float64, requires_grad=True) for _ in range(2))
    optimizer = SGDHess([a, b], lr=0.1, momentum=0.5)
    for loss in (lambda: a * b, lambda: a * a, lambda: a * b):
        optimizer.zero_grad()
        before = a.item()
        optimizer.backward(loss)
        gradients = a.grad.item(), b.item()
        optimizer.step()
    assert gradients[0] == gradients[1]  # ∂(ab)/∂a = b, and the Hessian's other entry meets a d of zero
    assert b.grad.item() == pytest.approx(before + 0.5 * (before - 0.9))


def test_a_loss_that_is_linear_in_all_parameters_has_no_correction():
    x = torch.zeros(2, requires_grad=True)
    optimizer = SGDHess([x], lr=1.0, momentum=0.5)
    for _ in range(2):
        optimizer.zero_grad()
        optimizer.backward(x.sum)
        optimizer.step()
    assert x.tolist() == [-2.5, -2.5]


def test_normalized_takes_no_step_without_momentum():
    x = torch.zeros(2, requires_grad=True)
    optimizer = NormalizedSGDHess([x], lr=1.0)
    for _ in range(2):
        optimizer.backward(lambda: x.square().sum())
        optimizer.step()
    assert x.tolist() == [0, 0]


def test_steps_below_the_resolution_of_bf16_weights_add_up():
    x = torch.ones(1, dtype=torch.bfloat16, requires_grad=True)
    optimizer = SGDHess([x], lr=2.0**-12, momentum=0)
    for _ in range(256):
        optimizer.zero_grad()
        optimizer.backward(x.sum)
        optimizer.step()
    assert x.item() == 1 - 2.0**-4


@pytest.mark.parametrize("name", ["sgdhess", "sgdhess_normalized", "sgdhess_adaptive"])
def test_the_sgd_forms_keep_one_tensor_per_parameter(name):
    model = network()
    optimizer = OPTIMIZERS[name](model.parameters())
    train(model, optimizer, range(3))
    assert sum(v.numel() for state in optimizer.state.values() for v in state.values() if torch.is_tensor(v)) == 43


def test_adahessian_gets_the_estimate_of_the_dense_hessian():
    library = pytest.importorskip("pytorch_optimizer")
    model, x = network(), flat(network()).requires_grad_()
    ours, theirs = WholeBatchAdaHessian(model.parameters(), 0.05), library.AdaHessian([x], 0.05, eps=1e-4)
    draws = []
    for step in range(4):
        draws.append(torch.cat([signs.flatten() for signs in ours._signs()]).cpu())
        x.grad, hessian = derivatives(x.detach(), step)
        theirs.step(hessian=[draws[-1] * (hessian @ draws[-1])])
        assert_close(train(model, ours, [step]), x.detach(), rtol=0, atol=1e-10)
    assert not torch.equal(draws[0], draws[1])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda p: SGDHess(p, lr=-1), r"lr must be in \[0, inf\)"),
        (lambda p: SGDHess(p, lr=float("nan")), "lr must be"),
        (lambda p: SGDHess(p, dampening=1), r"dampening must be in \[0, 1\)"),
        (lambda p: SGDHess(p, max_momentum_norm=0), r"max_momentum_norm must be in \(0"),
        (lambda p: SGDHess(p, hvp="fast"), "exact, extrapolate"),
        (lambda p: NormalizedSGDHess(p, 0.1, correction=-1), "correction must be"),
        (lambda p: AdaptiveSGDHess(p, 0.1, offset=0), "offset must be"),
        (lambda p: AdamHess(p, 0.1, betas=(0.9, 1)), r"betas\[1\] must be"),
        (lambda p: SOAPHess(p, 0.1, refresh_interval=0), r"refresh_interval must be a whole number in \[1, inf\)"),
        (lambda p: SOAPHess(p, 0.1, refresh_interval=2.5), "refresh_interval must be a whole number"),
        (lambda p: SOAPHess(p, 0.1, max_side=-1), r"max_side must be a whole number in \[0, inf\)"),
        (lambda p: SOAPHess(p, 0.1, rank=0.5), r"rank must be a whole number in \[0, inf\)"),
        (lambda p: SOAPHess(p, 0.1, betas=(1, 0.9)), r"betas\[0\] must be in \[0, 1\)"),
        (lambda p: SOAPHess(p, 0.1, correction=-1), r"correction must be in \[0, inf\)"),
        (lambda p: SOAPHess(p, 0.1).load_state_dict(AdamHess(p, 0.1).state_dict()), "saved by adamhess"),
        (lambda p: SGDHess([{"params": p[:1], "momentum": 0.5}, {"params": p[1:]}]), "differ in momentum"),
        (lambda p: SGDHess([{"params": p, "hvp": "extrapolate"}]), "not to a group"),
        (lambda p: AdamHess([{"params": p[:1], "betas": (0.5, 0.9)}, {"params": p[1:]}], 0.1), r"betas\[0\]"),
        (
            lambda p: AdaptiveSGDHess([{"params": p[:1], "lr": 1}, {"params": p[1:]}], 0.1, alpha_scale=1),
            "differ in lr",
        ),
        (lambda p: CubeRootSchedule(AdamHess(p, 0.1), 1.0), "for SGDHess"),
        (lambda p: SGDHess(p).backward(p[0].sum()), "lambda"),
        (lambda p: SGDHess(p).load_state_dict(AdamHess(p, 0.1).state_dict()), "saved by adamhess"),
    ],
)
def test_bad_values_name_the_argument(build, message):
    with pytest.raises(ValueError, match=message):
        build(list(network().parameters()))


@pytest.mark.parametrize("hvp", METHODS)
def test_sparse_gradients_are_refused_by_name(hvp):
    table = nn.Embedding(4, 2, sparse=True)
    with pytest.raises(UsageError, match="sparse=False"):
        SGDHess(table.parameters(), hvp=hvp).backward(lambda: table(torch.tensor([1])).square().sum())


def test_importing_an_optimizer_does_not_import_transformers():
    code = "import sys; from hf_sgdhess import SGDHess, AdamHess, check_hvp; sys.exit('transformers' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
