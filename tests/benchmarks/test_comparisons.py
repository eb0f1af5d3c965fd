"""The tasks behind docs/results.md do what it says of them."""

import csv
import time

import pytest
import torch
from transformers import AutoTokenizer

from benchmarks.comparisons import __main__ as command
from benchmarks.comparisons import auto, records, step_times, tables, trainers
from benchmarks.comparisons.tasks import TASKS, Task, TrainerTask
from benchmarks.jobs import data
from hf_sgdhess import SGDHessTrainingArguments, UsageError
from hf_sgdhess.trainer.arguments import with_values
from tests.hub import published
from tests.trainer import zoo
from tests.trainer.running import QUIET


@pytest.fixture
def pythia(tmp_path, monkeypatch):
    """Builds the task on 20 made-up restaurants, each with three descriptions of different lengths."""
    rows = [(f"name[{'x' * place}]", "It is good." * length) for place in range(1, 21) for length in (1, 2, 3)]
    for name, part in (("devset.csv", rows[::2]), ("testset_w_refs.csv", rows[1::2])):
        with (tmp_path / name).open("w", newline="") as file:
            csv.writer(file).writerows([("mr", "ref"), *part])
    for module in (trainers, data):
        monkeypatch.setattr(module, "PYTHIA", published(data.PYTHIA))
    return lambda **settings: trainers.e2e_pythia(tmp_path, output_dir=str(tmp_path), **settings)


def test_no_restaurant_is_in_two_splits_and_the_shortened_logits_give_the_whole_loss(pythia):
    trainer, test = pythia(lora=False)
    tokenizer, splits = (
        AutoTokenizer.from_pretrained(trainers.PYTHIA),
        (trainer.train_dataset, trainer.eval_dataset, test),
    )
    facts = [{tokenizer.decode(row["input_ids"]).split("\n")[0] for row in split} for split in splits]
    assert list(map(len, facts)) == [16, 2, 2] and len(set().union(*facts)) == 20

    model, rows = trainer.model.eval(), trainer.train_dataset[:5]
    counts = [sum(label != -100 for label in row["labels"]) for row in rows]
    alone = [model(**{key: torch.tensor([value]) for key, value in row.items()}).loss.item() for row in rows]
    expected = sum(count * loss for count, loss in zip(counts, alone, strict=True)) / sum(counts)
    assert model(**trainer.data_collator(rows)).loss.item() == pytest.approx(expected, abs=5e-3)


def test_loraplus_gives_the_b_matrices_a_higher_learning_rate(pythia):
    trainer = pythia(lora=True, learning_rate=1e-3).trainer
    trainer.loraplus_ratio = 16
    rates = {param: group["lr"] for group in trainer.create_optimizer().param_groups for param in group["params"]}
    found = {(name.split(".")[-3], rates[param]) for name, param in trainer.model.named_parameters() if param in rates}
    assert found == {("lora_A", 1e-3), ("lora_B", 16e-3)}


@pytest.mark.parametrize("optim", ["adamw", "muon", "soaphess"])
def test_a_head_ratio_lengthens_the_classifiers_step_and_no_other(optim):
    def first_step(head_ratio):
        args = SGDHessTrainingArguments(**QUIET | {"optim": optim, "max_steps": 1, "learning_rate": 1e-2})
        trainer = trainers.Trainer(model=zoo.build("bert"), args=args, train_dataset=zoo.examples("bert", 8))
        start = {name: param.detach().clone() for name, param in trainer.model.named_parameters()}
        trainer.head_ratio = head_ratio
        trainer.train()
        return {name: param.detach() - start[name] for name, param in trainer.model.named_parameters()}

    plain = first_step(None)
    assert plain["classifier.weight"].abs().max() > 1e-3
    expected = {name: step * (8 if name.startswith("classifier") else 1) for name, step in plain.items()}
    torch.testing.assert_close(first_step(8), expected)


