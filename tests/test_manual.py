"""The manual's examples run, and its links lead somewhere."""

import json
import re
from pathlib import Path

import pytest

from hf_sgdhess.cli import main
from hf_sgdhess.compare.arms import ARMS
from hf_sgdhess.compare.table import markdown_table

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


def test_the_demo_learns_both_tasks(capsys):
    assert main(["demo"]) == 0
    printed = capsys.readouterr().out
    assert "generated sentences" in printed
    for measure in ("accuracy", "BLEU"):
        scores = re.findall(rf"(SGDHess|SGD) +test {measure} ([\d.]+)", printed)
        assert [(name, float(score) > 90) for name, score in scores] == [("SGDHess", True), ("SGD", True)]


@pytest.mark.parametrize(("task", "metric"), [("translation", "bleu"), ("image", "accuracy")])
def test_the_published_tables_are_those_of_the_published_runs(task, metric):
    runs = json.loads((ROOT / f"docs/results/{task}.json").read_text())["runs"]
    assert {run["arm"] for run in runs if run["stage"] == "search"} >= set(ARMS)
    rows = markdown_table([run for run in runs if "correction" not in run["arm"]], metric).split("\n\n")[0]
    assert rows in (ROOT / "docs/results.md").read_text()
