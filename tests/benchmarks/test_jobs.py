"""The yardstick of "auto": its sweeps, its verdicts, and the runs that are stored."""

import math
from pathlib import Path

import pytest

from benchmarks.jobs import __main__ as command
from benchmarks.jobs import report, runs
from benchmarks.jobs.catalog import FITTED, JOBS, UNSEEN
from benchmarks.jobs.runs import AUTO, CUSTOMARY, UNTRAINED, Run

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(("best", "tries"), [(3.2e-3, 3), (0.0256, 6), (8e-4, 4)])
def test_a_sweep_ends_with_the_best_learning_rate_and_both_its_neighbours(best, tries, tmp_path, monkeypatch):
    def result_of(run, data, file):
        loss = None if run.rate > 0.03 else abs(math.log(run.rate / best))
        runs.store(run._asdict() | {"loss": loss}, file)

    monkeypatch.setattr(command, "result_of", result_of)
    for _ in range(2):  # the second finds nothing to do
        command.sweep("constant", "adamw", tmp_path, tmp_path / "runs")
    losses = runs.swept(runs.stored(tmp_path / "runs"), "constant", "adamw")
    assert {best / 2, best, best * 2} <= losses.keys() and len((tmp_path / "runs").read_text().splitlines()) == tries


@pytest.mark.parametrize(
    ("loss", "verdict", "is_near"),
    [(1.7, "won", True), (1.9, "tied", True), (2.15, "tied", False), (None, "lost", False)],
)
def test_a_verdict_allows_for_seeds_and_for_the_worse_neighbour(loss, verdict, is_near):
    results = {Run("job", "adamw", CUSTOMARY, seed): {"loss": each} for seed, each in enumerate((2.0, 2.1, 1.9))}
    results |= {
        Run("job", "soaphess", rate): {"loss": each} for rate, each in ((1.0, 2), (2.0, 1), (4.0, 1.5), (8.0, 9))
    }
    outcome = report.Outcome(results | {Run("job", "soaphess", AUTO): {"loss": loss}}, "job", "soaphess")
    assert (outcome.against(outcome.customary), outcome.is_near_best) == (verdict, is_near)


@pytest.mark.slow
def test_a_job_trains_and_is_scored(tmp_path):
    (tmp_path / "multi30k").mkdir()
    for split in ("train", "valid"):
        (tmp_path / "multi30k" / f"{split}.de").write_text("Ein Hund läuft. " * 8)
    before, after = (runs.carried_out(Run("large_batch", "soaphess", rate), tmp_path) for rate in (UNTRAINED, AUTO))
    assert before["loss"] == pytest.approx(math.log(256), abs=0.2) and after["loss"] < 1 and after["peak_learning_rate"]


def test_every_job_has_its_baselines_and_whole_sweeps_and_the_manual_shows_them():
    stored = runs.stored()
    assert len(JOBS) == len(FITTED) + len(UNSEEN) and len(UNSEEN) >= 10
    for job in JOBS:
        assert {Run(job, "adamw", CUSTOMARY, seed) for seed in range(3)} <= stored.keys()
        for optim in ("adamw", "soaphess", "sgdhess"):
            losses = runs.swept(stored, job, optim)
            assert min(losses) < min(losses, key=losses.get) < max(losses), (job, optim)
            assert optim == "adamw" or Run(job, optim, AUTO) in stored
    assert [table for table in report.all_tables() if table not in (ROOT / "docs/results.md").read_text()] == []
