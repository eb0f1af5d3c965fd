"""The figures in the manual are those of the stored runs, and those runs followed the method that it states."""

import csv
import json
import math
from collections import Counter
from pathlib import Path

import pytest

from benchmarks.comparisons import auto, records, tables
from benchmarks.comparisons.tasks import CORRECTED_PRODIGY, MAIN_TASKS, TASKS

ROOT = Path(__file__).parents[1]


def stored(name):
    return json.loads((ROOT / f"docs/results/{name}.json").read_text())


def prose(page):
    return " ".join((ROOT / page).read_text().split())


def test_the_tables_are_those_of_the_stored_runs():
    assert [table for table in tables.all_tables() if table not in (ROOT / "docs/results.md").read_text()] == []


@pytest.mark.parametrize("name", ["banking77_lora", "multi30k_scratch"])
def test_the_losses_of_prodigy_with_bias_correction_are_the_stored_ones(name):
    assert f" to {records.mean_loss(auto.runs_of(name, CORRECTED_PRODIGY)):.2f} " in prose("docs/results.md")


@pytest.mark.parametrize("name", MAIN_TASKS)
def test_every_arm_of_a_main_task_has_three_seeds(name):
    arms = records.finals(name) | {f"single {arm}": auto.runs_of(name, arm) for arm in TASKS[name].single_arms}
    assert {arm: sorted(run["seed"] for run in runs) for arm, runs in arms.items()} == dict.fromkeys(arms, [0, 1, 2])


def test_muon_has_the_stated_share_of_our_time_on_every_task():
    shares = []
    for name in MAIN_TASKS:
        finals, times = records.finals(name), stored("step_times")[name]
        shares.append(finals["muon"][0]["steps"] * times["muon"] / (finals["adamw"][0]["steps"] * times["soaphess"]))
    assert f"at least {math.floor(100 * min(shares))}% of the time" in prose("docs/results.md")


@pytest.mark.parametrize("name", [name for name, task in TASKS.items() if task.arms])
def test_every_arm_had_the_same_search_on_validation_data_and_a_best_learning_rate_inside_it(name):
    runs = stored(name)["runs"]
    searched = [run for run in runs if run["stage"] == "search"]
    assert set(Counter(run["arm"] for run in searched).values()) == {4}
    assert not [key for run in searched for key in run if key.startswith("predict_")]
    for final in (run for run in runs if run["stage"] == "final"):
        tried = {run["learning_rate"]: run["eval_loss"] or math.inf for run in searched if run["arm"] == final["arm"]}
        assert min(tried) < final["learning_rate"] == min(tried, key=tried.get) < max(tried)


def test_the_figures_of_the_full_size_run_are_those_of_its_results_and_its_whole_curve():
    run = stored("cifar10_resnet20_full")
    curve = list(csv.DictReader((ROOT / "docs/results/cifar10_resnet20_full_curve.csv").read_text().splitlines()))
    steps = [math.ceil(50_000 / 256) * epoch for epoch in range(1, 161)]
    assert [int(point["step"]) for point in curve] == steps
    assert (run["train_steps"], run["train_samples"], run["predict_samples"]) == (steps[-1], 50_000, 10_000)
    assert (run["optim"], run["hvp"]) == ("sgdhess", "exact")
    accuracies = [float(point["eval_accuracy"]) for point in curve]
    assert accuracies[-1] == run["eval_accuracy"] == run["predict_accuracy"]
    for page in ("README.md", "docs/results.md"):
        assert f"{max(accuracies):.2%}" in prose(page) and f"{accuracies[-1]:.2%}" in prose(page)
