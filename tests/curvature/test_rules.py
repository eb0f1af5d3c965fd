"""Each rule against finite differences, and against PyTorch's own double backward over its argument space."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from hf_sgdhess.curvature.hvp import directional_derivative
from hf_sgdhess.curvature.rules import attention
from hf_sgdhess.curvature.second_order_mode import inner_pass, twice_differentiable
from tests.devices import DEVICE, OnDevice

seeded = settings(max_examples=80, derandomize=True, deadline=None, database=None)
one_of = st.sampled_from
randn = partial(torch.randn, dtype=torch.float64)
sdpa = F.scaled_dot_product_attention


@pytest.fixture(autouse=True, scope="module")
def several_attention_blocks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(attention.BLOCK, DEVICE, (3, 60))
        yield


def uses_rule(output):
    nodes = [output.grad_fn]
    for node in nodes:
        nodes.extend(child for child, _ in node.next_functions if child is not None and child not in nodes)
    return any(isinstance(node, torch.autograd.function.BackwardCFunction) for node in nodes)


def derivatives(function, inputs, roles, rules, *, linear_head=False, dtype=None, autocast=None):
    """Return the output and g + H v of each input that is not frozen, and whether a rule ran."""
    generator = torch.Generator().manual_seed(1)
    leaves = [
        None if t is None else t.detach().to(DEVICE, dtype or t.dtype).clone().requires_grad_(role != "frozen")
        for t, role in zip(inputs, roles, strict=True)
    ]
    active = [(t, role) for t, role in zip(leaves, roles, strict=True) if t is not None and t.requires_grad]
    params = [t for t, _ in active]
    vectors = [torch.randn(t.shape, generator=generator).to(DEVICE) if role == "moving" else None for t, role in active]
    with twice_differentiable(rules):
        with torch.autocast(DEVICE, dtype=autocast, enabled=autocast is not None), OnDevice():
            output = function(*leaves)
        mixed = output * torch.randn(output.shape, generator=generator).to(DEVICE)
        loss = (mixed if linear_head else mixed + output.double().square() / 8).sum()
        if rules:
            term, _ = directional_derivative(loss, params, vectors)
        else:
            grads = torch.autograd.grad(loss, params, create_graph=True)
            term = sum((g * v).sum() for g, v in zip(grads, vectors, strict=True) if v is not None)
        (loss if term is None else loss + term).backward()
    return [output.detach(), *(p.grad for p in params)], uses_rule(output)


def check(data, function, inputs, *, handled=True):
    roles = [data.draw(one_of(["moving", "still", "frozen"])) for _ in inputs]
    if all(t is None or role == "frozen" for t, role in zip(inputs, roles, strict=True)):
        roles[0] = "moving"
    run = partial(derivatives, function, inputs, roles, linear_head=data.draw(st.booleans()))
    (actual, used), (expected, _) = run(True), run(False)
    assert used == handled
    assert_close(actual, expected, rtol=1e-8, atol=1e-8)


def maybe(data, tensor):
    return tensor if data.draw(st.booleans()) else None


def scale_and_shift(data, shape):
    weight = randn(shape)
    if data.draw(st.booleans()):
        weight.view(-1)[0] = 0
    # PyTorch's own double backward is wrong for a bias without a weight, so that case is left to finite differences.
    return data.draw(one_of([(None, None), (weight, None), (weight, randn(shape))]))


LABELS = torch.tensor([1, -100, 0, 3])
QKV = [(2, 2, 4, 3), (2, 2, 5, 3), (2, 2, 5, 3)]
CASES = {
    "linear": (F.linear, [(2, 3, 4), (5, 4), (5,)]),
    "convolution": (partial(F.conv2d, stride=2, padding=1, groups=2), [(2, 4, 4, 3), (2, 2, 3, 2), (2,)]),
    "batch_norm": (lambda x, w, b: F.batch_norm(x, None, None, w, b, True), [(4, 3, 2, 2), (3,), (3,)]),
    "layer_norm": (lambda x, w, b: F.layer_norm(x, (6,), w, b), [(2, 3, 6), (6,), (6,)]),
    "relu": (F.relu, [(3, 4)]),
    "silu": (F.silu, [(3, 4)]),
    "gelu": (F.gelu, [(3, 4)]),
    "cross_entropy": (lambda x: F.cross_entropy(x, LABELS, label_smoothing=0.1), [(4, 5)]),
    "fused_attention": (partial(sdpa, is_causal=True), QKV),
    "attention": (lambda q, k, v: sdpa(q, k, v, torch.linspace(-1, 1, 20).view(4, 5).to(q.dtype)), QKV),
}
WITHOUT_ORACLE = {
    "batch_norm_shift": (lambda x, b: F.batch_norm(x, None, None, None, b, True), [(4, 3), (3,)]),
    "layer_norm_shift": (lambda x, b: F.layer_norm(x, (6,), None, b), [(3, 6), (6,)]),
}


def case(name):
    torch.manual_seed(0)
    function, shapes = (CASES | WITHOUT_ORACLE)[name]
    return function, [randn(shape).requires_grad_() for shape in shapes]


@pytest.mark.parametrize("name", CASES | WITHOUT_ORACLE)
def test_finite_differences(name):
    function, inputs = case(name)
    with twice_differentiable(), inner_pass():
        assert uses_rule(function(*inputs))
        assert torch.autograd.gradcheck(function, inputs, fast_mode=True)
        assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)


@pytest.mark.parametrize("name", CASES)
def test_a_gradient_taken_by_the_model_has_two_more_derivatives(name):
    function, inputs = case(name)

    def penalty(*inputs):
        grads = torch.autograd.grad(function(*inputs).sin().sum(), inputs, create_graph=True)
        return sum(g.square().sum() for g in grads)

    with twice_differentiable():
        vectors = [torch.randn_like(t) for t in inputs]
        term, _ = directional_derivative(penalty(*inputs), inputs, vectors)
        actual = torch.autograd.grad(term, inputs)

    def gradient_at(step):
        moved = [t + step * v for t, v in zip(inputs, vectors, strict=True)]
        return torch.autograd.grad(penalty(*moved), moved)

    with twice_differentiable(rules=False):
        expected = [(a - b) / 2e-6 for a, b in zip(gradient_at(1e-6), gradient_at(-1e-6), strict=True)]
    assert_close(list(actual), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    ("dtype", "autocast", "tolerance"),
    [
        (torch.float32, None, 1e-5),
        (torch.float32, torch.bfloat16, 4e-2),
        (torch.float32, torch.float16, 5e-3),
        (torch.bfloat16, torch.bfloat16, 4e-2),
        (torch.bfloat16, None, 4e-2),
    ],
)
def test_lower_precision(name, dtype, autocast, tolerance):
    function, inputs = case(name)
    run = partial(derivatives, function, inputs, ["moving"] * len(inputs))
    actual, _ = run(True, dtype=dtype, autocast=autocast)
    plain, _ = run(False, dtype=dtype, autocast=autocast)
    assert [t.dtype for t in actual] == [t.dtype for t in plain]
    for a, expected in zip(actual, run(False)[0], strict=True):
        assert (a - expected).norm() <= tolerance * expected.norm()


@seeded
@given(st.data())
def test_linear(data):
    torch.manual_seed(0)
    x = data.draw(one_of([randn(4), randn(3, 4), randn(2, 3, 4), randn(4, 3, 2).permute(2, 1, 0)]))
    after = data.draw(one_of([torch.clone, torch.tanh_]))
    check(data, lambda *inputs: after(F.linear(*inputs)), [x, randn(5, 4), maybe(data, randn(5))])


@seeded
@given(st.data())
@pytest.mark.filterwarnings("ignore:Using padding='same'")
def test_convolution(data):
    torch.manual_seed(0)
    dims, groups = data.draw(one_of([1, 2, 3])), data.draw(one_of([1, 2, 4]))
    per_axis = lambda low, high: st.integers(low, high) | st.tuples(*[st.integers(low, high)] * dims)  # noqa: E731
    padding = data.draw(per_axis(0, 2) | one_of(["same", "valid"]))
    stride = 1 if padding == "same" else data.draw(per_axis(1, 3))
    dilation, size = data.draw(one_of([1, 2])), data.draw(one_of([1, 2, 3]))
    x = randn(2, 4, *(6, 5, 5)[:dims])
    if dims == 2 and data.draw(st.booleans()):
        x = x.contiguous(memory_format=torch.channels_last)
    convolve = partial(getattr(F, f"conv{dims}d"), stride=stride, padding=padding, dilation=dilation, groups=groups)
    lopsided = padding == "same" and dilation * (size - 1) % 2
    check(data, convolve, [x, randn(4, 4 // groups, *[size] * dims), maybe(data, randn(4))], handled=not lopsided)


@seeded
@given(st.data())
def test_batch_norm(data):
    torch.manual_seed(0)
    x = data.draw(one_of([randn(5, 3), randn(2, 3, 4), randn(2, 3, 4, 2), randn(2, 4, 2, 3).permute(0, 3, 1, 2)]))
    training = data.draw(one_of([True, True, False]))
    tracked = not training or data.draw(st.booleans())
    statistics = []

    def normalize(x, weight, bias):
        statistics.append([torch.full((3,), value, dtype=x.dtype) if tracked else None for value in (0.3, 2.0)])
        return F.batch_norm(x, *statistics[-1], weight, bias, training, 0.3, 1e-2)

    check(data, normalize, [2 * x + 1, *scale_and_shift(data, (3,))], handled=training)
    assert_close(*statistics)


@seeded
@given(st.data())
def test_layer_norm(data):
    torch.manual_seed(0)
    x = data.draw(one_of([randn(3, 4), randn(2, 3, 4), randn(4, 3, 2).permute(2, 1, 0)]))
    shape = data.draw(one_of([(4,), (3, 4)]))
    weight, bias = scale_and_shift(data, shape)
    check(data, lambda x, w, b: F.layer_norm(x, shape, w, b, 1e-2), [2 * x + 1, weight, bias])


@seeded
@given(st.data())
def test_activations(data):
    torch.manual_seed(0)

    def reuse_input(x):
        x = x.clone()
        F.relu(x, inplace=True)
        return x

    handled = [F.relu, torch.relu, torch.Tensor.relu, reuse_input, lambda x: x.clone().relu_(), F.silu, F.gelu]
    others = [lambda x: F.silu(x.clone(), True), partial(F.gelu, approximate="tanh"), lambda x: x.clone()[1:].relu_()]
    function = data.draw(one_of(handled + others))
    x = randn(3, 4) * data.draw(one_of([1, 0, 5, 100]))
    check(data, function, [x.T if data.draw(st.booleans()) else x], handled=function in handled)


def test_gelu_of_a_float16_outlier_is_linear():
    x = torch.tensor([-1000.0, 1000.0], dtype=torch.float16, requires_grad=True)
    with twice_differentiable():
        term, _ = directional_derivative(F.gelu(x).sum(), [x], [torch.ones(2)])
        term.backward()
    assert x.grad.tolist() == [0, 0]


@seeded
@given(st.data())
def test_cross_entropy(data):
    torch.manual_seed(0)
    ignored = data.draw(one_of([-100, 2]))
    target = data.draw(one_of([torch.tensor([0, 4, 1, 1]), torch.tensor([ignored, 3, ignored, 0]), randn(4, 5).abs()]))
    weight = data.draw(one_of([None, None, randn(5).abs()]))
    loss = partial(
        F.cross_entropy,
        target=target,
        weight=weight,
        ignore_index=ignored if target.dim() == 1 else -100,
        reduction=data.draw(one_of(["mean", "sum", "none"])),
        label_smoothing=data.draw(one_of([0.0, 0.1, 1.0])),
    )
    check(data, loss, [3 * randn(4, 5)], handled=weight is None and target.dim() == 1)


def test_cross_entropy_with_every_label_ignored_has_a_zero_gradient():
    loss = partial(F.cross_entropy, target=torch.full((3,), -100))
    (output, grad), _ = derivatives(loss, [randn(3, 4)], ["moving"], True, linear_head=True)
    assert output.isnan() and not grad.any()


@settings(seeded, max_examples=200)
@given(st.data())
def test_attention(data):
    torch.manual_seed(0)
    length, keys = data.draw(one_of([1, 4, 7])), data.draw(one_of([4, 5, 7]))
    key_heads, width = data.draw(one_of([2, 1])), data.draw(one_of([4, 2]))
    kind = data.draw(one_of(["none", "causal", "bool", "additive", "finite"]))
    mask = None
    if kind not in ("none", "causal"):
        shape = data.draw(one_of([(length, keys), (3, 1, 1, keys), (3, 1, length, keys), (2, length, keys)]))
        mask = torch.rand(shape) < 0.6
        mask[0] = False  # Some queries see no key at all.
        if kind != "bool":
            mask = randn(shape).masked_fill(~mask, -torch.inf if kind == "additive" else torch.finfo(torch.float32).min)
    scale = data.draw(one_of([None, 0.7]))
    attend = partial(sdpa, attn_mask=mask, is_causal=kind == "causal", scale=scale, enable_gqa=key_heads == 1)
    query = data.draw(one_of([randn(3, 2, length, 4), randn(3, length, 2, 4).transpose(1, 2)]))
    with pytest.MonkeyPatch.context() as patch:  # several samples, one head, or less than three queries in a block
        patch.setitem(attention.BLOCK, DEVICE, (3, data.draw(one_of([60, 21, 8]))))
        check(data, attend, [query, randn(3, key_heads, keys, 4), randn(3, key_heads, keys, width)])


@pytest.mark.parametrize(("heads", "length"), [(3, 5), (7, 20), (2, 50)])
def test_a_block_of_scores_keeps_its_budget_and_each_score_is_in_one(heads, length):
    q = attention._Stack.of(randn(2, heads, length, 4).to(DEVICE))
    sizes = [p.numel() for *_, p in attention.Attention(False, 1.0)._blocks(q, q, None, heads)]
    assert max(sizes) <= 60 and sum(sizes) == 2 * heads * length**2


def dropped_attention(x):
    torch.manual_seed(0)
    return sdpa(x, x, x, dropout_p=0.5)


@pytest.mark.parametrize(
    "function",
    [
        dropped_attention,
        lambda x: sdpa(x, x, x, attn_mask=x),
        lambda x: sdpa(x[0], x[0], x[0]),
        lambda x: sdpa(x, x[:, :, :2], x[:, :, :2]),
        lambda x: sdpa(x, x[:1], x[:1]),
        lambda x: F.conv2d(x[0], x),
        lambda x: F.linear(x, x[0, 0, 0]),
        lambda x: F.linear(x[:0], x[0, 0]),
        lambda x: F.linear(x * 1j, x[0, 0] * 1j).real,
        lambda x: torch.vmap(F.gelu)(x),
        lambda x: F.cross_entropy(x, torch.zeros(2, 3, 3, dtype=torch.int64)),
    ],
)
def test_other_calls_go_to_pytorch(function):
    run = partial(derivatives, function, [randn(2, 2, 3, 3)], ["moving"])
    (actual, used), (expected, _) = run(True), run(False)
    assert not used
    assert_close(actual, expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: F.batch_norm(x[:1], None, None, training=True), "more than 1 value per channel"),
        (lambda x: F.batch_norm(x, None, None, x[0, :2], training=True), "should contain 3 elements"),
        (lambda x: F.cross_entropy(x, torch.tensor([0, 3])), "out of bounds"),
        (lambda x: F.relu(x, inplace=True), "leaf Variable"),
    ],
)
def test_bad_calls_still_raise(call, message):
    with twice_differentiable(), pytest.raises((ValueError, RuntimeError, IndexError), match=message):
        call(randn(2, 3).requires_grad_())
