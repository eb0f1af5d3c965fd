"""What a release stored loads whole, and its next step is the slow reference's. test_cluster.py has FSDP's files."""

import copy
import gzip

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)
from torch.testing import assert_close

from hf_sgdhess import SOAPHess
from tests.optim import problem
from tests.released import oracle, resuming, runs
from tests.trainer.running import movement
from tests.versions import from_transformers

every_run = pytest.mark.parametrize(("release", "name"), runs.RUNS)


def stored_loop(release, name, dtype="float64"):
    key = (*name.split("-"), dtype) if release == "0.1.0" else (name, dtype)
    return torch.load(runs.ROOT / release / "loops.pt")[key]


def assert_takes_the_right_step(model, optimizer, stored, step):
    params = list(model.parameters())
    oracle.assert_loaded_whole(stored, [optimizer.state[param] for param in params])
    before, is_wide = [param.detach().clone() for param in params], params[0].dtype == torch.float64
    problem.train(model, optimizer, [step])
    corrected = [param.grad for param in params]
    if is_wide:
        assert_close(corrected, oracle.corrected_gradient(stored, before, step, optimizer.hvp), rtol=0, atol=1e-12)
    after = [param.detach().double() + optimizer.state[param].get("remainder", 0) for param in params]
    expected = oracle.next_weights(stored, before, corrected, optimizer.hvp)
    assert_close(after, expected, rtol=0, atol=1e-10 if is_wide else 1e-5)


@every_run
@pytest.mark.parametrize("dtype", runs.DTYPES)
def test_an_optimizers_state(release, name, dtype):
    stored, (model, optimizer) = (
        stored_loop(release, name, dtype),
        runs.loop(release, dtype, **runs.OPTIONS[release][name]),
    )
    model.load_state_dict(stored["model"])
    optimizer.load_state_dict(stored["optimizer"])
    assert_takes_the_right_step(model, optimizer, stored["optimizer"], runs.STOP[release])


@pytest.mark.parametrize(("release", "name"), [run for run in runs.RUNS if run[1] in ("defaults", "exact")])
def test_no_state_makes_a_plain_backward_loop_raise(release, name):
    stored, (model, optimizer) = stored_loop(release, name), runs.loop(release, "float64", "soaphess")
    optimizer.load_state_dict(stored["optimizer"])
    before = problem.flat(model)
    problem.loss_of(model, 0).backward()
    optimizer.step()
    assert not torch.equal(problem.flat(model), before)


@pytest.mark.parametrize("release", ["3a342fe", "f3412b9", "53bde79"])
def test_a_pickled_optimizer(release):
    model, optimizer = torch.load(runs.ROOT / release / "pickled.pt", weights_only=False)
    assert optimizer.hvp == ("extrapolate" if release == "3a342fe" else "lookahead")
    assert_takes_the_right_step(model, optimizer, stored_loop(release, "defaults")["optimizer"], runs.STOP[release])
    SOAPHess(copy.deepcopy(optimizer.param_groups), 0.1).load_state_dict(optimizer.state_dict())


@pytest.mark.parametrize("name", runs.LAYOUTS)
def test_a_layout_that_is_no_longer_made(name):
    with gzip.open(runs.ROOT / name) as file:
        stored, (weight, optimizer) = torch.load(file), runs.LAYOUTS[name]()
    optimizer.load_state_dict(stored)
    oracle.assert_loaded_whole(stored, [optimizer.state[weight]])
    runs.step_on(weight, optimizer, 3)
    expected = oracle.next_weights(stored, [torch.zeros_like(weight)], [weight.grad], "extrapolate")
    assert_close([weight.detach()], expected, rtol=0, atol=1e-10)


