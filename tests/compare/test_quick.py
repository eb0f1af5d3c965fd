"""The comparison without arms, its time limit, and the settings that it prints."""

import re
import time

import pytest
import torch
from transformers import (
    BertConfig,
    BertForSequenceClassification,
    BertModel,
    TrainerCallback,
    TrainingArguments,
    set_seed,
)

from hf_sgdhess import SGDHessTrainer, SGDHessTrainingArguments, UsageError, compare_optimizers
from hf_sgdhess.compare import conduct
from hf_sgdhess.compare.advice import as_flags
from tests.trainer.running import QUIET

IDS = torch.randint(8, (64, 4), generator=torch.Generator().manual_seed(0))
DATA = [{"input_ids": row, "labels": int(row[0] % 4)} for row in IDS]
OURS, ADAMW = "soaphess:learning_rate=auto", "adamw:start_rate=auto"


@pytest.fixture
def trainer_of(tmp_path, monkeypatch):
    """Its model has a pretrained body and a new head."""
    monkeypatch.setattr(conduct, "write_plots", lambda runs, where: None)
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 16}
    set_seed(0)
    BertModel(BertConfig(vocab_size=8, hidden_dropout_prob=0, attention_probs_dropout_prob=0, **sizes)).save_pretrained(
        tmp_path / "body"
    )

    def build(arguments=SGDHessTrainingArguments, trainer_options=None, **settings):
        shared = {"output_dir": str(tmp_path / "out"), "max_steps": 16, "per_device_train_batch_size": 8, "seed": 0}
        return SGDHessTrainer(
            model_init=lambda: BertForSequenceClassification.from_pretrained(tmp_path / "body", num_labels=4),
            args=arguments(**QUIET | shared | settings),
            train_dataset=DATA,
            eval_dataset=DATA,
            **trainer_options or {},
        )

    return build


def trained(trainer):
    return trainer.train().metrics | trainer.evaluate()


def test_by_default_it_runs_auto_the_present_settings_and_a_search_from_autos_rates(trainer_of, tmp_path, capsys):
    present = {"optim": "adafactor", "learning_rate": 1e-4, "weight_decay": 0.1}
    results = compare_optimizers(trainer_of(**present))
    printed, runs = capsys.readouterr().out, results["runs"]
    assert printed.startswith("This comparison makes 5 runs, with about 5 times the steps of one training. Up to 2 ")
    searched = [run for run in runs if run["stage"] == "search"]
    assert 3 <= len(searched) <= 5 and len(list(tmp_path.glob("out/runs/*"))) == len(searched) + 2

    losses = {run["arm"]: run["eval_loss"] for run in runs if run["stage"] == "final"}
    auto = trained(trainer_of(optim="soaphess", weight_decay=0.1))
    assert list(losses) == [OURS, "present", ADAMW]
    assert losses[OURS] == pytest.approx(auto["eval_loss"], abs=1e-5)
    assert losses["present"] == pytest.approx(trained(trainer_of(**present))["eval_loss"], abs=1e-5)
    for run, factor in zip(searched, (1, 2), strict=False):
        rates = {key: factor * float(f"{auto[f'peak_{key}']:.3g}") for key in ("learning_rate", "head_learning_rate")}
        expected = trained(trainer_of(optim="adamw", weight_decay=0.1, **rates))["eval_loss"]
        assert run["eval_loss"] == pytest.approx(expected, rel=0.01)

    untrained = trainer_of().evaluate()["eval_loss"]
    assert results["untrained_loss"] == pytest.approx(untrained, abs=1e-5) and f"loss of {untrained:.3f}." in printed


@pytest.mark.parametrize(
    ("settings", "arms"),
    [
        ({"optim": "soaphess"}, [OURS, ADAMW]),
        (
            {"lr_scheduler_type": "cosine_with_min_lr", "lr_scheduler_kwargs": {"min_lr": 1e-6}},
            [OURS, "present", ADAMW],
        ),
    ],
)
def test_the_default_arms_suit_the_present_settings(trainer_of, settings, arms):
    runs = compare_optimizers(trainer_of(max_steps=1, **settings), tries=1, evaluations=1)["runs"]
    assert [run["arm"] for run in runs if run["stage"] == "final"] == arms


@pytest.mark.parametrize("arguments", [SGDHessTrainingArguments, TrainingArguments])
@pytest.mark.parametrize(
    "arm", [f"{OURS},correction=0.1,length=1.5", "sgd:learning_rate=0.1,head_learning_rate=0.5,warmup_steps=2"]
)
def test_the_printed_settings_train_as_the_winner_did(trainer_of, arguments, arm, capsys):
    present = {"learning_rate": 1e-6, "adam_beta2": 0.5}
    results = compare_optimizers(trainer_of(arguments, {"optim": "adamw"}, **present), [arm, "present"], seeds=[0])
    instruction, _, line = capsys.readouterr().out.strip().splitlines()[-3:]
    assert results["winner"] == arm
    kept = {key: value for key, value in present.items() if f"remove {key}" not in instruction}
    name = re.search(r'trainer optim="(\w+)"', instruction)
    pasted = trainer_of(arguments, name and {"optim": name[1]}, **kept | eval(f"dict({line})"))
    assert trained(pasted)["eval_loss"] == pytest.approx(results["runs"][0]["eval_loss"], abs=1e-5)


def test_the_commands_settings_are_quoted_for_a_shell():
    text = as_flags({"optim": "sgd", "rank": None, "lr_scheduler_kwargs": {"a": 1}, "run_name": "$(x)"})
    assert text.endswith("""    --optim sgd --lr_scheduler_kwargs '{"a": 1}' --run_name '$(x)'\n""")


class Clock(TrainerCallback):
    """Each step takes a minute."""

    now = 0

    def on_step_begin(self, *_, **__):
        self.now += 60


def test_it_keeps_to_its_time_and_continues_later(trainer_of, monkeypatch, capsys):
    trainer = trainer_of(max_steps=4, trainer_options={"callbacks": [clock := Clock()]})
    monkeypatch.setattr(time, "time", lambda: clock.now + 1e-3 * time.perf_counter())
    arms = ["sgd:learning_rate=0.1", "nesterov:learning_rate=0.1"]

    def compare(minutes):
        clock.now = -120  # each call begins with two steps, which count too
        results = compare_optimizers(trainer, arms, seeds=[0, 1], evaluations=1, max_minutes=minutes + 2)
        return clock.now / 60, [run["seed"] for run in results["runs"]], results["verdict"]

    with pytest.raises(UsageError, match="No run ended within max_minutes=3.5"):
        compare(1.5)
    assert clock.now == 120
    minutes, seeds, verdict = compare(7)
    assert (minutes, seeds) == (4, [0]) and f"time ran out before `{arms[1]}` had a run" in verdict
    assert "the other runs take about 12.0 minutes" in capsys.readouterr().out
    assert compare(9)[:2] == (8, [0, 0])  # the second seed has only one of its runs, and would favour that arm
    assert compare(9)[:2] == (4, [0, 1, 0, 1])


def test_without_time_for_the_test_data_the_best_try_stands(trainer_of, monkeypatch):
    trainer = trainer_of(max_steps=2, optim="adamw", trainer_options={"callbacks": [clock := Clock()]})
    monkeypatch.setattr(time, "time", lambda: clock.now + 1e-3 * time.perf_counter())
    *tries, final = compare_optimizers(trainer, ["adamw"], evaluations=1, max_minutes=7, test_dataset=DATA)["runs"]
    assert len(tries) == 2 and final == min(tries, key=lambda run: run["eval_loss"]) | {"stage": "final"}
