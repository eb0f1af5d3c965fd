"""The doctor finds faults that are planted. test_cluster.py has its healthy runs."""

import re

import pytest
import torch
from accelerate.state import AcceleratorState

from hf_sgdhess import SGDHess
from hf_sgdhess.cli import main
from hf_sgdhess.curvature.rules.normalization import BatchNorm
from hf_sgdhess.doctor import checks, costs
from hf_sgdhess.trainer.repairs.loss_weighting.weights import LossWeighting

pytestmark = pytest.mark.slow


def _halved_curvature(rule, *args, curvature=BatchNorm.curvature):
    dy, term, *rest = curvature(rule, *args)
    return dy, term / 2, *rest


def _lost_in_bf16(optimizer, coefficient=SGDHess._coefficient):
    return 0.0 if AcceleratorState._shared_state.get("_mixed_precision") == "bf16" else coefficient(optimizer)


FAULTS = {
    "product": (BatchNorm, "curvature", _halved_curvature, {"product"}),
    "weights": (LossWeighting, "_micro_batch_weights", lambda self: [torch.tensor(0.5)] * 2, {"accumulation", "bf16"}),
    "precision": (SGDHess, "_coefficient", _lost_in_bf16, {"bf16"}),
    "state": (SGDHess, "load_state_dict", lambda self, state: None, {"resuming"}),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_fails_its_own_checks(fault, monkeypatch, capsys):
    *patch, expected = FAULTS[fault]
    monkeypatch.setattr(*patch)
    monkeypatch.setattr(checks, "METHODS", checks.METHODS[1:2])
    monkeypatch.setattr(costs, "WIDTH", 16)
    assert main(["doctor", "--use_cpu"]) == 1
    printed = capsys.readouterr().out
    assert set(re.findall(r"^\| (\w+).*FAILED", printed, re.M)) == expected
    assert f"torch {torch.__version__}" in printed and "| sgdhess, exact |" in printed