def by_name(model, stored):
    names = [name for name, _ in model.named_parameters()]
    groups = [{**group, "params": [names[key] for key in group["params"]]} for group in stored["param_groups"]]
    return {"state": {names[key]: state for key, state in stored["state"].items()}, "param_groups": groups}


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@every_run
@pytest.mark.parametrize("is_sharded", [False, True])
def test_a_state_through_torch_distributed_checkpoint_which_merges_it_with_the_new_one(
    release, name, is_sharded, tmp_path
):
    stored, (model, optimizer) = (
        stored_loop(release, name),
        runs.loop(release, "float64", **runs.OPTIONS[release][name]),
    )
    model.load_state_dict(stored["model"])
    state = copy.deepcopy(by_name(model, stored["optimizer"]))
    if is_sharded:
        planner = dcp.DefaultLoadPlanner(allow_partial_load=release == "3a342fe")  # as the changelog advises
        dcp.save(state, checkpoint_id=tmp_path)
        state = get_optimizer_state_dict(model, optimizer)
        dcp.load(state, checkpoint_id=tmp_path, planner=planner)
    set_optimizer_state_dict(model, optimizer, state, options=StateDictOptions(full_state_dict=not is_sharded))
    assert_takes_the_right_step(model, optimizer, stored["optimizer"], runs.STOP[release])


@pytest.mark.parametrize(("release", "name"), [*runs.RUNS, ("f3412b9", "muon")])
def test_a_trainers_checkpoint(release, name, tmp_path):
    trainer = runs.trainer(release, tmp_path, **runs.OPTIONS[release].get(name, {"optim": name}))
    resuming.assert_continues(release, name, resuming.resumed(trainer, runs.ROOT / release / name))


@pytest.mark.parametrize("name", runs.AUTO)
@pytest.mark.parametrize("rate_is_left_out", [False, True])
def test_a_checkpoint_in_the_middle_of_an_auto_run_resumes_at_its_peak(name, rate_is_left_out, tmp_path):
    checkpoint = runs.ROOT / "53bde79" / name
    stored = resuming.stored_optimizer(checkpoint)
    options = runs.AUTO[name] | ({"learning_rate": None} if rate_is_left_out else {})
    trainer = runs.trainer("53bde79", tmp_path, **options)
    seen = resuming.resumed(trainer, checkpoint)
    oracle.assert_loaded_whole(stored, seen["states"])
    peak = stored["param_groups"][0]["auto_lr"]["peak"]
    assert trainer.optimizer.param_groups[0]["initial_lr"] == pytest.approx(peak)
    assert trainer.state.log_history[-1]["peak_learning_rate"] == peak


@every_run
@from_transformers("5.27", "that version pickled them")
def test_a_checkpoints_pickled_arguments_train_as_their_options_do(release, name, tmp_path):
    stored = torch.load(runs.ROOT / release / name / "training_args.bin", weights_only=False)
    stored.output_dir, stored.save_strategy = str(tmp_path), "no"
    options = runs.OPTIONS[release][name] | (
        {"hvp": "extrapolate"} if (release, name) == ("3a342fe", "defaults") else {}
    )
    fresh = runs.trainer(release, tmp_path, **options)
    again = type(fresh)(runs.Classifier(release), stored, train_dataset=fresh.train_dataset)
    assert torch.equal(movement(again), movement(fresh))


@pytest.mark.parametrize(
    ("release", "run"), [*(("3a342fe", run) for run in runs.BASELINES), ("f3412b9", runs.BASELINES[0])], ids=str
)
def test_a_baselines_state(release, run):
    stored, trainer = torch.load(runs.ROOT / release / "baselines.pt")[run]["optimizer"], runs.adapter_trainer(*run)
    (optimizer := trainer.create_optimizer()).load_state_dict(stored)
    params = [param for group in optimizer.param_groups for param in group["params"]]
    oracle.assert_loaded_whole(stored, [optimizer.state[param] for param in params])
    assert movement(trainer).isfinite().all()
    if run[0] == "muon":
        assert {state["step"] for state in optimizer.state.values()} == {8}
