"""What the baselines stored in 16 bits, and what pytorch_optimizer's Muon stored, continues."""

import pytest
import torch

from tests.released import baseline_runs as runs
from tests.trainer.running import movement, relative_gap

pytest.importorskip("pytorch_optimizer")
PINNED = torch.load(runs.FILE)


def resumed(run):
    trainer = runs.trainer(*run)
    trainer.model.load_state_dict(PINNED[run]["model"], strict=False)
    trainer.create_optimizer().load_state_dict(PINNED[run]["optimizer"])
    return trainer


@pytest.mark.parametrize("run", runs.RUNS, ids="-".join)
def test_a_state_loads_whole_and_goes_on(run):
    trainer, pinned = resumed(run), PINNED[run]
    for key, state in trainer.optimizer.state_dict()["state"].items():
        torch.testing.assert_close(state, pinned["optimizer"]["state"][key], rtol=0, atol=0, check_dtype=False)
    # Only the direction: on 16-bit weights, that release lost parts of its steps.
    assert torch.cosine_similarity(movement(trainer), pinned["movement"].double(), dim=0) > 0.5


def test_muon_on_float32_weights_ends_where_it_did_but_for_the_precision_of_its_iteration():
    assert relative_gap(movement(resumed(("muon", "float32"))), PINNED["muon", "float32"]["movement"]) < 0.05
