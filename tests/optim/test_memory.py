"""No second copy of the weights or the state, counted in the allocator's bytes."""

import copy

import pytest
import torch

from hf_sgdhess import AdamHess, SGDHess, SOAPHess
from hf_sgdhess.arithmetic.tensors import global_norm
from hf_sgdhess.optim.muon import Muon

COUNT, SIDE = 32, 32


def matrices(dtype=torch.bfloat16):
    params = [torch.nn.Parameter(torch.randn(SIDE, SIDE, dtype=dtype)) for _ in range(COUNT)]
    for param in params:
        param.grad = torch.randn_like(param)
    return params


def peak_per_weight(run, weights=COUNT * SIDE**2):
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU], profile_memory=True) as recording:
        run()
    events = [event for event in recording.profiler.kineto_results.events() if event.name() == "[memory]"]
    changes = [0, *(event.nbytes() for event in sorted(events, key=lambda event: event.start_ns()))]
    return float(torch.tensor(changes).cumsum(0).max()) / weights


def test_the_norm_of_16_bit_tensors_is_taken_in_float32_without_a_copy():
    params = matrices()
    assert peak_per_weight(lambda: global_norm(params)) < 0.5
    params.append(torch.randn(1024, 300).bfloat16())  # in slices
    expected = torch.cat([param.detach().double().flatten() for param in params]).norm()
    assert float(global_norm(params)) == pytest.approx(float(expected), rel=1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_loading_takes_no_memory_and_yet_never_changes_the_stored_state(dtype):
    params = matrices(dtype)
    (source := AdamHess(params, 0.01, hvp="lookahead")).step()
    stored, optimizer = source.state_dict(), AdamHess(params, 0.01, hvp="lookahead")
    kept = copy.deepcopy(stored["state"])
    assert peak_per_weight(lambda: optimizer.load_state_dict(stored)) < 0.5
    optimizer.step()
    torch.testing.assert_close(stored["state"], kept, rtol=0, atol=0)
    optimizer.load_state_dict(stored)
    source.step()
    torch.testing.assert_close(optimizer.state_dict()["state"], kept, rtol=0, atol=0)


def test_muon_with_its_temporaries_takes_less_than_adamws_state():
    assert 4 < peak_per_weight(Muon(matrices(torch.float32), 0.01).step) < 6


def test_soaphess_on_wide_matrices_takes_less_than_adamws_state_even_in_its_first_step():
    params = [torch.zeros(1024, 1024) for _ in range(8)]
    for param in params:
        param.grad = torch.randn_like(param)
    assert 4 < peak_per_weight(SOAPHess(params, 0.01).step, weights=8 * 1024**2) < 6


def test_a_shifted_pass_that_reads_the_data_of_all_weights_copies_one_at_a_time():
    params = matrices()
    optimizer = SGDHess(params, 0.01, hvp="extrapolate")

    def peak(reads):
        optimizer.zero_grad()
        loss = lambda: sum(param.sum() * (param.data.ndim if reads else 2) for param in params)  # noqa: E731
        used = peak_per_weight(lambda: optimizer.backward(loss))
        optimizer.step()
        return used

    *_, plain, reading = map(peak, (False, False, False, True))
    assert reading < plain + 1
