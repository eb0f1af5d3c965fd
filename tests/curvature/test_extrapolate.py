"""Large weights are shifted by another route than small ones, with the same result."""

import pytest
import torch
from torch import nn

from hf_sgdhess import SGDHess
from tests.optim.problem import METHODS, OPTIMIZERS


def trained(name, aliased):
    torch.manual_seed(0)
    layer, inputs, addresses, by_version = nn.Linear(256, 256), torch.randn(4, 256), set(), {}
    alias, home = layer.weight.detach() if aliased else None, layer.weight.data_ptr()
    optimizer = OPTIMIZERS[name](layer.parameters(), hvp="extrapolate")

    def loss():
        addresses.add(layer.weight.data_ptr())
        assert alias is None or torch.equal(alias, layer.weight)
        assert torch.equal(by_version.setdefault(layer.weight._version, layer.weight.clone()), layer.weight)
        return layer(inputs).tanh().square().mean()

    for _ in range(4):
        before = by_version.setdefault(layer.weight._version, layer.weight.clone())
        optimizer.zero_grad()
        with pytest.raises(ZeroDivisionError):
            optimizer.backward(lambda: 1 / 0)
        optimizer.backward(loss)
        assert torch.equal(layer.weight, before) and layer.weight.data_ptr() == home
        optimizer.step()
    return layer.weight.detach(), len(addresses)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_weights_that_share_their_memory_are_shifted_in_place_and_others_swapped(name):
    (swapped, places), (copied, one_place) = trained(name, aliased=False), trained(name, aliased=True)
    assert (places, one_place) == (2, 1)
    assert torch.equal(swapped, copied)


def _through_data(weight):
    weight.data = weight.data * 0.9


WRITES = {
    "in place": lambda weight: weight.detach().mul_(0.9),
    "in place through .data": lambda weight: weight.data.mul_(0.9),
    "by setting .data": _through_data,
}


@pytest.mark.parametrize("width", [4, 256], ids=["copied", "swapped"])
@pytest.mark.parametrize("write", WRITES)
def test_what_the_forward_pass_adds_to_the_shifted_weights_is_added_to_the_true_ones(write, width):
    torch.manual_seed(0)
    weight = nn.Parameter(torch.randn(width, width, dtype=torch.float64))
    x, b, optimizer = weight.detach().clone(), 0, SGDHess([weight], 0.1, hvp="extrapolate")
    for _ in range(3):
        optimizer.zero_grad()
        optimizer.backward(lambda: (WRITES[write](weight), weight.sin().sum())[1])
        optimizer.step()
        shifted = x - 0.09 * b
        b = 0.9 * b + (0.9 * shifted).cos()
        x = x - 0.1 * shifted - 0.1 * b
    torch.testing.assert_close(weight.detach(), x)


@pytest.mark.parametrize("hvp", METHODS)
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_max_norm_is_kept(name, hvp):
    def trained(correction):
        torch.manual_seed(0)
        table = nn.Embedding(6, 4, max_norm=1.0).double()
        optimizer = OPTIMIZERS[name](table.parameters(), hvp=hvp, correction=correction)
        for _ in range(4):
            optimizer.zero_grad()
            optimizer.backward(lambda: (table(torch.arange(6)) - 5).square().mean())
            optimizer.step()
        return table.weight

    torch.testing.assert_close(trained(1e-9), trained(0))
