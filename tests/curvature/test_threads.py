"""Passes in other threads, and what a pass changes in the whole process."""

import contextvars
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torch.nn.functional as F
from torch.utils.checkpoint import checkpoint

from hf_sgdhess import SGDHess


def process_settings():
    shadowed = "data" in vars(torch.nn.Parameter), vars(torch.autograd.Function)["apply"]
    backends = torch.backends
    return shadowed, backends.cuda.flash_sdp_enabled(), backends.mkldnn.enabled, backends.cudnn.conv.fp32_precision


def train(hvp, pause=lambda: None):
    """Attention with fewer keys than its width needs PyTorch's unfused kernel. The pass also writes to a weight."""
    x = torch.nn.Parameter(torch.arange(24.0).sin().view(1, 1, 3, 8))
    optimizer = SGDHess([x], lr=0.1, hvp=hvp)

    def loss(wait):
        wait()
        x.data.add_(0.01)
        return F.scaled_dot_product_attention(x, x, x).square().sum()

    for wait in (lambda: None, pause):
        optimizer.zero_grad()
        optimizer.backward(lambda wait=wait: loss(wait))
        optimizer.step()
    return x.detach()


@pytest.mark.parametrize("hvp", ["exact", "extrapolate"])
def test_two_passes_that_overlap_are_right_and_leave_torch_as_it_was(hvp):
    before, (first_began, second_began, first_ended) = process_settings(), (threading.Event() for _ in range(3))
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(train, hvp, lambda: (first_began.set(), second_began.wait(60)))
        first_began.wait(60)
        second = pool.submit(train, hvp, lambda: (second_began.set(), first_ended.wait(60)))
        first.add_done_callback(lambda _: first_ended.set())
    assert process_settings() == before
    assert torch.equal(first.result(), expected := train(hvp)) and torch.equal(second.result(), expected)


def test_a_checkpoint_is_recomputed_alike_in_a_backward_thread_which_has_no_context_variables(monkeypatch):
    kernel = pytest.importorskip("trl.kernels").ChunkedLogProbFunction

    def gradient():
        torch.manual_seed(0)
        head, hidden = torch.nn.Linear(4, 9), torch.randn(5, 4)
        arguments = (hidden, head.weight, head.bias, torch.arange(5), 1.0, 4, None, 1.0, ("log_probs",))
        optimizer = SGDHess(head.parameters(), lr=0.1)
        for _ in range(2):
            optimizer.backward(lambda: checkpoint(kernel.apply, *arguments, use_reentrant=False)[0].mean())
            optimizer.step()
        return head.weight.grad

    expected, engine = gradient(), torch.autograd._engine_run_backward
    monkeypatch.setattr(
        torch.autograd, "_engine_run_backward", lambda *args, **kw: contextvars.Context().run(engine, *args, **kw)
    )
    assert torch.equal(gradient(), expected)


@pytest.mark.parametrize("fast_rules", [True, False])
def test_attention_without_a_gradient_keeps_its_fused_kernel(fast_rules):
    x, frozen = torch.nn.Parameter(torch.randn(1, 1, 3, 8)), torch.randn(1, 1, 3, 8)

    def loss():
        with torch.no_grad():
            reference = F.scaled_dot_product_attention(x, x, x)
        return (
            F.scaled_dot_product_attention(*[frozen] * 3) + reference + F.scaled_dot_product_attention(x, x, x)
        ).sum()

    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as recording:
        SGDHess([x], lr=0.1, fast_rules=fast_rules).backward(loss)
    assert sum("flash_attention" in event.name for event in recording.events()) == 2
