"""Resumes a released checkpoint for one step, and compares that step with the oracle's."""

import copy
import tempfile
from pathlib import Path

import torch
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from transformers import TrainerCallback

from tests.released import oracle, runs

NAMES = ["network.0.weight", "network.2.weight", "network.0.bias", "network.2.bias"]  # as Trainer groups them


def whole(value):
    return copy.deepcopy(value.full_tensor() if hasattr(value, "full_tensor") else value)


class FirstStep(TrainerCallback):
    def on_pre_optimizer_step(self, args, state, control, model, optimizer, **_):
        params = list(map(model.get_parameter, NAMES))
        self.before = [whole(param.detach()) for param in params]
        self.gradients = [whole(param.grad) for param in params]
        self.states = [{name: whole(value) for name, value in optimizer.state[param].items()} for param in params]

    def on_optimizer_step(self, args, state, control, model, **_):
        self.after = [whole(model.get_parameter(name).detach()) for name in NAMES]
        control.should_training_stop = True


def stored_optimizer(checkpoint):
    if not (checkpoint / "optimizer_0").is_dir():
        return torch.load(next(checkpoint.glob("optimizer.*")))
    with tempfile.TemporaryDirectory() as folder:
        dcp_to_torch_save(checkpoint / "optimizer_0", Path(folder, "whole.pt"))
        return torch.load(Path(folder, "whole.pt"))["optimizer"]


def resumed(trainer, checkpoint):
    trainer.add_callback(first := FirstStep())
    trainer.train(checkpoint)
    rates = trainer.lr_scheduler.get_last_lr()
    return vars(first) | {"hvp": getattr(trainer.optimizer.optimizer, "hvp", None), "rates": rates}


def assert_continues(release, name, seen):
    stored = stored_optimizer(runs.ROOT / release / name)
    oracle.assert_loaded_whole(stored, seen["states"])
    expected = oracle.next_weights(stored, seen["before"], seen["gradients"], seen["hvp"])
    torch.testing.assert_close(seen["after"], expected, rtol=0, atol=1e-10)
    peak, steps = stored["param_groups"][0]["initial_lr"], runs.STEPS[release]
    torch.testing.assert_close(seen["rates"], [peak * (steps - runs.STOP[release] - 1) / (steps - 1)] * 2)
