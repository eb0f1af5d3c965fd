"""A batch of one example gives gradients of low rank. Most of a basis then has almost no second moment."""

import pytest
import torch

from hf_sgdhess import SOAPHess


@pytest.mark.parametrize("shape", [(64, 64), (20, 64), (64, 400), (400, 400)], ids=str)
def test_no_step_is_far_longer_than_adams(shape):
    dice, weight = torch.Generator().manual_seed(0), torch.zeros(shape, requires_grad=True)
    optimizer, lengths = SOAPHess([weight], lr=1.0, eps=1e-12), []
    for _ in range(40):
        weight.data.zero_()
        weight.grad = torch.outer(*(torch.randn(side, generator=dice) for side in shape))
        optimizer.step()
        lengths.append(float(weight.detach().square().mean().sqrt()))
    assert max(lengths) < 1.5  # Adam's first step has 1, and its later ones less
