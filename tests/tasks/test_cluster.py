"""Two ranks under FSDP, on separate disks, and behind a slow preparation."""

import os
import re
import warnings

import pytest
import torch
from safetensors.torch import load_file

from tests.launching import start, two_ranks
from tests.released import resuming, runs
from tests.tasks import cluster
from tests.tasks.commands import assert_same_weights, results, run
from tests.trainer import zoo
from tests.trainer.running import make_trainer, movement, relative_gap
from tests.versions import from_transformers

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def folder(tmp_path_factory, corpora):
    """A rank has been seen to abort in native code, once in many runs. That alone gets a second try, and a warning."""
    for is_last_try in (False, True):
        place = tmp_path_factory.mktemp("cluster")
        command = [*two_ranks(config="fsdp"), "-m", cluster.__name__, place, *map(corpora.get, cluster.TASKS)]
        process = start(*command, env=os.environ | {"PYTHONFAULTHANDLER": "1"})
        try:
            output, _ = process.communicate(timeout=900)
        finally:
            process.kill()
        if process.returncode == 0:
            break
        # The other rank's errors only follow from the first one.
        first_error = output[max(0, re.search(r"Traceback|Fatal Python error|$", output).start() - 1000) :][:8000]
        assert not is_last_try and "Fatal Python error: Aborted" in output.partition("Traceback")[0], first_error
        warnings.warn(f"A rank aborted, and the launch is repeated:\n{first_error}", stacklevel=1)
    return place


