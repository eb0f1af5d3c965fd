"""Large weights are shifted by another route than small ones, with the same result."""

import pytest
import torch
from torch import nn

from tests.optim.problem import OPTIMIZERS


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
