"""SOAPHess against its slow twin, and at the edges of its shapes."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

from hf_sgdhess import AdamHess, SOAPHess
from tests.devices import DEVICE
from tests.optim.dispatches import Dispatches
from tests.optim.problem import METHODS, SMALL_BASES, batch, derivatives, flat, network, train
from tests.optim.reference_soaphess import WHOLE_BASES, Twin

STEPS = 43  # past the first twenty, and across two refreshes
every_method = pytest.mark.parametrize("hvp", [*METHODS, "lookahead"])


@every_method
@pytest.mark.parametrize(
    "options",
    [
        WHOLE_BASES,
        {"refresh_interval": 1},
        {"refresh_interval": 7, "max_side": 4, "rank": 0, "betas": (0.8, 0.9), "eps": 1e-3},
        SMALL_BASES,
    ],
)
def test_the_update_is_the_twins_on_the_dense_hessian(hvp, options):
    model, beta = network(), options.get("betas", (0.95,))[0]
    gamma = 0.3 * (hvp == "lookahead")
    twins = [Twin(param.shape, weight_decay=0.1, lookahead=gamma, **options) for param in model.parameters()]
    x, d, c = flat(model), torch.zeros(43, dtype=torch.float64), 0.3 * beta / (1 - beta)
    for step in range(STEPS):
        g, hessian = derivatives(x, step)
        u = {"exact": g + c * hessian @ d, "extrapolate": derivatives(x + c * d, step)[0], "lookahead": g}[hvp]
        parts = zip(twins, *(vector.split([20, 5, 15, 3]) for vector in (x, u)), strict=True)
        after = [twin.step(weights.numpy(), corrected.numpy(), 0.01 * 0.98**step) for twin, weights, corrected in parts]
        d = torch.from_numpy(np.concatenate(after)) - x
        x = x + d
    optimizer = SOAPHess(model.parameters(), 0.01, weight_decay=0.1, hvp=hvp, **options)
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.98)
    assert_close(train(model, optimizer, range(STEPS), schedule), x, rtol=0, atol=1e-7)


SHAPES = {
    "one row": (1, 9),
    "one column": (9, 1),
    "one entry": (1, 1),
    "1-D convolution": (5, 4, 3),
    "convolution": (6, 2, 3, 3),
    "embedding": (70, 4),
    "LoRA factor": (2, 40),
}


@pytest.mark.parametrize("bases", [WHOLE_BASES, {}, {"max_side": 0, "rank": 3}], ids=["whole", "default", "leading"])
@pytest.mark.parametrize("name", SHAPES)
def test_each_shape_follows_the_twin_through_zero_and_missing_gradients(name, bases):
    shape, random = SHAPES[name], np.random.default_rng(0)
    x = torch.zeros(shape, dtype=torch.float64)
    x = x.contiguous(memory_format=torch.channels_last) if x.ndim == 4 else x
    other = torch.zeros(1, requires_grad=True)
    optimizer, twin, expected = (
        SOAPHess([x.requires_grad_(), other], 0.1, eps=1e-4, **bases),
        Twin(shape, eps=1e-4, lookahead=0.3, **bases),
        np.zeros(shape),
    )
    for step in range(STEPS):
        gradient, is_used = random.normal(size=shape) * (step not in (0, 25)), step not in (2, 31)
        optimizer.zero_grad()
        optimizer.backward(lambda g=gradient, used=is_used: (x * torch.from_numpy(g)).sum() if used else other.sum())
        optimizer.step()
        expected = twin.step(expected, gradient, 0.1) if is_used else expected
    assert_close(x.detach(), torch.from_numpy(expected), rtol=0, atol=1e-7)


def test_matrices_of_one_shape_keep_their_own_bases_and_their_own_count_of_steps():
    random, params = (
        np.random.default_rng(0),
        [torch.zeros(3, 5, dtype=torch.float64).requires_grad_() for _ in range(3)],
    )
    optimizer, expected = SOAPHess(params, 0.1, **SMALL_BASES), np.zeros((3, 3, 5))
    twins = [Twin((3, 5), lookahead=0.3, **SMALL_BASES) for _ in params]
    for step in range(STEPS):
        gradients = random.normal(size=(2 if step % 7 == 3 else 3, 3, 5))
        optimizer.zero_grad()
        optimizer.backward(lambda g=gradients: (torch.stack(params[: len(g)]) * torch.from_numpy(g)).sum())
        optimizer.step()
        for index, gradient in enumerate(gradients):
            expected[index] = twins[index].step(expected[index], gradient, 0.1)
    assert_close(torch.stack(params).detach(), torch.from_numpy(expected), rtol=0, atol=1e-7)


@pytest.mark.parametrize("rank", [0, 2])
def test_experts_are_separate_matrices(rank):
    random, x = np.random.default_rng(0), torch.zeros(2, 3, 4, 7, dtype=torch.float64)
    layers, shape = [layer.requires_grad_() for layer in x.clone()], (4, 7)
    optimizer, expected = SOAPHess(layers, 0.1, max_side=4, rank=rank), x.numpy().reshape(-1, *shape)
    twins = [Twin(shape, lookahead=0.3, max_side=4, rank=rank) for _ in expected]
    for step in range(STEPS):
        gradients = random.normal(size=x.shape)
        gradients[0, 1] *= step > 4  # an expert that no token has chosen yet
        for layer, gradient in zip(layers, gradients, strict=True):
            layer.grad = torch.from_numpy(gradient)
        optimizer.step()
        for index, gradient in enumerate(gradients.reshape(expected.shape)):
            expected[index] = twins[index].step(expected[index], gradient, 0.1)
    assert_close(torch.stack(layers).detach(), torch.from_numpy(expected).view(x.shape), rtol=0, atol=1e-7)


@pytest.mark.parametrize("correction", [0, 0.3, 1.0, 2.0])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.bfloat16, 2e-5)])
@pytest.mark.parametrize("shape", [(70, 66), (40, 30), (3, 50), (50,)], ids=str)
def test_a_step_with_weight_decay_follows_the_twin_on_16_bit_weights_too(shape, dtype, tolerance, correction):
    torch.manual_seed(0)
    options, x = {"max_side": 0, "rank": 3, "weight_decay": 0.5, "eps": 1e-3}, torch.randn(shape).to(DEVICE, dtype)
    optimizer, twin = (
        SOAPHess([x], 0.01, correction=correction, **options),
        Twin(shape, lookahead=correction, **options),
    )
    expected = x.double().cpu().numpy().copy()
    for _ in range(5):
        x.grad = torch.randn(shape).to(x)
        optimizer.step()
        expected = twin.step(expected, x.grad.double().cpu().numpy(), 0.01)
    assert_close(
        x.double() + optimizer.state[x].get("remainder", 0),
        torch.from_numpy(expected).to(DEVICE),
        rtol=0,
        atol=tolerance,
    )
    optimizer.param_groups[0]["lr"], before = 0.0, x.clone()
    optimizer.step()
    assert torch.equal(x, before)


@pytest.mark.parametrize(
    ("shape", "max_side", "sides"),
    [
        ((64, 4), 1024, {"left": (64, 64), "right": (4, 4)}),
        ((65, 4), 1024, {"right": (4, 4)}),
        ((2, 40), 1024, {"left": (2, 2)}),
        ((8, 3, 3), 8, {"left": (8, 8)}),
        ((40, 576), 1024, {"left": (40, 40), "right": (576, 576)}),
        ((9,), 1024, {}),
        ((0, 3), 1024, {}),
    ],
)
def test_which_sides_are_rotated_without_leading_directions(shape, max_side, sides):
    x = torch.ones(shape, requires_grad=True)
    optimizer = SOAPHess([x], 0.1, max_side=max_side, rank=0)
    optimizer.backward(x.sum)
    optimizer.step()
    assert {key.removesuffix("_basis"): v.shape for key, v in optimizer.state[x].items() if "basis" in key} == sides


@every_method
def test_with_no_side_rotated_it_is_adamhess(hvp):
    options = {"lr": 0.01, "betas": (0.9, 0.99), "weight_decay": 0.1, "correction": 0.3, "hvp": hvp}
    first, second = network(), network()
    ours = train(first, SOAPHess(first.parameters(), max_side=0, rank=0, **options), range(STEPS))
    assert torch.equal(ours, train(second, AdamHess(second.parameters(), **options), range(STEPS)))


@pytest.mark.parametrize(
    ("hvp", "bases"), [("exact", WHOLE_BASES), ("extrapolate", WHOLE_BASES), ("lookahead", {"max_side": 4})]
)
def test_batch_layouts_agree_across_refreshes_although_the_covariances_have_low_rank(hvp, bases):
    def movement(parts):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(4, 48), nn.Tanh(), nn.Linear(48, 48), nn.Tanh(), nn.Linear(48, 3))
        model.to(DEVICE, torch.float64)
        start, optimizer = flat(model), SOAPHess(model.parameters(), 0.003, hvp=hvp, **bases)
        for step in range(STEPS):
            optimizer.zero_grad()
            for inputs, labels in zip(*(tensor.chunk(parts) for tensor in batch(step)), strict=True):
                optimizer.backward(lambda x=inputs, y=labels: F.cross_entropy(model(x), y) / parts)
            optimizer.step()
        return flat(model) - start

    whole = movement(1)
    assert (movement(4) - whole).norm() < 1e-6 * whole.norm()


@pytest.mark.parametrize("options", [{**WHOLE_BASES, "hvp": "extrapolate"}, SMALL_BASES])
@pytest.mark.parametrize("stop", [20, 25, 30])
def test_resuming_between_refreshes_gives_the_same_bits(stop, options):
    model, twin = network().float(), network().float()
    first, second = SOAPHess(model.parameters(), 0.01, **options), SOAPHess(model.parameters(), 0.01)
    second.hvp = first.hvp
    train(model, first, range(stop))
    second.load_state_dict(first.state_dict())
    expected = train(twin, SOAPHess(twin.parameters(), 0.01, **options), range(STEPS))
    assert torch.equal(train(model, second, range(stop, STEPS)), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_an_ordinary_step_rotates_in_float32_and_asks_the_device_nothing(dtype):
    model, inputs = network().float(), batch(0)[0].float()
    optimizer = SOAPHess(model.parameters(), 0.01, **SMALL_BASES)

    def loss():
        with torch.autocast(DEVICE, torch.bfloat16, enabled=dtype == torch.bfloat16):
            return model(inputs).float().square().mean()

    ordinary = Dispatches()
    for step in range(1, 50):
        optimizer.zero_grad()
        optimizer.backward(loss)
        with ordinary if step > 40 else Dispatches():
            optimizer.step()
    assert ordinary.product_dtypes == {torch.float32}
    assert not [name for name in ordinary.counts if name in ("_local_scalar_dense", "nonzero") or "linalg" in name]
    stored = [value for state in optimizer.state.values() for value in state.values()]
    assert {value.dtype for value in stored if torch.is_tensor(value)} == {torch.float32}
