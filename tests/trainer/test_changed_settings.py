"""Settings that are changed on resuming take effect, and the others resume as they were."""

import json

import pytest
import torch
from torch.optim import lr_scheduler
from transformers import TrainerCallback

from hf_sgdhess import CubeRootSchedule, SGDHess
from tests.trainer import zoo
from tests.trainer.running import make_trainer, movement, relative_gap, weights

DATA = zoo.examples("bert", 16)
SAVING = {"save_strategy": "steps", "save_steps": 2}


def trainer(**options):
    return make_trainer(zoo.build("bert"), DATA, **{"lr_scheduler_type": "linear"} | options)


def as_format_1(checkpoint):
    record = json.loads((path := checkpoint / "sgdhess_state.json").read_text())
    path.write_text(json.dumps({"format_version": 1, "optim": record["optim"], "skipped_steps": 0}))


class ByHand(TrainerCallback):
    """From the third of four steps on, writes these values into the first groups, with a linear schedule."""

    def __init__(self, values):
        self.values = values

    def on_step_begin(self, args, state, control, optimizer, **_):
        for index, group in enumerate(optimizer.param_groups if state.global_step >= 2 else ()):
            group.update({key: value for key, value in self.values.items() if key != "weight_decay" or index == 0})
            if "lr" in self.values:
                group["lr"] *= 1 - state.global_step / 4


CHANGES = [
    ("sgdhess", {"learning_rate": 0.005}, {"lr": 0.005}),
    ("sgdhess", {"momentum": 0.5, "correction": 0.7}, {"momentum": 0.5, "correction": 0.7}),
    ("soaphess", {"weight_decay": 2.0}, {"weight_decay": 2.0}),
    ("soaphess", {"momentum": 0.5}, {"betas": (0.5, 0.99)}),
    ("adamw_torch", {"learning_rate": 0.1, "adam_beta2": 0.5}, {"lr": 0.1, "betas": (0.9, 0.5)}),
]


@pytest.mark.parametrize("is_recorded", [True, False])
@pytest.mark.parametrize(("optim", "arguments", "in_groups"), CHANGES)
def test_a_changed_setting_takes_effect(optim, arguments, in_groups, is_recorded, tmp_path):
    unchanged = movement(trainer(optim=optim, output_dir=tmp_path, **SAVING))
    expected = movement(trainer(optim=optim, trainer_options={"callbacks": [ByHand(in_groups)]}))
    if not is_recorded:
        as_format_1(tmp_path / "checkpoint-2")
    resumed = movement(trainer(optim=optim, **arguments), resume_from_checkpoint=tmp_path / "checkpoint-2")
    assert relative_gap(resumed, expected) < 1e-12 and relative_gap(unchanged, expected) > 1e-3


def test_the_same_trainer_follows_its_changed_arguments(tmp_path):
    (first := trainer(output_dir=tmp_path, **SAVING)).train()
    unchanged, first.args.learning_rate = weights(first.model), 0.005
    for each in (first, fresh := trainer(learning_rate=0.005)):
        each.train(tmp_path / "checkpoint-2")
    assert torch.equal(weights(first.model), weights(fresh.model)) and not torch.equal(weights(fresh.model), unchanged)


def test_the_log_and_the_card_show_what_was_used_also_after_another_stop(tmp_path):
    options = {"output_dir": tmp_path, "lr_scheduler_type": "constant", "logging_strategy": "steps", "logging_steps": 1}
    options |= {"save_strategy": "steps", "save_steps": 1}
    trainer(**options).train()
    for step in (2, 3):
        last = trainer(learning_rate=0.001, momentum=0.5, **options)
        last.train(tmp_path / f"checkpoint-{step}")
    assert [entry["learning_rate"] for entry in last.state.log_history[:4]] == [0.05, 0.05, 0.001, 0.001]
    last.create_model_card()
    card = (tmp_path / "README.md").read_text().partition("### Optimizer")[2]
    assert "- learning_rate: 0.001\n" in card and "- momentum: 0.5\n" in card
    assert card.count("until") == 1 and "- until step 2: learning_rate=0.05, momentum=0.9\n" in card


def test_an_unrecorded_run_keeps_its_learning_rate_if_none_is_written(tmp_path):
    whole = movement(trainer(output_dir=tmp_path, **SAVING))
    as_format_1(tmp_path / "checkpoint-2")
    assert torch.equal(movement(trainer(learning_rate=None), resume_from_checkpoint=tmp_path / "checkpoint-2"), whole)


SCHEDULES = {
    "cube root": lambda optimizer, rate: CubeRootSchedule(optimizer, alpha_scale=30.0),
    "one cycle": lambda optimizer, rate: lr_scheduler.OneCycleLR(optimizer, rate, total_steps=10),
    "sequential": lambda optimizer, rate: lr_scheduler.SequentialLR(
        optimizer, [lr_scheduler.LinearLR(optimizer), lr_scheduler.CosineAnnealingLR(optimizer, 4)], [3]
    ),
}


@pytest.mark.parametrize("name", SCHEDULES)
def test_a_schedule_of_the_users_own(name, tmp_path):
    def run(rate, checkpoint=None, **options):
        optimizer = SGDHess((model := zoo.build("bert")).parameters(), rate)
        given = {"optimizers": (optimizer, SCHEDULES[name](optimizer, rate))}
        ran = make_trainer(model, DATA, trainer_options=given, logging_strategy="steps", logging_steps=1, **options)
        moved = movement(ran, resume_from_checkpoint=checkpoint)
        return moved, [entry["learning_rate"] for entry in ran.state.log_history[2:4]]

    (whole, rates), checkpoint = run(0.05, output_dir=tmp_path, **SAVING), tmp_path / "checkpoint-2"
    assert torch.equal(run(0.05, checkpoint)[0], whole)
    assert run(0.01, checkpoint)[1] == pytest.approx([rate / 5 for rate in rates])
    as_format_1(checkpoint)
    assert torch.equal(run(0.05, checkpoint)[0], whole)


def test_a_rate_that_a_plateau_lowered_stays_lowered(tmp_path):
    def last_rate(rate, checkpoint=None):
        plateau = {"lr_scheduler_type": "reduce_lr_on_plateau", "eval_strategy": "steps", "eval_steps": 1}
        plateau["lr_scheduler_kwargs"] = {"patience": 0, "factor": 0.5, "threshold": 0.9}  # it halves from step 2 on
        ran = trainer(
            learning_rate=rate, trainer_options={"eval_dataset": DATA[:2]}, output_dir=tmp_path, **plateau, **SAVING
        )
        ran.train(checkpoint)
        return ran.optimizer.param_groups[0]["lr"]

    assert last_rate(0.08) == last_rate(0.08, tmp_path / "checkpoint-2") == 0.01
    assert last_rate(0.008, tmp_path / "checkpoint-2") == pytest.approx(0.001)


def test_the_shape_of_soaphesss_state_stays_and_the_user_is_told(tmp_path, caplog):
    whole = movement(trainer(optim="soaphess", max_side=2, rank=2, output_dir=tmp_path, **SAVING))
    resumed = trainer(optim="soaphess", max_side=2, rank=3, output_dir=tmp_path)
    assert torch.equal(movement(resumed, resume_from_checkpoint=tmp_path / "checkpoint-2"), whole)
    resumed.create_model_card()
    assert "Continuing with rank=2" in caplog.text and "- rank: 2\n" in (tmp_path / "README.md").read_text()
