"""`hf-sgdhess compare` with real runs."""

import json

import pytest

from tests.tasks.commands import make_corpora, refusal, run, tiny

pytestmark = [pytest.mark.slow, pytest.mark.long]


def test_without_arms_it_compares_the_present_settings_with_soaphess_and_adamw(tmp_path, capsys):
    flags = [*tiny("image", make_corpora(tmp_path), tmp_path / "out")[1:], "--max_steps", 2, "--evaluations", 1]
    assert "No run ended within" in refusal(capsys, "compare", *flags, "--max_minutes", 1e-6)
    run("compare", *flags, "--tries", 1, "--extra_tries", 0)
    search, ours, present, adamw = json.loads((tmp_path / "out/results.json").read_text())["runs"]
    assert [entry["arm"].partition(":")[0] for entry in (ours, present, adamw)] == ["soaphess", "present", "adamw"]
    assert search["learning_rate"] == ours["peak_learning_rate"] and ours["eval_loss"] != present["eval_loss"]


def test_a_comparison_is_fair_reported_and_resumable(tmp_path, capsys):
    folder = tmp_path / "out"
    arms = ["sgd:start_rate=0.05", "sgdhess:correction=0,learning_rate=0.05", "sgdhess:learning_rate=1e30,seed_count=1"]
    plan = ["--arms", *arms, "--seeds", 0, 1, "--tries", 1, "--extra_tries", 0, "--evaluations", 2]
    command = ["compare", *tiny("image", make_corpora(tmp_path), folder)[1:], "--max_steps", 14, *plan]
    run(*command)
    runs = json.loads((folder / "results.json").read_text())["runs"]
    search, sgd_0, sgd_1, twin_0, twin_1, blown = runs
    assert [entry["stage"] for entry in runs] == ["search"] + ["final"] * 5
    assert [point["step"] for point in search["curve"]] == [0, 7, 14]
    assert search["seconds"] > 0 and search["peak_memory_mib"] > 0 and search["eval_accuracy"] is not None
    # Without its correction SGDHess is SGD, so equal losses show equal weights, batches and augmentation.
    assert abs(sgd_0["eval_loss"] - twin_0["eval_loss"]) + abs(sgd_1["eval_loss"] - twin_1["eval_loss"]) < 1e-4
    assert abs(sgd_0["eval_loss"] - sgd_1["eval_loss"]) > 1e-3
    assert blown["diverged"] and blown["eval_loss"] is None
    assert "1 diverged" in (folder / "results.md").read_text()
    assert sorted(path.stem for path in folder.glob("*.png")) == ["loss_by_step", "loss_by_time", "rate_sensitivity"]

    *kept, lost = sorted(folder.glob("runs/*.json"), key=lambda path: path.stat().st_mtime_ns)
    stamps = [path.stat().st_mtime_ns for path in kept]
    lost.unlink()
    run(*command)
    assert lost.exists() and [path.stat().st_mtime_ns for path in kept] == stamps
    assert "another comparison" in refusal(capsys, *command, "--max_steps", 15)

    run(*command, "--do_predict", "--arms", arms[0], "--seeds", 0)
    reused, scored = json.loads((folder / "results.json").read_text())["runs"]
    assert reused == search and scored["eval_loss"] == sgd_0["eval_loss"]
    assert "predict_accuracy" in scored and "predict_accuracy" not in sgd_0

    next((tmp_path / "image/train/0").iterdir()).unlink()
    assert "other data (train, validation)" in refusal(capsys, *command)
