"""The scripts under `accelerate launch`, with the shipped launcher settings, on CPU ranks."""

import json

import pytest
import torch
from safetensors.torch import load_file

from tests.launching import accelerate, finish, free_port, start, two_ranks
from tests.tasks.commands import assert_same_weights, results, run, tiny

pytestmark = [pytest.mark.slow, pytest.mark.long]

SCRIPTS = {"translation": "scripts/run_translation.py", "image": "scripts/run_image_classification.py"}
# Dies by SIGKILL with half of optimizer.pt written.
KILLED_WHILE_SAVING = """
import os, runpy, signal, sys, torch
save = torch.save
def die_in_step_8(content, path, *args, **kwargs):
    save(content, path, *args, **kwargs)
    if str(path).endswith("checkpoint-8/optimizer.pt"):
        os.truncate(path, os.path.getsize(path) // 2)
        os.kill(os.getpid(), signal.SIGKILL)
torch.save = die_in_step_8
runpy.run_path(sys.argv.pop(1), run_name="__main__")
"""


# Runs several scripts in one launch, since starting takes longer than they do.
IN_TURN = """
import json, runpy, sys
from unittest import mock
from hf_sgdhess import cli
with mock.patch.object(cli, "_leave_process_group"):
    for sys.argv in json.loads(sys.argv[1]):
        try:
            runpy.run_path(sys.argv[0], run_name="__main__")
        except SystemExit as end:
            assert end.code == 0
cli._leave_process_group()
"""


@pytest.fixture(scope="module")
def killed_and_resumed(corpora, tmp_path_factory):
    """The folder of a whole and a stopped run for each task, and what the resumed ones printed."""
    folder = tmp_path_factory.mktemp("killed")

    def flags(task, name):
        saving = ["--save_strategy", "steps", "--save_steps", 1, "--save_total_limit", 1, "--do_predict"]
        return [SCRIPTS[task], *map(str, [*tiny(task, corpora, folder / task / name)[1:], "--max_steps", 9, *saving])]

    (folder / "killer.py").write_text(KILLED_WHILE_SAVING)
    (folder / "in_turn.py").write_text(IN_TURN)
    for task in SCRIPTS:
        killed = start(*two_ranks("bf16"), folder / "killer.py", *flags(task, "stopped"))
        assert "SIGKILL" in killed.communicate(timeout=300)[0]
    runs = [flags(task, name) for task in SCRIPTS for name in ("stopped", "whole")]
    return folder, finish(start(*two_ranks("bf16"), folder / "in_turn.py", json.dumps(runs)))


@pytest.mark.parametrize("task", SCRIPTS)
def test_two_ranks_in_bf16_survive_a_kill_during_a_save(task, killed_and_resumed, corpora):
    folder, printed = killed_and_resumed
    place = folder / task
    assert (place / "whole" / "checkpoint-9" / "rng_state_1.pth").exists()
    assert torch.load(place / "whole" / "training_args.bin", weights_only=False).mixed_precision == "bf16"
    assert f"{place / 'stopped' / 'checkpoint-7'}." in printed
    assert_same_weights(place / "whole", place / "stopped")

    limits = ["--max_predict_samples", 13, "--do_predict", "--output_dir", place / "alone"]
    run("evaluate", "--model_name_or_path", place / "whole", "--dataset_name", corpora[task], *limits)
    assert results(place / "alone")["predict_loss"] == pytest.approx(results(place / "whole")["predict_loss"], rel=1e-6)


def test_two_machines_take_the_steps_of_one_process(corpora, tmp_path):
    def flags(name):
        same = [
            "--max_steps",
            6,
            "--config_overrides",
            "d_model=16,encoder_layers=1,decoder_layers=1",
            "--max_grad_norm",
            0,
            "--learning_rate",
            0.05,
            "--dtype",
            "float64",
        ]
        return [*tiny("translation", corpora, tmp_path / name), *same]

    place = ["--main_process_port", free_port(), "--num_processes", 2, "--mixed_precision", "no"]
    command = [SCRIPTS["translation"], *flags("machines")[1:]]
    for launcher in [start(*accelerate("multi_node", *place, "--machine_rank", rank), *command) for rank in range(2)]:
        finish(launcher)
    assert '"processes": 2' in (tmp_path / "machines" / "run_settings.json").read_text()
    run(*flags("alone"), "--gradient_accumulation_steps", 2)
    torch.testing.assert_close(
        *(load_file(tmp_path / name / "model.safetensors") for name in ("machines", "alone")), rtol=0, atol=1e-10
    )


def test_evaluating_13_examples_on_two_ranks_gives_13_lines_in_order(trained, corpora, tmp_path):
    flags = [
        "--dataset_name",
        corpora["translation"],
        "--max_predict_samples",
        13,
        "--do_predict",
        "--output_dir",
        tmp_path,
    ]
    finish(
        start(
            *two_ranks(),
            "-m",
            "hf_sgdhess",
            "evaluate",
            "--model_name_or_path",
            trained["translation"],
            *flags,
            "--per_device_eval_batch_size",
            5,
            "--use_cpu",
        )
    )
    assert (tmp_path / "generated_predictions.txt").read_text() == (
        trained["translation"] / "generated_predictions.txt"
    ).read_text()
    assert results(tmp_path)["predict_bleu"] == results(trained["translation"])["predict_bleu"]


def test_a_mistake_on_two_ranks_is_printed_once_and_no_rank_prints_a_traceback(corpora, tmp_path):
    # The first rank finds it while the other waits in a barrier.
    flags = [*tiny("translation", corpora, tmp_path)[1:], "--target_lang", "fr"]
    printed = start(*two_ranks(), SCRIPTS["translation"], *flags).communicate(timeout=300)[0]
    assert printed.count("error: ") == 1 and "has no partner" in printed and "[rank" not in printed


def test_the_single_device_settings_pass_on_the_exit_status_of_a_mistake():
    launcher = start(*accelerate("single_gpu"), SCRIPTS["image"], "--config", "nothing")
    assert "error: There is no recipe nothing" in launcher.communicate(timeout=120)[0] and launcher.returncode != 0
