"""`AutoLearningRate` in a plain loop: against its slow reference, and where it could run away."""

import io
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
from torch.optim import lr_scheduler
from torch.testing import assert_close

from hf_sgdhess import AdamHess, AutoLearningRate, NormalizedSGDHess, SGDHess, SOAPHess, UsageError
from hf_sgdhess.arithmetic.sampling import Sample
from hf_sgdhess.optim.auto import rule
from hf_sgdhess.optim.auto.rule import Choice, Limits, RunningMean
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
    def __init__(
        self, name, lr=1.0, dtype=torch.float64, max_norm=0.2, shape=shape_at, auto=None, has_head=True, **options
    ):
        self.model, self.max_norm, self.rates = network().to(dtype), max_norm, []
        groups = [{"params": self.model[0].parameters()}, {"params": self.model[2].parameters(), "is_head": has_head}]
        self.optimizer = MAKERS[name](groups, lr=lr, **options)
        self.schedule = lr_scheduler.LambdaLR(self.optimizer, shape)
        self.auto = AutoLearningRate(self.optimizer, STEPS, scheduler=self.schedule, **(auto or {}))

    def backward(self, step, factor=1.0, offset=0.0):
        self.optimizer.zero_grad()
        if hasattr(self.optimizer, "backward"):
            self.optimizer.backward(lambda: factor * loss_of(self.model, step % 3) + offset)
        else:
            (factor * loss_of(self.model, step % 3) + offset).backward()

    def step(self):
        norm = torch.nn.utils.clip_grad_norm_(self.model.parameters(), self.max_norm)
        with self.auto.stepping(clipped_by=norm / self.max_norm):
            if norm.isfinite():
                self.rates.append([group["lr"] for group in self.optimizer.param_groups])
                self.optimizer.step()
        if norm.isfinite():
            self.schedule.step()

    def train(self, steps, factor=1.0, offset=0.0):
        for step in steps:
            self.backward(step, factor, offset)
            self.step()
        return flat(self.model)


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.parametrize(("epochs", "shape"), [(1, shape_at), (4, shape_at), (1, lambda step: 1)])
def test_the_learning_rates_are_the_references(name, epochs, shape):
    run, expected, previous = Run(name, shape=shape, auto={"epochs": epochs}), [], flat(network())
    body, head = (layer.weight.detach().cpu().numpy() for layer in network()[::2])
    parts = [("new", body, slice(25)), ("trained head", head, slice(25, None))]
    reference = Reference(STEPS, name, parts, epochs, decays=shape is shape_at)
    c = {"soaphess-exact": 0.3 * 0.95 / 0.05, "soaphess": 0, "adamw": 0, "muon": 0}.get(name, 0.9)
    for step in range(STEPS):
        run.backward(step, -1 if 12 <= step < 18 else 1)  # so that the way turns uphill
        x = flat(run.model)
        gradient = torch.cat([param.grad.flatten() for param in run.model.parameters()]).cpu()
        expected.append([peak * shape(step) for peak in reference.peaks])
        clipping = max(1, (float(gradient.norm()) + 1e-6) / run.max_norm)
        reference.observe((x + c * (x - previous)).numpy(), gradient.numpy(), clipping)
        previous = x
        run.step()
    np.testing.assert_allclose(run.rates, expected, rtol=1e-4)
    assert len(set(reference.speeds)) > 3


def mean_of(*values):
    mean = RunningMean()
    for value in values:
        mean = mean.updated(value, 0.3)
    return mean


@pytest.mark.parametrize(
    ("way", "step", "peak", "factor", "bound"),
    [
        (mean_of(-1, -1), mean_of(0), 1.0, np.exp(0.3), "the gain from going further"),
        (mean_of(1, -1, 1, -1), mean_of(0), 1.0, 1.0, "the gain from going further"),
        (mean_of(1, 1), mean_of(0.2, 0.2), 1.0, 1.0, "the gain from going further"),
        (mean_of(4, 4), mean_of(0), 1.0, 2**-0.3, "a rising loss"),
        (mean_of(-1, -1), mean_of(30, 30), 1.0, np.exp(-0.3), "overshooting steps"),
        (mean_of(-1, -1), mean_of(0), 9.0, 10 / 9, "top"),
        (mean_of(40, 40), mean_of(0), 0.11, 10 / 11, "bottom"),
    ],
)
def test_one_step_of_the_rule_names_the_bound_that_decided(way, step, peak, factor, bound):
    choice = rule.next_peak(peak, way, step, 1.0, Limits(Choice(0.1, "bottom"), Choice(10, "top")), 100, rule.OF_ADAM)
    assert choice == (pytest.approx(peak * factor, rel=0.01), bound)


