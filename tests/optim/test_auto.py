"""`AutoLearningRate` in a plain loop: against its slow reference, and where it could run away."""

import io
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
from torch.optim.lr_scheduler import LambdaLR
from torch.testing import assert_close

from hf_sgdhess import AdamHess, AutoLearningRate, NormalizedSGDHess, SGDHess, SOAPHess, UsageError
from hf_sgdhess.arithmetic.sampling import Sample
from hf_sgdhess.optim.muon import Muon
from tests.optim.problem import SMALL_BASES, flat, loss_of, network
from tests.optim.reference_auto import Reference

STEPS = 60
MAKERS = {
    "soaphess": partial(SOAPHess, **SMALL_BASES),
    "soaphess-exact": partial(SOAPHess, hvp="exact"),
    "adamhess": partial(AdamHess, hvp="extrapolate"),
    "sgdhess": SGDHess,
    "sgdhess-extrapolate": partial(SGDHess, hvp="extrapolate"),
    "adamw": torch.optim.AdamW,
    "muon": Muon,
}


def shape_at(step):
    return min(step / 3, (STEPS - step) / (STEPS - 3))


class Run:
    def __init__(self, name, lr=1.0, dtype=torch.float64, max_norm=0.2, lora_width=None, shape=shape_at, **options):
        self.model, self.max_norm, self.rates = network().to(dtype), max_norm, []
        groups = [{"params": self.model[0].parameters()}, {"params": self.model[2].parameters(), "is_head": True}]
        self.optimizer = MAKERS[name](groups, lr=lr, **options)
        self.schedule = LambdaLR(self.optimizer, shape)
        self.auto = AutoLearningRate(self.optimizer, STEPS, lora_width=lora_width)

    def backward(self, step, factor=1.0):
        self.optimizer.zero_grad()
        if hasattr(self.optimizer, "backward"):
            return self.optimizer.backward(lambda: factor * loss_of(self.model, step % 3))
        (loss := factor * loss_of(self.model, step % 3)).backward()
        return loss.detach()

    def step(self, loss):
        norm = torch.nn.utils.clip_grad_norm_(self.model.parameters(), self.max_norm)
        with self.auto.stepping(loss, norm / self.max_norm):
            if norm.isfinite():
                self.rates.append([group["lr"] for group in self.optimizer.param_groups])
                self.optimizer.step()
        if norm.isfinite():
            self.schedule.step()

    def train(self, steps, factor=1.0):
        for step in steps:
            self.step(self.backward(step, factor))
        return flat(self.model)


def noises_of(run, clipping):
    """⟨g, P g⟩ of each group, from whole tensors."""
    for group in run.optimizer.param_groups:
        gradients, states = (
            [p.grad / clipping for p in group["params"]],
            [run.optimizer.state.get(p) for p in group["params"]],
        )
        if "betas" not in group:
            yield float(sum(g.square().sum() for g in gradients)) / (1 - group["momentum"])
        elif not states[0]:
            yield float(sum(g.abs().sum() for g in gradients))
        else:
            squares = [value for state in states for key, value in state.items() if key.endswith("exp_avg_sq")]
            yield float(sum((v / (1 - group["betas"][1] ** float(states[0]["step"]))).sqrt().sum() for v in squares))


@pytest.mark.parametrize("name", [name for name in MAKERS if name != "muon"])
@pytest.mark.parametrize(("lora_width", "shape"), [(None, shape_at), (9, shape_at), (None, lambda step: 1)])
def test_the_learning_rates_are_the_references(name, lora_width, shape):
    run, expected, previous = Run(name, lora_width=lora_width, shape=shape), [], flat(network())
    reference = Reference(STEPS, name, lora_width)
    c = {"soaphess-exact": 0.3 * 0.95 / 0.05, "soaphess": 0, "adamw": 0}.get(name, 0.9)
    for step in range(STEPS):
        loss, x = run.backward(step), flat(run.model)
        gradient = torch.cat([param.grad.flatten() for param in run.model.parameters()]).cpu()
        clipping = max(1, (float(gradient.norm()) + 1e-6) / run.max_norm)
        point, previous, noises = x + c * (x - previous), x, list(noises_of(run, clipping))
        expected.append(
            reference.rates_for(float(loss), gradient.numpy(), point.numpy(), noises, clipping, shape(step))
        )
        run.step(loss)
    np.testing.assert_allclose(run.rates, expected, rtol=1e-4)
    assert len({tuple(rates) for rates in run.rates}) > STEPS / 2 and max(reference.slopes) > 0


@pytest.mark.parametrize("name", MAKERS)
def test_it_learns_whatever_the_optimizers_own_learning_rate_and_leaves_that_to_the_schedule(name):
    run = Run(name, lr=1e-9)
    assert_close(run.train(range(STEPS - 1)), Run(name, lr=7.0).train(range(STEPS - 1)), rtol=0, atol=1e-5)
    assert run.optimizer.param_groups[0]["lr"] == 1e-9 * shape_at(STEPS - 1)
    assert sum(loss_of(run.model, step) for step in range(3)) < 0.9 * sum(loss_of(network(), step) for step in range(3))


