"""Resuming through the files of torch.distributed.checkpoint, which loads into a new optimizer's state."""

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from hf_sgdhess.trainer.registry import OPTIMIZERS
from tests.optim.problem import network, train

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("steps", [1, 2, 3])
@pytest.mark.parametrize(
    "name", [name for name, choice in OPTIMIZERS.items() if "hf_sgdhess" in choice.optimizer.__module__]
)
def test_the_same_bits_as_without_a_stop(name, steps, dtype, tmp_path):
    def build():
        model, choice = network().to(dtype), OPTIMIZERS[name]
        return model, choice.optimizer(model.parameters(), lr=0.05, **choice.preset, **choice.fixed)

    def state_of(model, optimizer):
        return dict(zip(("model_state_dict", "optim_state_dict"), get_state_dict(model, optimizer), strict=True))

    train(*(stopped := build()), range(steps))
    dcp.save(state_of(*stopped), checkpoint_id=tmp_path)
    dcp.load(state := state_of(*(resumed := build())), checkpoint_id=tmp_path)
    set_state_dict(*resumed, **state)
    assert torch.equal(train(*resumed, range(steps, 5)), train(*build(), range(5)))
