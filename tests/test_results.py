"""The figures in the manual are those of the stored runs."""

import csv
import json
import math
from pathlib import Path

import pytest

from hf_sgdhess.compare.arms import ARMS
from hf_sgdhess.compare.report import markdown_table
from hf_sgdhess.data import read_yaml

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(("task", "metric"), [("translation", "bleu"), ("image", "accuracy")])
def test_the_published_tables_are_those_of_the_published_runs(task, metric):
    runs = json.loads((ROOT / f"docs/results/{task}.json").read_text())["runs"]
    assert {run["arm"] for run in runs if run["stage"] == "search"} >= set(ARMS)
    searched = {run["arm"] for run in runs if run["stage"] == "search"}
    rows = markdown_table([run for run in runs if run["arm"] in searched], metric).split("\n\n")[0].splitlines()
    assert set(rows) <= set((ROOT / "docs/results.md").read_text().splitlines())


@pytest.mark.parametrize(
    ("task", "examples", "metric", "scale"), [("image", 50_000, "accuracy", 100), ("translation", 54_080, "bleu", 1)]
)
def test_the_table_of_the_long_runs_is_that_of_their_results_and_settings(task, examples, metric, scale):
    settings = read_yaml(ROOT / f"docs/results/{task}_long.yaml")["optimizers"]
    runs = json.loads((ROOT / f"docs/results/{task}_long.json").read_text())
    assert runs.keys() == settings.keys()
    for name, run in runs.items():
        entry = settings[name]
        assert (run["optim"], run["train_steps"], run["train_samples"]) == (name, entry["max_steps"], examples)
        chosen = f"`{name}` | {entry['learning_rate']} | {entry['weight_decay']} | {entry['max_steps']}"
        reached = f"{run['epoch']:.1f} | {run['predict_loss']:.3f} | {scale * run[f'predict_{metric}']:.2f}"
        assert f"| {chosen} | {reached} |" in (ROOT / "docs/results.md").read_text()


@pytest.mark.parametrize(("task", "metric"), [("translation", "bleu"), ("image", "accuracy")])
def test_the_tables_of_the_defaults_are_those_of_their_runs(task, metric):
    runs = json.loads((ROOT / f"docs/results/{task}_defaults.json").read_text())["runs"]
    assert markdown_table(runs, metric).split("\n\n")[0] in (ROOT / "docs/results.md").read_text()


@pytest.mark.parametrize("kind", ["full", "lora"])
def test_the_tables_of_fine_tuning_are_those_of_its_runs_without_their_costs(kind):
    runs = json.loads((ROOT / f"docs/results/finetune_{kind}.json").read_text())["runs"]
    rows = markdown_table(runs, "bleu").split("\n\n")[0].splitlines()
    assert "\n".join(row.rsplit("|", 3)[0] + "|" for row in rows) in (ROOT / "docs/results.md").read_text()


def test_the_figures_of_the_full_size_run_are_those_of_its_results_and_its_whole_curve():
    run = json.loads((ROOT / "docs/results/cifar10_resnet20_full.json").read_text())
    curve = list(csv.DictReader((ROOT / "docs/results/cifar10_resnet20_full_curve.csv").read_text().splitlines()))
    steps = [math.ceil(48_000 / 256) * epoch for epoch in range(1, 161)]
    assert [int(point["step"]) for point in curve] == steps
    assert (run["train_steps"], run["train_samples"], run["predict_samples"]) == (steps[-1], 48_000, 10_000)
    accuracies = [float(point["eval_accuracy"]) for point in curve]
    assert accuracies[-1] == run["eval_accuracy"]

    score, best = 100 * run["predict_accuracy"], max(accuracies)
    results = (ROOT / "docs/results.md").read_text()
    assert f"**{score:.2f}% against the paper's 92.46%**" in (ROOT / "README.md").read_text()
    assert f"| **{score:.2f}** with" in results
    assert f"{92.46 - score:.2f} points below the paper" in results
    assert f"peaks at {best:.2%} in epoch {accuracies.index(best) + 1}, and ends at {accuracies[-1]:.2%}" in results