def test_step_times_takes_turns_and_extends_the_later_steps_to_the_whole_run(tmp_path, monkeypatch):
    """On a clock that only the steps advance: by 1 for AdamW, and by 3 in Muon's first 20 steps and 2 afterwards."""
    clock, order = [0], []

    class Clocked(trainers.Trainer):
        def training_step(self, *args):
            order.append(self.args.optim)
            clock[0] += 1 if self.args.optim != "muon" else 3 if self.state.global_step < 20 else 2
            return super().training_step(*args)

    class Tiny(Task):
        def trainer(self, data, output_dir, flags):
            args = SGDHessTrainingArguments(**QUIET | flags | {"max_steps": 100, "per_device_train_batch_size": 1})
            return Clocked(model=zoo.build("bert"), args=args, train_dataset=zoo.examples("bert", 30))

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    times = step_times.relative_times(Tiny(title="", data="", timed_steps=23), tmp_path, ["muon"])
    assert times == {"adamw": 1, "muon": (20 * 3 + 80 * 2) / 100} and order == ["adamw_torch_fused", "muon"] * 23


class WithoutData(Task):
    def trainer(self, data, output_dir, flags):
        args = with_values(SGDHessTrainingArguments(**QUIET), flags)
        return trainers.Trainer(model=zoo.build("bert"), args=args)


@pytest.mark.parametrize("arm", ["adamw:use_bias_correction=true", "soaphess:lerning_rate=1", "prodigy:d_coef=2"])
def test_a_single_run_refuses_a_key_that_would_have_no_effect(arm, tmp_path):
    with pytest.raises(UsageError, match=f"arm {arm}: unknown key"):
        auto.trainer_for(WithoutData(title="", data=""), tmp_path, tmp_path, arm)


@pytest.mark.parametrize(("text", "expected"), [("", False), (":use_bias_correction=true", True)])
def test_prodigy_gets_its_own_option(text, expected, tmp_path):
    trainer = auto.trainer_for(WithoutData(title="", data=""), tmp_path, tmp_path, f"prodigy{text}")
    assert trainer.create_optimizer().param_groups[0]["use_bias_correction"] is expected


def test_every_stored_single_run_names_only_keys_that_are_known(tmp_path):
    arms = {arm for name in TASKS for arm in auto.stored(name)}
    seeds = {auto.trainer_for(WithoutData(title="", data=""), tmp_path, tmp_path, arm).args.seed for arm in arms}
    assert seeds == {0, 1, 2}


@pytest.mark.slow
def test_a_repeated_comparison_adds_only_the_missing_seeds_at_the_stored_learning_rate(tmp_path, monkeypatch):
    def build(data, **settings):
        args, rows = SGDHessTrainingArguments(**QUIET | {"optim": "adamw"} | settings), zoo.examples("bert", 8)
        trainer = trainers.Trainer(model=zoo.build("bert"), args=args, train_dataset=rows, eval_dataset=rows)
        return trainers.Setup(trainer, rows)

    def stored_after(seeds):
        command.compare("tiny", tmp_path, tmp_path / f"runs-{len(seeds)}", ["adamw"], seeds)
        return records.load("tiny")["runs"]

    task = TrainerTask(title="", data="", build=build, batch_size=4, steps=2, learning_rate=1e-2)
    monkeypatch.setitem(TASKS, "tiny", task)
    monkeypatch.setattr(records, "FOLDER", tmp_path)
    first, (*kept, added) = stored_after([0]), stored_after([0, 1])
    assert kept == first and [run["stage"] for run in first].count("final") == 1
    assert [added[key] for key in ("arm", "stage", "seed")] == ["adamw", "final", 1]
    assert added["learning_rate"] == first[-1]["learning_rate"]


def test_the_factor_compares_only_the_seeds_that_all_arms_have(tmp_path, monkeypatch):
    """On seed 0 our loss is halfway between those of AdamW's first two lengths. Seed 1 is far easier."""
    runs = [
        {"arm": arm, "stage": "final", "seed": seed, "steps": steps, "eval_loss": loss - seed}
        | {"diverged": False, "seconds": 1}
        for arm, steps, loss in (("adamw", 100, 3.0), ("adamw:length=1.5", 150, 2.0), ("adamw:length=2", 200, 1.5))
        for seed in (0, 1)
    ]
    monkeypatch.setattr(records, "FOLDER", tmp_path)
    records.add_runs("tiny", {"format_version": 1, "flags": {}, "machine": {}, "runs": runs})
    records.update("auto", "tiny", {"soaphess": {"eval_loss": 2.5}})
    assert tables.adamws_factor("tiny").steps == pytest.approx(1.5**0.5, abs=1e-3)