@pytest.mark.parametrize("name", ["soaphess", "adamhess", "adamw", "muon"])
def test_scaling_the_loss_changes_nothing_for_the_adam_forms(name):
    plain, scaled = (Run(name, max_norm=torch.inf, eps=1e-6 * factor).train(range(30), factor) for factor in (1, 1000))
    assert_close(scaled, plain, rtol=0, atol=1e-7)


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@pytest.mark.parametrize("name", MAKERS)
def test_the_optimizers_state_resumes_it_to_the_same_bits(name, dtype):
    first, second, file = Run(name, dtype=dtype), Run(name, dtype=dtype), io.BytesIO()
    first.train(range(13))
    torch.save([part.state_dict() for part in (first.model, first.optimizer, first.schedule)], file)
    for part, state in zip(
        (second.model, second.optimizer, second.schedule), torch.load(io.BytesIO(file.getvalue())), strict=True
    ):
        part.load_state_dict(state)
    assert torch.equal(second.train(range(13, 25)), first.train(range(13, 25)))


@pytest.mark.parametrize("name", MAKERS)
def test_a_skipped_step_leaves_no_trace(name):
    run = Run(name)
    run.train(range(12))
    run.train([12], torch.inf)
    assert torch.equal(run.train(range(12, 20)), Run(name).train(range(20)))


@pytest.mark.parametrize("factor", [1e6, 1e-6, 0.0])
@pytest.mark.parametrize("name", ["soaphess", "sgdhess"])
def test_one_outlier_hardly_raises_the_learning_rate(name, factor):
    usual, run = Run(name), Run(name)
    usual.train(range(STEPS))
    for steps, its_factor in ((range(15), 1), ([15], factor), (range(16, STEPS), 1)):
        run.train(steps, its_factor)
    assert (np.max(run.rates, 0) < 2 * np.max(usual.rates, 0)).all() and flat(run.model).isfinite().all()


@pytest.mark.parametrize("floor", [0.0, 1.0], ids=["the_loss_reaches_zero", "converged"])
@pytest.mark.parametrize("start", [0.0, 1e-6, 1.0])
@pytest.mark.parametrize(("name", "limit"), [("soaphess", 0.03), ("adamhess", 0.008), ("sgdhess-extrapolate", 10)])
def test_at_the_optimum_it_stays_bounded_and_the_weights_stay_there(name, limit, start, floor):
    x = torch.full((3, 3), start, dtype=torch.float64, requires_grad=True)
    auto = AutoLearningRate(optimizer := MAKERS[name]([x], lr=1.0), 400)
    for _ in range(400):
        optimizer.zero_grad()
        with auto.stepping(optimizer.backward(lambda: x.square().sum() + floor)):
            assert 0 <= optimizer.param_groups[0]["lr"] <= limit
            optimizer.step()
    assert x.square().sum() < 0.05


def test_groups_keep_their_ratios_and_a_fixed_one_its_own_learning_rate():
    model = network()
    groups = [{"params": [p], "lr": lr} for p, lr in zip(model.parameters(), (1, 4, 1, 0.003), strict=True)]
    groups[3]["fixed_lr"] = True
    auto = AutoLearningRate(optimizer := SOAPHess(groups, 1.0), 10)
    (loss := loss_of(model, 0)).backward()
    with auto.stepping(loss):
        first, second, third, fixed = (group["lr"] for group in optimizer.param_groups)
    assert 0 < first == third == second / 4 and fixed == 0.003


def test_what_it_cannot_do_is_refused():
    run = Run("soaphess")
    with pytest.raises(UsageError, match="floor is zero. Set a learning rate"):
        run.train([0], -1)
    assert torch.equal(flat(run.model), flat(network()))
    with pytest.raises(UsageError, match="NormalizedSGDHess cannot be chosen"):
        AutoLearningRate(NormalizedSGDHess(network().parameters(), 0.1), 10)
    with pytest.raises(UsageError, match="total_steps must be a whole number"):
        AutoLearningRate(run.optimizer, 0)


def test_the_sample_is_small_and_estimates_a_sum_whose_terms_depend_on_row_and_column():
    torch.manual_seed(0)
    shapes = [(768, 768), (3072, 768), (8, 768), (768, 8), (768,), (64, 32, 3, 3)]
    tensors = [
        torch.randn(shape).abs() * torch.rand(shape[-1]) ** 4 * (1 + torch.arange(shape[-1]) % 16) for shape in shapes
    ]
    sample = Sample(tensors)
    assert sum(sample.lengths) < sum(tensor.numel() for tensor in tensors) / 16
    assert float(sample.total(sample.of(tensors))) == pytest.approx(
        float(sum(tensor.sum() for tensor in tensors)), rel=0.03
    )


def test_the_ranks_sum_their_losses_on_the_device_of_the_weights():
    """Without `set_device`, the current device of every rank is the first GPU, and NCCL refuses that."""
    weight = torch.ones(2, 2, device="meta", requires_grad=True)
    weight.grad = torch.ones_like(weight)
    all_reduce = mock.Mock()
    group = {"is_initialized": lambda: True, "get_backend": lambda: "nccl", "get_world_size": lambda: 2}
    with mock.patch.multiple(torch.distributed, all_reduce=all_reduce, **group):
        AutoLearningRate(SOAPHess([weight], lr=1.0), total_steps=10).measure(1.0, 1.0)
    assert all_reduce.call_args.args[0].device == weight.device
