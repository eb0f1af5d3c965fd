"""The package on a device that is not the CPU, and on two. `backend.py` says what that mock device can show."""

import sys
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from tests.launching import finish, start
from tests.second_device import jobs
from tests.tasks.commands import make_corpora, results
from tests.trainer.running import relative_gap

pytestmark = [
    pytest.mark.slow,
    pytest.mark.long,
    pytest.mark.skipif(not hasattr(torch._C, "_acc"), reason="this torch has no backend for devices in Python"),
    pytest.mark.skipif(torch.cuda.is_available(), reason="torch takes only one kind of accelerator"),
]


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("second_device")
    corpora = make_corpora(folder)
    finish(start(sys.executable, "-m", jobs.__name__, folder, *map(corpora.get, jobs.COMMANDS)))
    return torch.load(folder / "results.pt")


def test_the_device_refuses_what_cuda_refuses(found):
    assert found["strictness"] == []


@pytest.mark.parametrize("devices", ["one", "two"])
@pytest.mark.parametrize("case", jobs.LOOPS, ids="-".join)
def test_an_optimizer_takes_the_steps_that_it_takes_on_the_cpu(found, case, devices):
    assert relative_gap(found["loops"][case][devices], found["loops"][case]["cpu"]) < 1e-10


def test_the_product_is_that_of_finite_differences(found):
    assert 0 < found["product"] < 1e-6


@pytest.mark.parametrize("name", jobs.TRAINERS)
def test_a_trainer_takes_the_steps_of_the_cpu_and_resumes_to_the_same_bits(found, name):
    (whole, device), (resumed, _), (on_cpu, other) = map(found["trainers"][name].get, ("whole", "resumed", "cpu"))
    assert (device, other) == ("mock", "cpu")
    assert relative_gap(whole, on_cpu) < 1e-6 and torch.equal(resumed, whole)


@pytest.mark.parametrize("name", ["soaphess", "exact"])
def test_a_model_on_two_devices_trains_and_resumes_as_on_one(found, name):
    (two, device), (resumed, _), (one, other) = map(found["spread_trainer"][name].get, ("two", "resumed", "one"))
    assert (device, other) == (jobs.SECOND, jobs.FIRST)
    assert relative_gap(two, one) < 1e-6 and torch.equal(resumed, two)


@pytest.mark.parametrize("name", jobs.TRAINERS)
def test_an_ordinary_step_waits_at_most_once_more_than_the_stock_trainers(found, name):
    for waits in found["waits"].values():
        assert 0 < len(waits[name]) <= len(waits["stock"]) + 1, waits[name]


@pytest.mark.parametrize("task", jobs.COMMANDS)
def test_a_command_trains_and_scores_as_on_the_cpu(found, task):
    on_mock, on_cpu = (Path(found["commands"], f"{task}-{place}") for place in ("mock", "cpu"))
    assert results(on_mock)["eval_loss"] == pytest.approx(results(on_cpu)["eval_loss"], rel=1e-3)
    torch.testing.assert_close(*(load_file(run / "model.safetensors") for run in (on_mock, on_cpu)), atol=1e-3, rtol=0)


def test_the_doctor_passes_with_fp16_too(found):
    status, report = found["doctor"]
    assert status == 0 and "; mock; 1 rank" in report and "not run" not in report
