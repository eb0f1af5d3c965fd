"""Each rule is as accurate as PyTorch's own double backward, on the extreme values that trained models have."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F

from hf_sgdhess.curvature.hvp import directional_derivative
from hf_sgdhess.curvature.rules import attention
from hf_sgdhess.curvature.second_order_mode import twice_differentiable
from tests.devices import DEVICE, OnDevice

PRECISIONS = {
    "float32": (torch.float32, None),
    "bf16_autocast": (torch.float32, torch.bfloat16),
    "bfloat16": (torch.bfloat16, None),
    "float16": (torch.float16, None),
}


def normal(*shape, std=1.0, mean=0.0):
    return lambda: std * torch.randn(shape) + mean * torch.randn(shape[-1])


def level(*shape, mean):
    return lambda: torch.randn(shape) + mean


def outliers(*shape):
    return lambda: torch.randn(shape) * torch.where(torch.arange(shape[-1]) % 16 == 0, 300, 1)


HEADS = (2, 2, 24, 16)
causal = partial(F.scaled_dot_product_attention, is_causal=True)
padded = partial(F.scaled_dot_product_attention, attn_mask=torch.arange(24).lt(20)[None])
layer_norm = lambda x, w, b: F.layer_norm(x, (32,), w, b)  # noqa: E731
batch_norm = lambda x, w, b: F.batch_norm(x, None, None, w, b, True)  # noqa: E731
cross_entropy = partial(F.cross_entropy, target=torch.arange(32), reduction="none")
AFFINE = [normal(32), normal(32)]
CASES = {
    "attention-small_scores": (causal, [normal(*HEADS, std=0.5)] * 3),
    "attention-scores_in_the_thousands": (causal, [normal(*HEADS, std=0.1, mean=60)] * 2 + [normal(*HEADS)]),
    "attention-keys_with_a_large_mean": (padded, [normal(*HEADS), normal(*HEADS, mean=100), normal(*HEADS)]),
    "attention-values_with_a_large_mean": (causal, [normal(*HEADS, std=0.5)] * 2 + [normal(*HEADS, mean=50)]),
    "attention-saturated": (padded, [normal(*HEADS, std=8)] * 2 + [normal(*HEADS)]),
    "layer_norm-large_mean": (layer_norm, [level(64, 32, mean=60), *AFFINE]),
    "layer_norm-outliers": (layer_norm, [outliers(64, 32), *AFFINE]),
    "batch_norm-large_mean": (batch_norm, [level(7, 32, 9, mean=60), *AFFINE]),
    "batch_norm-outliers": (batch_norm, [outliers(8, 32, 32), *AFFINE]),
    "linear-outliers": (F.linear, [outliers(16, 32), normal(32, 32, std=0.02), normal(32)]),
    "convolution-large_mean": (F.conv1d, [level(4, 4, 16, mean=60), normal(32, 4, 3, std=0.1), normal(32)]),
    "gelu-wide": (F.gelu, [normal(64, 32, std=6)]),
    "gelu-outliers": (F.gelu, [outliers(64, 32)]),
    "silu-wide": (F.silu, [normal(64, 32, std=6)]),
    "silu-saturated": (F.silu, [level(64, 32, mean=9)]),
    "cross_entropy-large_mean": (cross_entropy, [level(32, 64, mean=-100)]),
    "cross_entropy-saturated": (cross_entropy, [lambda: torch.randn(32, 64) + 14 * torch.eye(32, 64)]),
    "cross_entropy-smoothed": (partial(cross_entropy, label_smoothing=0.1), [normal(32, 64, std=20, mean=50)]),
}


def derivatives(function, inputs, vectors, grad, *, rules, autocast=None):
    """Of ⟨grad, output⟩: the gradient, the Hessian-vector product, and the output's derivative along the vectors."""
    leaves, grad = [t.clone().requires_grad_() for t in inputs], grad.clone().requires_grad_()
    with twice_differentiable(rules):
        with torch.autocast(DEVICE, autocast, enabled=autocast is not None), OnDevice():
            output = function(*leaves)
        term, gradients = directional_derivative((output * grad).sum(), leaves, vectors, with_gradient=True)
        *products, tangent = torch.autograd.grad(term, [*leaves, grad], materialize_grads=True)
    return [torch.cat([t.double().flatten() for t in part]) for part in (gradients, products, [tangent])]


def errors(name, precision, offset):
    """Against float64, with the rules and without. All inputs are exact in 16 bits, so only the arithmetic counts."""
    torch.manual_seed(0)
    (function, makers), (dtype, autocast) = CASES[name], PRECISIONS[precision]
    inputs = [make() for make in makers]
    vectors = [0.05 * (torch.randn_like(t) + offset) for t in inputs]
    grad = 0.05 * (torch.randn_like(function(*inputs)) + offset)

    def run(dtype, **options):
        cast = lambda tensors: [t.bfloat16().half().to(DEVICE, dtype) for t in tensors]  # noqa: E731
        return derivatives(function, cast(inputs), cast(vectors), *cast([grad]), **options)

    expected = run(torch.float64, rules=False)
    found = (run(dtype, rules=rules, autocast=autocast) for rules in (True, False))
    return [torch.stack([(a - b).norm() / b.norm() for a, b in zip(one, expected, strict=True)]) for one in found]


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("name", CASES)
def test_a_rule_is_as_accurate_as_pytorch(name, precision):
    dtype, autocast = PRECISIONS[precision]
    for offset in (0, 20):  # gradients and tangents can have a large mean too
        ours, pytorchs = errors(name, precision, offset)
        assert (ours <= 3 * pytorchs.nan_to_num(1) + torch.finfo(autocast or dtype).eps).all(), (offset, ours, pytorchs)


def test_a_gpus_16_bit_products_give_what_float32_ones_do(monkeypatch):
    """Only CUDA has `out_dtype`, so this stands in for its kernel."""
    expected, dtypes = errors("attention-scores_in_the_thousands", "bfloat16", 0)[0], []

    def bmm(first, second, out_dtype):
        dtypes.extend([first.dtype, second.dtype])
        return first.to(out_dtype) @ second.to(out_dtype)

    monkeypatch.setattr(attention, "_has_tensor_cores", lambda tensor: True)
    monkeypatch.setattr(torch, "bmm", bmm)
    torch.testing.assert_close(errors("attention-scores_in_the_thousands", "bfloat16", 0)[0], expected)
    assert set(dtypes) == {torch.bfloat16}
