"""The figures sent through `Trainer.log`."""

import pytest
import torch

from hf_sgdhess.curvature.method import StepSum
from tests.trainer import zoo
from tests.trainer.running import by_hand, make_trainer, movement

DATA = zoo.examples("marian", 16)
OURS = {"correction_ratio", "curvature", "momentum_norm", "effective_learning_rate"}


def logs(**options):
    trainer = make_trainer(zoo.build("marian"), DATA, 2, gradient_accumulation_steps=2, **options)
    trainer.train()
    return trainer.state.log_history[:-1]


def joined(tensors):
    return torch.cat([tensor.detach().flatten() for tensor in tensors])


@pytest.mark.parametrize(
    ("options", "steps"),
    [({"logging_strategy": "steps", "logging_steps": 2}, [2, 4]), ({"logging_strategy": "epoch"}, [4])],
)
def test_the_figures_are_those_of_the_whole_batch(options, steps):
    _, history = by_hand(zoo.build("marian"), DATA)
    entries = logs(**options)
    assert [entry["step"] for entry in entries] == steps
    for entry in entries:
        g, hd, d, b = (joined(history[entry["step"] - 1][name]) for name in ("g", "Hd", "d", "b"))
        assert entry["correction_ratio"] == pytest.approx(float(0.9 * hd.norm() / g.norm()))
        assert entry["curvature"] == pytest.approx(float(d @ hd / (d @ d)))
        assert entry["momentum_norm"] == pytest.approx(float(b.norm()))


def test_each_method_logs_what_it_has():
    every_step = {"logging_strategy": "steps", "logging_steps": 1}
    assert OURS & logs(hvp="extrapolate", **every_step)[1].keys() == {"momentum_norm"}
    assert not OURS & logs(optim="sgd", **every_step)[1].keys()
    entries = logs(optim="sgdhess_adaptive", offset=8.0, **every_step)
    expected = [0.025, 0.025, 0.05 / (8 + entries[0]["grad_norm"] ** 2) ** (1 / 3)]
    assert [entry["effective_learning_rate"] for entry in entries[:3]] == pytest.approx(expected)


def test_logging_does_not_change_training_and_other_steps_keep_no_gradient(monkeypatch):
    def moved(**options):
        return movement(make_trainer(zoo.build("marian", 0.1, torch.float32), DATA, **options))

    with_logs = moved(logging_strategy="steps", logging_steps=1)
    monkeypatch.setattr(StepSum, "add", lambda *_: pytest.fail("kept a gradient on a step that is not logged"))
    assert torch.equal(moved(logging_strategy="steps", logging_steps=100), with_logs)
