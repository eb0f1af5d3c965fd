"""What SOAPHess stored under its earlier defaults continues as it would have. test_cluster.py has the FSDP files."""

import copy

import pytest
import torch
from torch.distributed.checkpoint.state_dict import StateDictOptions, set_optimizer_state_dict

from hf_sgdhess import UsageError
from tests.optim import problem
from tests.optim.reference_soaphess import RELEASED
from tests.released import soaphess_runs as runs
from tests.released.test_resuming import layout
from tests.trainer.running import weights

PINNED = torch.load(runs.FOLDER / "loops.pt")
REST = range(runs.STOP, runs.END)
every_variant = pytest.mark.parametrize("name", runs.VARIANTS)


def assert_same(actual, expected):
    # Another processor rounds differently, and the bases magnify that. In bf16 it may move a weight by one place.
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-9 if actual.dtype == torch.float64 else 2**-8)


def as_released(name):
    return {**RELEASED, "hvp": "extrapolate", **runs.VARIANTS[name]}


@every_variant
@pytest.mark.parametrize("dtype", runs.DTYPES)
def test_a_state_continues_in_the_unchanged_program_also_after_another_stop(name, dtype):
    state = copy.deepcopy(PINNED[name, dtype])
    for steps in (REST[:4], REST[4:]):
        model, optimizer = runs.loop(dtype, **runs.VARIANTS[name])
        model.load_state_dict(state["model"])
        optimizer.load_state_dict(state["optimizer"])
        reached = problem.train(model, optimizer, steps)
        state = {"model": model.state_dict(), "optimizer": optimizer.state_dict()}
    assert_same(reached, PINNED[name, dtype]["end"])


@every_variant
def test_the_released_options_store_the_same_and_end_in_the_same_place(name):
    pinned, (model, optimizer) = PINNED[name, "float64"], runs.loop("float64", **as_released(name))
    problem.train(model, optimizer, range(runs.STOP))
    assert layout(optimizer.state_dict()) == layout(pinned["optimizer"])
    assert_same(problem.train(model, optimizer, REST), pinned["end"])


def test_a_pickled_optimizer():
    model, optimizer = torch.load(runs.FOLDER / "pickled.pt", weights_only=False)
    assert_same(problem.train(model, optimizer, REST), PINNED["defaults", "float64"]["end"])
    assert optimizer.state_dict()["param_groups"][0]["format_version"] == 1


def test_a_full_state_of_torch_distributed_checkpoint_which_merges_it_with_the_new_optimizers():
    pinned, (model, optimizer) = copy.deepcopy(PINNED["defaults", "float64"]), runs.loop("float64")
    names = [name for name, _ in model.named_parameters()]
    state = {
        "state": {names[key]: value for key, value in pinned["optimizer"]["state"].items()},
        "param_groups": [
            {**group, "params": [names[key] for key in group["params"]]}
            for group in pinned["optimizer"]["param_groups"]
        ],
    }
    model.load_state_dict(pinned["model"])
    set_optimizer_state_dict(model, optimizer, state, options=StateDictOptions(full_state_dict=True))
    assert_same(problem.train(model, optimizer, REST), pinned["end"])


def test_a_state_that_lost_its_last_step_on_the_way_is_refused():
    state = copy.deepcopy(PINNED["defaults", "float64"]["optimizer"])
    del state["state"][0]["last_step"]
    with pytest.raises(UsageError, match='lost its last step.*hvp="extrapolate"'):
        runs.loop("float64")[1].load_state_dict(state)


@every_variant
def test_a_trainers_checkpoint_in_the_unchanged_program(name, tmp_path):
    trainer = runs.trainer(tmp_path, **runs.VARIANTS[name])
    trainer.train(runs.FOLDER / name)
    assert_same(weights(trainer.model), PINNED[name, "trainer"]["end"])


@every_variant
def test_a_checkpoints_pickled_arguments_train_as_they_did(name, tmp_path):
    stored = torch.load(runs.FOLDER / name / "training_args.bin", weights_only=False)
    stored.output_dir, stored.save_strategy = str(tmp_path), "no"
    fresh = runs.trainer(tmp_path)
    trainer = type(fresh)(fresh.model, stored, train_dataset=fresh.train_dataset)
    trainer.train()
    assert_same(weights(trainer.model), PINNED[name, "trainer"]["end"])
