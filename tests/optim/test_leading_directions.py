"""What `rank` promises: every matrix is preconditioned, at a cost that is linear in its size."""

import logging

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from hf_sgdhess import SOAPHess, UsageError
from hf_sgdhess.optim.collectives import run_together
from hf_sgdhess.optim.eigenbases import cholesky_q
from tests.optim.dispatches import Dispatches
from tests.optim.reference_soaphess import Twin, orthonormal


def stepped(shapes, dtype=torch.float32, **options):
    """Without storage, so any size is quick."""
    params = [nn.Parameter(torch.empty(shape, dtype=dtype, device="meta")) for shape in shapes]
    optimizer = SOAPHess(params, 1e-3, weight_decay=0.1, **options)
    for param in params:
        param.grad = torch.empty_like(param)
    optimizer.step()
    return optimizer


def llama_layer(width, inner, keys):
    return [(width, width)] * 2 + [(keys, width)] * 2 + [(inner, width)] * 2 + [(width, inner)]


@pytest.mark.parametrize(
    ("shape", "sides"),
    [
        ((256, 257), {"left": (256, 256), "right_leading": (257, 16)}),
        ((28672, 8192), {"left_leading": (28672, 16), "right_leading": (8192, 16)}),
        ((8, 4096), {"left": (8, 8), "right_leading": (4096, 16)}),  # a LoRA factor
        ((16, 1), {"left": (16, 16)}),
        ((1, 768), {"right_leading": (768, 16)}),
        ((30522, 768), {}),  # a vocabulary
        ((50304, 128), {"right": (128, 128)}),
        ((8, 1024, 128), {"left_leading": (8, 1024, 16), "right": (8, 128, 128)}),  # experts
        ((512, 512, 3), {"left_leading": (512, 16), "right_leading": (1536, 16)}),  # a convolution
    ],
)
def test_which_basis_each_side_gets(shape, sides):
    (state,) = stepped([shape]).state.values()
    assert {key.removesuffix("_basis"): value.shape for key, value in state.items() if "basis" in key} == sides


@pytest.mark.parametrize(("width", "inner", "keys", "limit"), [(768, 2048, 768, 1.2), (2048, 8192, 512, 1.1)])
def test_the_logged_share_and_size_are_the_states(width, inner, keys, limit, caplog):
    with caplog.at_level(logging.INFO, "hf_sgdhess"):
        optimizer = stepped([*llama_layer(width, inner, keys), (width * 100,)])
        optimizer.step()
    weights = sum(param.numel() for param in optimizer.state)
    values = sum(
        value.numel() for state in optimizer.state.values() for value in state.values() if torch.is_tensor(value)
    )
    (line,) = caplog.messages
    assert caplog.records[0].levelno == logging.INFO  # there is nothing to advise
    assert f"{1 - width * 100 / weights:.1%} of {weights:,}" in line
    assert f"{4 * values / 2**20:.1f} MiB: {values / weights:.2f} values" in line
    assert values / weights < limit


@pytest.mark.parametrize(
    ("shapes", "options", "advice"),
    [(llama_layer(2048, 8192, 512), {"rank": 0, "max_side": 1024}, "set rank above 0"), ([(64,)], {}, "flatten")],
)
def test_it_says_why_weights_are_left_out(shapes, options, advice, caplog):
    with caplog.at_level(logging.WARNING, "hf_sgdhess"):
        stepped(shapes, **options)
    assert advice in caplog.text


def test_matrices_that_were_swapped_for_a_flat_vector_are_refused():
    optimizer, flat = SOAPHess(nn.Linear(3, 3).parameters(), 0.1), torch.ones(12, requires_grad=True)
    optimizer.param_groups[0]["params"], flat.grad = [flat], torch.ones(12)
    with pytest.raises(UsageError, match="DeepSpeed.*DDP or FSDP2"):
        optimizer.step()
    assert flat.eq(1).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_operations_of_a_lora_step_do_not_grow_with_the_layers(dtype):
    def dispatched(layers):
        factors = [part for rows, columns in llama_layer(64, 96, 48) for part in ((2, columns), (rows, 2))]
        optimizer = stepped(factors * layers, dtype)
        with Dispatches() as dispatches:
            optimizer.step()
        return dispatches.counts

    assert dispatched(2) == dispatched(5)