@pytest.mark.parametrize("name", MAKERS)
def test_it_learns_whatever_the_optimizers_own_learning_rate(name):
    run = Run(name, lr=1e-9, has_head=False)
    assert_close(run.train(range(STEPS)), Run(name, lr=7.0, has_head=False).train(range(STEPS)), rtol=0, atol=1e-5)
    assert sum(loss_of(run.model, step) for step in range(3)) < 0.9 * sum(loss_of(network(), step) for step in range(3))


@pytest.mark.parametrize("name", ["soaphess", "adamhess", "adamw", "muon"])
def test_the_level_and_the_scale_of_the_loss_change_nothing_for_the_adam_forms(name):
    plain = Run(name, max_norm=torch.inf, eps=1e-6).train(range(30))
    assert_close(Run(name, max_norm=torch.inf, eps=1e-3).train(range(30), 1000, -5000), plain, rtol=0, atol=1e-7)


@pytest.mark.parametrize("name", ["soaphess", "sgdhess"])
def test_first_batches_without_a_gradient_do_not_hold_the_learning_rate_down(name):
    usual, run = Run(name), Run(name)
    usual.train(range(STEPS))
    run.train(range(4), 0.0)
    run.train(range(4, STEPS))
    assert run.auto.chosen["learning_rate"] > usual.auto.chosen["learning_rate"] / 2


def test_after_two_fifths_of_the_run_it_is_an_ordinary_one():
    run = Run("soaphess")
    run.train(range(24))
    peaks = list(run.auto.chosen.values())
    with mock.patch.object(Sample, "of", side_effect=AssertionError):
        run.train(range(24, STEPS))
    np.testing.assert_allclose(run.rates[24:], np.outer([shape_at(step) for step in range(24, STEPS)], peaks))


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
    assert torch.equal(second.train(range(13, 27)), first.train(range(13, 27)))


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


@pytest.mark.parametrize("start", [0.0, 1e-6, 1.0])
@pytest.mark.parametrize("name", ["soaphess", "adamhess", "sgdhess-extrapolate"])
def test_at_the_optimum_the_weights_stay_there(name, start):
    x = torch.full((3, 3), start, dtype=torch.float64, requires_grad=True)
    auto = AutoLearningRate(optimizer := MAKERS[name]([x], lr=1.0), 400)
    for _ in range(400):
        optimizer.zero_grad()
        optimizer.backward(lambda: x.square().sum())
        with auto.stepping():
            optimizer.step()
    assert x.square().sum() < 0.05


@pytest.mark.parametrize(("name", "decay", "peak"), [("soaphess", 0.05, 0.2 / 4), ("sgdhess-extrapolate", 5e-4, 0.4)])
def test_with_batch_norm_more_weight_decay_shrinks_the_weights_and_not_the_learning_rate(name, decay, peak):
    norms = []
    for weight_decay in (decay, 10 * decay):
        torch.manual_seed(0)
        layers = [layer for _ in range(2) for layer in (torch.nn.Linear(16, 16), torch.nn.BatchNorm1d(16))]
        model = torch.nn.Sequential(*layers, torch.nn.Linear(16, 2))
        optimizer = MAKERS[name](model.parameters(), lr=1.0, weight_decay=weight_decay)
        schedule = lr_scheduler.LambdaLR(optimizer, lambda step: 1 - step / 200)
        auto = AutoLearningRate(optimizer, 200, scheduler=schedule, model=model)
        for inputs in torch.randn(200, 1024, 16):  # so that single examples do not decide the gradient
            optimizer.zero_grad()
            optimizer.backward(partial(signs_loss, model, inputs))
            with auto.stepping():
                optimizer.step()
            schedule.step()
        assert auto.chosen["learning_rate"] == pytest.approx(peak, rel=0.2)
        norms.append(float(model[0].weight.detach().norm()))
    assert norms[1] < 0.7 * norms[0]


def signs_loss(model, inputs):
    return torch.nn.functional.cross_entropy(model(inputs), (inputs[:, 0] > 0).long(), label_smoothing=0.2)


def test_max_learning_rate_bounds_the_body_and_the_head():
    free = Run("soaphess")
    free.train(range(STEPS))
    for highest in (np.max(free.rates, 0)[1] / 2, 1e-6):
        run = Run("soaphess", auto={"max_learning_rate": highest})
        run.train(range(STEPS))
        assert (
            np.max(run.rates, 0) == pytest.approx([highest, highest], rel=0.3) and np.max(run.rates) < 1.001 * highest
        )


