"""The manual's examples run, and its links lead somewhere."""

import csv
import inspect
import json
import math
import re
from collections import Counter
from pathlib import Path
from pydoc_data.topics import topics

import pytest

import hf_sgdhess
from hf_sgdhess.cli import main
from hf_sgdhess.compare.arms import ARMS
from hf_sgdhess.compare.report import markdown_table
from hf_sgdhess.data import read_yaml

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = [
    pytest.param(code, id=f"{page.stem}-{index}")
    for page in PAGES
    for index, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.S))
]


@pytest.mark.parametrize("code", EXAMPLES)
def test_an_example_runs_and_ends_with_a_small_loss_or_error(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(code, names)
    assert names.get("loss", names.get("error")) < 0.1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_to_files_and_headings(page):
    for target in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text()):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], target


def signature_of(name):
    owner, _, method = name.rpartition(".")
    signature = inspect.signature(getattr(hf_sgdhess.SGDHess if owner else hf_sgdhess, method))
    bare = [entry.replace(annotation=entry.empty) for entry in signature.parameters.values() if entry.name != "self"]
    return str(inspect.Signature(bare)).replace("'", '"')


def test_the_reference_has_every_public_name_as_it_is():
    page = (ROOT / "docs/api.md").read_text()
    code = re.sub(r" *#.*|\n +(?= )", "", "".join(re.findall(r"```py\n(.*?)```", page, re.S)))
    signatures = dict(re.findall(r"^([\w.]+)(\(.*\))$", code, re.M))
    assert signatures == {name: signature_of(name) for name in signatures}
    parents = dict(re.findall(r"^\| `(\w+)` \| `(\w+)`", page, re.M))
    for name, parent in parents.items():
        assert parent in [kind.__name__ for kind in getattr(hf_sgdhess, name).__mro__]
    assert sorted(name for name in [*signatures, *parents] if "." not in name) == sorted(hf_sgdhess.__all__)


def test_the_demo_is_a_race_in_which_all_learn(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    rows = re.findall(r"^(\w+) +[\d.]+ +([\d.]+) +[\d.]+ ", capsys.readouterr().out, re.M)
    losses = {name: float(loss) for name, loss in rows}
    assert list(losses) == ["sgd", "nesterov", "sgdhess", "adamw", "soaphess"]
    letters = Counter(" ".join(" ".join(topics.values()).split()))
    knowing_only_frequencies = -sum(n / letters.total() * math.log(n / letters.total()) for n in letters.values())
    assert 1 < losses["soaphess"] < losses["adamw"] < max(losses.values()) < knowing_only_frequencies - 0.3
    assert [path.name for path in tmp_path.rglob("*.*")] == ["loss_by_time.png"]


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