@pytest.fixture(scope="module")
def ranks(folder):
    return [torch.load(folder / f"rank{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize("case", cluster.CASES, ids="-".join)
def test_the_trainers_own_fsdp_takes_the_steps_of_ddp(ranks, case):
    (sharded, was_sharded), (replicated, ddp_was_sharded) = ranks[1]["trainers"][case]
    assert was_sharded and not ddp_was_sharded
    assert relative_gap(sharded, replicated) < 1e-6


@pytest.mark.parametrize("optim", cluster.AUTO)
def test_a_chosen_learning_rate_is_that_of_one_process_under_fsdp_and_ddp_and_resumes(ranks, optim):
    (model := zoo.build("bert")).name_or_path = "someone/model"
    options = {
        "optim": optim,
        "learning_rate": "auto",
        "max_grad_norm": 0.5,
        "hvp": {"sgdhess": "extrapolate"}.get(optim),
    }
    with cluster.sparse_samples():
        alone = movement(make_trainer(model, zoo.examples("bert", 24), 4, **options))
    sharded, resumed, replicated = ranks[1]["chosen_rates"][optim]
    assert max(relative_gap(sharded, alone), relative_gap(replicated, alone)) < 1e-6
    assert torch.equal(resumed, sharded)


@pytest.mark.parametrize("optim", cluster.BF16_BASELINES)
def test_a_baseline_on_sharded_bf16_weights_takes_the_steps_of_ddp_and_resumes(ranks, optim):
    sharded, resumed, replicated = ranks[1]["baselines"][optim]
    assert relative_gap(sharded, replicated) < 1e-6
    assert torch.equal(resumed, sharded)


@from_transformers("5.27", "the repairs are for the newest release")
@pytest.mark.parametrize("fault", ["shared embeddings", "BatchNorm in bf16", "no saved model"])
def test_the_stock_trainer_still_has_the_fault_that_we_repair(ranks, fault):
    assert ranks[0]["stock_faults"][fault]


def test_adamw_continues_a_sharded_bf16_checkpoint_of_the_stock_trainer(ranks):
    assert relative_gap(*ranks[1]["baselines"]["stock"]) < 0.1  # the stock run goes on rounding its steps


def test_a_sharded_checkpoint_keeps_its_whole_or_factored_second_moments(ranks):
    outcomes = ranks[1]["second_moments"]
    assert all(torch.equal(*pair) for pair in outcomes.values())
    assert relative_gap(outcomes[True][0], outcomes[False][0]) > 1e-3


def test_soap_is_refused_under_fsdp(ranks):
    assert "soap cannot run on a model sharded by FSDP" in ranks[1]["baselines"]["soap"]


@pytest.mark.parametrize("run", runs.SHARDED, ids="-".join)
def test_a_released_fsdp_checkpoint_loads_whole_and_takes_the_right_step(ranks, run):
    resuming.assert_continues(*run, ranks[1]["released_checkpoints"][run])


@pytest.mark.parametrize("name", ["translation", "image", "image, bf16, unrotated"])
def test_a_command_under_fsdp_saves_and_scores_what_ddp_does(folder, name):
    sharded, replicated = (load_file(folder / name / kind / "model.safetensors") for kind in ("fsdp", "ddp"))
    torch.testing.assert_close({key: sharded[key] for key in replicated}, replicated, rtol=1e-4, atol=1e-5)
    for key in ("eval_loss", "predict_loss", "predict_bleu" if name == "translation" else "predict_accuracy"):
        assert results(folder / name / "fsdp")[key] == pytest.approx(results(folder / name / "ddp")[key], rel=1e-4)


@pytest.mark.parametrize("name", cluster.RUNS)
def test_a_command_under_fsdp_resumes_to_the_same_bits(folder, ranks, name):
    assert "Resuming from" in ranks[0]["commands"][name]
    assert (folder / name / "resumed" / "checkpoint-2" / "optimizer_0").is_dir() == (name in cluster.SHARDED_FILES)
    assert_same_weights(folder / name / "fsdp", folder / name / "resumed")


@pytest.mark.parametrize("name", cluster.RUNS)
def test_a_model_from_fsdp_opens_in_one_process(folder, corpora, name, tmp_path):
    model, data = folder / name / "fsdp", corpora[cluster.RUNS[name][0]]
    run(
        "evaluate",
        "--model_name_or_path",
        model,
        "--dataset_name",
        data,
        "--max_eval_samples",
        13,
        "--output_dir",
        tmp_path,
    )
    assert results(tmp_path)["eval_loss"] == pytest.approx(
        results(model)["eval_loss"], rel=1e-2 if "bf16" in name else 1e-5
    )


@pytest.mark.parametrize("kind", ["ddp", "fsdp"])
@pytest.mark.parametrize("task", cluster.TASKS)
def test_an_adapter_from_two_ranks_in_bf16_resumes_and_opens_in_one_process(folder, corpora, task, kind, tmp_path):
    place = folder / "lora" / task / kind
    whole, resumed = (load_file(place / name / "adapter_model.safetensors") for name in ("whole", "resumed"))
    torch.testing.assert_close(resumed, whole, rtol=0, atol=0)
    assert all(tensor.any() for name, tensor in whole.items() if "lora_B" in name)
    data = ["--dataset_name", corpora[task], "--max_eval_samples", 13, "--output_dir", tmp_path]
    run("evaluate", "--model_name_or_path", place / "whole", *data)
    expected = results(place / "whole")["eval_loss"]
    assert results(tmp_path)["eval_loss"] == pytest.approx(expected, rel=1e-2 if kind == "fsdp" else 1e-5)


def test_machines_with_their_own_checkpoints_resume(folder, ranks):
    assert "Resuming from resumed/checkpoint-2" in ranks[0]["separate_folders"][0]
    for machine in ("machine0", "machine1"):
        assert_same_weights(folder / machine / "whole", folder / machine / "resumed")


def test_a_checkpoint_that_only_one_machine_has_stops_all(ranks):
    assert all("different checkpoints" in rank["separate_folders"][1] for rank in ranks)


def test_the_others_wait_for_the_first_ranks_preparation(ranks):
    assert ranks[1]["slow_preparation"] > ranks[0]["slow_preparation"]


def test_the_doctor_passes_with_and_without_fsdp(ranks):
    sharded, replicated = ranks[0]["doctor"]
    assert "2 ranks" in replicated and "refused under FSDP" in sharded
    assert replicated.count("| ok |") >= 11 and sharded.count("| ok |") >= 8
    assert "|" not in "".join(ranks[1]["doctor"])