def test_groups_keep_their_ratios_and_a_fixed_one_its_own_learning_rate():
    model = network()
    groups = [{"params": [p], "lr": lr} for p, lr in zip(model.parameters(), (1, 4, 1, 0.003), strict=True)]
    groups[3]["fixed_lr"] = True
    auto = AutoLearningRate(optimizer := SOAPHess(groups, 1.0), 20)
    for step in range(5):
        loss_of(model, step).backward()
        with auto.stepping():
            optimizer.step()
    first, second, third, fixed = (group["lr"] for group in optimizer.param_groups)
    assert first == third == second / 4 and fixed == 0.003
    assert first < auto.chosen["learning_rate"] < second


SCHEDULERS = {
    "linear": lambda optimizer: lr_scheduler.LinearLR(optimizer, 1.0, 0.0, STEPS),
    "rising": lambda optimizer: lr_scheduler.LambdaLR(optimizer, lambda step: 1 + step),
    "one cycle": lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 3.0, STEPS + 1, cycle_momentum=False),
    "cyclic": lambda optimizer: lr_scheduler.CyclicLR(optimizer, 1e-5, 1e-2, 15, cycle_momentum=False),
    "sequential": lambda optimizer: lr_scheduler.SequentialLR(
        optimizer, [lr_scheduler.LinearLR(optimizer, 0.1), lr_scheduler.CosineAnnealingLR(optimizer, STEPS)], [5]
    ),
}


@pytest.mark.parametrize("name", SCHEDULERS)
def test_any_scheduler_keeps_its_shape_below_the_chosen_peak(name):
    model, alone = network(), torch.optim.SGD([torch.zeros(1)], 1.0)
    optimizer = SOAPHess(model.parameters(), 1.0)
    scheduler, unscaled = SCHEDULERS[name](optimizer), SCHEDULERS[name](alone)
    auto, shares, shape = AutoLearningRate(optimizer, STEPS, scheduler=scheduler), [], []
    for step in range(STEPS):
        shares.append(optimizer.param_groups[0]["lr"] / auto.chosen["learning_rate"])
        shape.append(alone.param_groups[0]["lr"])
        optimizer.zero_grad()
        loss_of(model, step % 3).backward()
        with auto.stepping():
            optimizer.step()
        for each in (alone, scheduler, unscaled):
            each.step()
    np.testing.assert_allclose(shares, np.array(shape) / max(shape), rtol=0.01)


def test_what_it_cannot_do_is_refused():
    with pytest.raises(UsageError, match="NormalizedSGDHess cannot be chosen"):
        AutoLearningRate(NormalizedSGDHess(network().parameters(), 0.1), 10)
    run = Run("soaphess")
    with pytest.raises(UsageError, match="total_steps must be a whole number"):
        AutoLearningRate(run.optimizer, 0, scheduler=run.schedule)
    with pytest.raises(UsageError, match="scheduler=scheduler"):
        AutoLearningRate(run.optimizer, 10)
    run.optimizer.param_groups[0]["auto_lr"]["format_version"] += 1
    with pytest.raises(UsageError, match="has format 3"):
        run.train([0])


def test_the_sample_is_small_and_estimates_a_sum_whose_terms_depend_on_row_and_column():
    torch.manual_seed(0)
    shapes = [(768, 768), (3072, 768), (8, 768), (768, 8), (768,), (64, 32, 3, 3)]
    tensors = [
        torch.randn(shape).abs() * torch.rand(shape[-1]) ** 4 * (1 + torch.arange(shape[-1]) % 16) for shape in shapes
    ]
    sample = Sample(tensors)
    assert sum(sample.lengths) < sum(tensor.numel() for tensor in tensors) / 16
    assert float(sample.of(tensors) @ sample.weights) == pytest.approx(
        float(sum(tensor.sum() for tensor in tensors)), rel=0.03
    )


def test_ranks_with_whole_weights_exchange_nothing():
    """Without `set_device`, the current device of every rank is the first GPU, and NCCL would refuse that."""
    group = {"is_initialized": lambda: True, "get_world_size": lambda: 2, "get_rank": lambda: 0}
    with mock.patch.multiple(torch.distributed, all_reduce=mock.Mock(side_effect=AssertionError), **group):
        assert torch.equal(Run("adamw").train(range(5)), Run("adamw").train(range(5)))