def test_the_directions_find_the_strongest_ones_of_the_gradients_and_draw_nothing_from_the_global_generator():
    random, before = torch.Generator().manual_seed(0), torch.get_rng_state()
    strong = torch.linalg.qr(torch.randn(41, 3, generator=random)).Q
    x = torch.zeros(41, 43, requires_grad=True)
    optimizer = SOAPHess([x], 0.1, max_side=0, rank=3)
    for _ in range(30):
        x.grad = 30 * strong @ torch.randn(3, 43, generator=random) + torch.randn(41, 43, generator=random)
        optimizer.step()
    assert torch.linalg.svdvals(strong.T @ optimizer.state[x]["left_leading_basis"]).min() > 0.999
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_a_gradient_of_rank_one_keeps_the_float32_bases_orthonormal(scale):
    x = torch.zeros(200, 300, requires_grad=True)
    optimizer = SOAPHess([x], 0.1)
    for _ in range(12):
        x.grad = scale * torch.outer(torch.arange(200.0).sin(), torch.arange(300.0).cos())
        optimizer.step()
    for basis in map(optimizer.state[x].get, ("left_basis", "right_leading_basis")):
        assert_close(basis.T @ basis, torch.eye(basis.shape[1]), rtol=0, atol=1e-5)
    assert x.isfinite().all()


@pytest.mark.parametrize("transposed", [False, True], ids=["rows", "columns"])
@pytest.mark.parametrize("idle_steps", [0, 2, 25])
@pytest.mark.parametrize("used_at_first", [1, 4, 12])  # fewer rows than directions, as many, and more
def test_a_row_stays_where_it_is_until_it_has_a_gradient(used_at_first, idle_steps, transposed):
    def oriented(matrix):
        return matrix.T if transposed else matrix

    random, options = torch.Generator().manual_seed(0), {"max_side": 0, "rank": 4}
    order, x = torch.randperm(30, generator=random), oriented(torch.zeros(30, 9)).double().contiguous()
    optimizer, twin, expected = SOAPHess([x], 0.1, **options), Twin(x.shape, lookahead=0.3, **options), x.numpy().copy()
    for step in range(-idle_steps, 32):
        used = order[: used_at_first + step // 3 if step >= 0 else 0]
        x.grad = torch.zeros_like(x)
        oriented(x.grad)[used] = torch.randn(len(used), 9, generator=random, dtype=x.dtype)
        optimizer.step()
        expected = twin.step(expected, x.grad.numpy(), 0.1)
        assert oriented(x).any(1).nonzero().flatten().tolist() == sorted(used.tolist())
    assert_close(x, torch.from_numpy(expected), rtol=0, atol=1e-5)


def test_the_cholesky_form_of_qr_agrees_with_gram_schmidt_on_nearly_dependent_columns():
    def task():
        found.extend((yield from cholesky_q(matrix[None])))

    random, found = torch.Generator().manual_seed(0), []
    left, right = (torch.linalg.qr(torch.randn(n, 8, generator=random).double()).Q for n in (50, 8))
    matrix = left * torch.logspace(0, -6, 8) @ right
    run_together([task()])
    assert_close(found[0], torch.from_numpy(orthonormal(matrix.numpy())), rtol=0, atol=1e-8)


def test_a_large_models_step_takes_few_operations():
    optimizer = stepped(llama_layer(2048, 8192, 512) * 16)
    for state in optimizer.state.values():
        state["step"] = 100
    with Dispatches() as dispatches:
        optimizer.step()
    assert dispatches.counts.total() < 1500


def test_a_refresh_uses_no_operation_that_loops_on_cuda_or_waits_for_the_device():
    optimizer = stepped([(8, 300)] * 3)
    with Dispatches() as dispatches:
        optimizer.step()
    linear_algebra = {name for name in dispatches.counts if "linalg" in name}
    assert linear_algebra == {"linalg_cholesky_ex", "linalg_solve_triangular"}
