"""The figures in the manual are those of the stored runs, and those runs followed the method that it states."""

import csv
import json
import math
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from benchmarks.comparisons import records, tables
from benchmarks.comparisons.tasks import MAIN_TASKS, TASKS
from hf_sgdhess.data.yaml_file import read_yaml

ROOT = Path(__file__).parents[1]


def stored(name):
    return json.loads((ROOT / f"docs/results/{name}.json").read_text())


def prose(page):
    return " ".join((ROOT / page).read_text().split())


def mean_of(key, name, arm):
    return np.mean([run[key] for run in stored(name)["runs"] if (run["arm"], run["stage"]) == (arm, "final")])


def time_factor(name, timed_as=None):
    lengths = {"adamw:length=2": 2, "adamw:length=1.5": 1.5, "adamw": 1}
    losses, ours = [mean_of("eval_loss", name, arm) for arm in lengths], mean_of("eval_loss", name, "soaphess")
    steps = np.exp(np.interp(ours, losses, np.log(list(lengths.values()))))
    return steps / stored("step_times")[timed_as or name]["soaphess"]


def test_the_tables_are_those_of_the_stored_runs():
    assert [table for table in tables.all_tables() if table not in (ROOT / "docs/results.md").read_text()] == []


@pytest.mark.parametrize("name", TASKS)
def test_every_arm_had_the_same_search_on_validation_data_and_a_best_learning_rate_inside_it(name):
    runs = stored(name)["runs"]
    searched = [run for run in runs if run["stage"] == "search"]
    assert set(Counter(run["arm"] for run in searched).values()) == {4}
    assert not [key for run in searched for key in run if key.startswith("predict_")]
    for final in (run for run in runs if run["stage"] == "final"):
        tried = {run["learning_rate"]: run["eval_loss"] or math.inf for run in searched if run["arm"] == final["arm"]}
        assert min(tried) < final["learning_rate"] == min(tried, key=tried.get) < max(tried)


@pytest.mark.parametrize(
    ("name", "context"),
    [
        ("pythia_lora", "on pythia-14m, but"),
        ("t5_lora", "on t5-small"),
        ("smollm2_lora", "on t5-small and SmolLM2"),
        ("banking77_full", "on MiniLM"),
        ("pythia_full", "on pythia-14m."),
    ],
)
def test_the_readme_gives_the_time_that_adamw_needs(name, context):
    assert f"{time_factor(name):.1f} times as long {context}" in prose("README.md")


def test_the_headline_spans_all_tasks_and_the_readme_says_what_a_tuned_classifier_leaves_of_it():
    factors = [time_factor(name) for name in MAIN_TASKS]
    assert f"{min(factors):.1f} to {max(factors):.1f} times as long as SOAPHess" in prose("README.md")
    tuned = time_factor("banking77_lora_head", timed_as="banking77_lora")
    assert f"falls from {time_factor('banking77_lora'):.1f} to {tuned:.2f}" in prose("README.md")
    assert f"falls to {tuned:.2f}" in prose("docs/results.md")


@pytest.mark.parametrize(
    ("name", "arms"),
    [
        ("banking77_lora", ("soaphess", "adamw")),
        ("banking77_lora_head", ("soaphess", "adamw")),
        ("banking77_full", ("muon:momentum=0.9", "soaphess")),
    ],
)
def test_the_readme_gives_the_accuracies_on_banking77(name, arms):
    winners, losers = (mean_of("predict_accuracy", name, arm) for arm in arms)
    assert f"{winners:.1%} against {losers:.1%}" in prose("README.md").replace(" test accuracy", "")


@pytest.mark.parametrize(("arm", "subject"), [("soaphess", "`soaphess` was"), ("muon", "Muon's")])
def test_the_best_learning_rates_are_the_stated_multiples_of_adamws(arm, subject):
    finals = [records.finals(name) for name in MAIN_TASKS]
    ratios = [runs[arm][0]["learning_rate"] / runs["adamw"][0]["learning_rate"] for runs in finals]
    assert f"{subject} {min(ratios):.0f} to {max(ratios):.0f} times" in prose("docs/results.md")


def test_the_table_of_the_long_runs_is_that_of_their_results_and_settings():
    for task, examples, metric, scale in (("image", 50_000, "accuracy", 100), ("translation", 54_080, "bleu", 1)):
        settings, runs = read_yaml(ROOT / f"docs/results/{task}_long.yaml")["optimizers"], stored(f"{task}_long")
        assert runs.keys() == settings.keys()
        for name, run in runs.items():
            expected = (name, settings[name]["max_steps"], examples)
            assert (run["optim"], run["train_steps"], run["train_samples"]) == expected
        baseline = "nesterov" if task == "image" else "adamw"
        cells = [f"{scale * runs[name][f'predict_{metric}']:.2f}" for name in ("soaphess", "muon", "sgdhess", baseline)]
        assert f"| {' | '.join(cells)} (`{baseline}`) |" in prose("docs/results.md")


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
        assert f"**{max(accuracies):.2%} at its best epoch and {accuracies[-1]:.2%} at its last**" in prose(page)
