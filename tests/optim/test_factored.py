"""Wide matrices, whose second moments SOAPHess keeps for each row and column."""

import copy
import logging

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)
from torch.testing import assert_close

from hf_sgdhess import SOAPHess, UsageError
from tests.optim.reference_soaphess import Twin
from tests.optim.test_leading_directions import stepped

WIDE = {"max_side": 0, "rank": 3}


@pytest.mark.parametrize(("correction", "eps"), [(0.3, 1e-8), (0, 0.1), (1.0, 0.1)])
@pytest.mark.parametrize("shape", [(70, 66), (65, 8, 3, 3), (2, 66, 65)], ids=["matrix", "convolution", "experts"])
def test_the_steps_are_the_twins(shape, correction, eps):
    random = np.random.default_rng(0)
    layout = torch.channels_last if len(shape) == 4 else torch.contiguous_format
    params = [torch.ones(shape, dtype=torch.float64).contiguous(memory_format=layout) for _ in range(2)]
    options = {"eps": eps, "weight_decay": 0.1, **WIDE}
    optimizer = SOAPHess(params, 0.01, correction=correction, **options)
    expected = np.ones((2, *shape)).reshape(-1, *(shape[1:] if len(shape) == 3 else shape))
    twins = [Twin(matrix.shape, lookahead=correction, **options) for matrix in expected]
    sizes = np.exp(random.normal(size=(2, *shape)))
    for step in range(32):
        gradients = sizes * random.normal(size=sizes.shape) * (step not in (0, 25))
        for param, gradient in zip(params, gradients, strict=True):
            param.grad = torch.from_numpy(gradient)
        optimizer.step()
        for index, gradient in enumerate(gradients.reshape(expected.shape)):
            expected[index] = twins[index].step(expected[index], gradient, 0.01)
    assert all("exp_avg_sq" not in state for state in optimizer.state.values())
    assert_close(torch.stack(params), torch.from_numpy(expected).view(2, *shape), rtol=0, atol=1e-8)


def test_where_a_quiet_row_meets_a_quiet_column_the_step_stays_short():
    random = torch.Generator().manual_seed(0)
    x = torch.zeros(80, 80, dtype=torch.float64)
    optimizer = SOAPHess([x], 1.0, eps=1e-12, **WIDE)
    for step in range(30):
        x.grad = torch.zeros_like(x)
        x.grad[:70, :70] = torch.randn(70, 70, generator=random)
        x.grad[75, 75] = 1e-5 * (step == 29)
        optimizer.step()
    assert 1 < -x[75, 75] < 30  # the product of a row's and a column's mean square would give over a million
    assert not x[70:75].any() and not x[:, 70:75].any()


def test_it_takes_a_little_over_one_value_a_weight_and_says_nothing_of_a_plain_embedding(caplog):
    with caplog.at_level(logging.WARNING, "hf_sgdhess"):
        embedding, matrix = stepped([(30522, 768), (3072, 768)]).state.values()
    assert not caplog.messages
    assert sum(value.numel() for value in embedding.values() if torch.is_tensor(value)) == 2 * 30522 * 768
    assert sum(value.numel() for value in matrix.values() if torch.is_tensor(value)) < 1.11 * 3072 * 768


def layer_and_optimizer(compact):
    layer = nn.Linear(66, 70, bias=False, dtype=torch.float64)
    nn.init.zeros_(layer.weight)
    optimizer = SOAPHess(layer.parameters(), 0.01, **WIDE)
    optimizer.compact_state = compact
    return layer, optimizer


def step_on(layer, optimizer, seed):
    layer.weight.grad = torch.from_numpy(np.random.default_rng(seed).normal(size=(70, 66)))
    optimizer.step()
    gradient = layer.weight.grad.numpy()
    optimizer.zero_grad()
    return gradient


def stored_after_five_steps(version):
    """Return a state by name, the twin that goes with it, and the twin's weights."""
    layer, optimizer = layer_and_optimizer(compact=version == 4)
    twin = Twin((70, 66), lookahead=0.3, compact=version == 4, **WIDE)
    weights = np.zeros((70, 66))
    for seed in range(5):
        weights = twin.step(weights, step_on(layer, optimizer, seed), 0.01)
    stored = copy.deepcopy(get_optimizer_state_dict(layer, optimizer))
    stored["param_groups"][0]["format_version"] = version
    return stored, twin, weights


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("way", ["load_state_dict", "full_state_dict", "sharded"])
@pytest.mark.parametrize("version", [3, 4])
def test_a_loaded_state_keeps_its_layout(version, way, tmp_path):
    stored, twin, weights = stored_after_five_steps(version)
    names = set(stored["state"]["weight"])
    layer, optimizer = layer_and_optimizer(compact=way != "sharded" or version == 4)
    layer.weight.data.copy_(torch.from_numpy(weights))
    if way == "sharded":
        dcp.save(stored, checkpoint_id=tmp_path)
        stored = get_optimizer_state_dict(layer, optimizer)
        dcp.load(stored, checkpoint_id=tmp_path)
    if way == "load_state_dict":
        optimizer.load_state_dict(stored)
    else:
        set_optimizer_state_dict(layer, optimizer, stored, options=StateDictOptions(full_state_dict=way != "sharded"))
    for seed in range(5, 8):
        weights = twin.step(weights, step_on(layer, optimizer, seed), 0.01)
    assert set(optimizer.state[layer.weight]) == names
    assert_close(layer.weight.detach(), torch.from_numpy(weights), rtol=0, atol=1e-9)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_partial_load_that_left_out_the_second_moments_is_refused(tmp_path):
    dcp.save(stored_after_five_steps(3)[0], checkpoint_id=tmp_path)
    layer, optimizer = layer_and_optimizer(compact=True)
    state = get_optimizer_state_dict(layer, optimizer)
    dcp.load(state, checkpoint_id=tmp_path, planner=dcp.DefaultLoadPlanner(allow_partial_load=True))
    with pytest.raises(UsageError, match="compact_state = False"):
        set_optimizer_state_dict(layer, optimizer, state)
