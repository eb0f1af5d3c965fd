"""The long runs: their command, and that the stored ones follow the method that the manual states."""

import json
from pathlib import Path

import pytest

from benchmarks.long_runs import report, runs
from benchmarks.long_runs.runs import Run

ROOT = Path(__file__).parents[2]


def test_the_manual_shows_every_stored_run():
    tables = report.all_tables()
    assert [table for table in tables if table not in (ROOT / "docs/results.md").read_text()] == []
    assert sum(len(table.splitlines()) - 2 for table in tables) == len(runs.stored())


@pytest.mark.parametrize(
    ("job", "optimizers"), [("translation", ["adamw", "soaphess"]), ("image", ["nesterov", "sgdhess", "soaphess"])]
)
def test_the_longest_runs_take_equally_long_by_the_measured_step_times(job, optimizers):
    times = json.loads((ROOT / "docs/results/step_times.json").read_text())[f"{job}_long"]
    own = [run for run in runs.stored() if run.job == job and run.flag("hvp") is None]
    durations = [times[optim] * max(run.steps for run in own if run.optim == optim) for optim in optimizers]
    assert max(durations) < 1.01 * min(durations)


def test_test_scores_are_added_to_their_run(tmp_path):
    first, second = Run("image", "sgd", 5, ("momentum=0.9",)), Run("image", "sgd", 5)
    for run, result in ((first, {"eval_loss": 1}), (second, {"eval_loss": 2}), (first, {"predict_loss": 3})):
        runs.store(run, result, tmp_path / "runs")
    losses = [(each["eval_loss"], each.get("predict_loss")) for each in runs.stored(tmp_path / "runs").values()]
    assert losses == [(1, 3), (2, None)]
