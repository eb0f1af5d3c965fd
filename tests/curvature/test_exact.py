"""The corrected gradient of whole models, against plain double backward in float64."""

import copy
import gc
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

from hf_sgdhess.curvature.hvp import directional_derivative
from hf_sgdhess.curvature.second_order_mode import twice_differentiable
from hf_sgdhess.errors import UsageError


class Mixed(nn.Module):
    """Every rule, with tied, derived, frozen, unused and linear-only weights."""

    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(7, 8)
        self.convolution = nn.Sequential(nn.Conv1d(8, 8, 3, padding=1), nn.BatchNorm1d(8), nn.ReLU(inplace=True))
        self.encoder = nn.TransformerEncoderLayer(8, 2, 16, dropout=0.2, activation="gelu", batch_first=True)
        self.encoder.self_attn.dropout = 0.0
        self.derived = nn.utils.parametrize.register_parametrization(nn.Linear(8, 8), "weight", nn.Tanh())
        self.frozen = nn.Linear(8, 8).requires_grad_(False)
        self.down, self.up = nn.Parameter(torch.randn(2, 8) / 4), nn.Parameter(torch.randn(8, 2) / 4)
        self.unused, self.offset = nn.Parameter(torch.ones(2)), nn.Parameter(torch.ones(2))
        self.run = lambda block, x: block(x)

    def forward(self, tokens):
        x = self.run(self.convolution, self.embedding(tokens).mT).mT
        x = self.run(self.encoder, x)
        x = self.frozen(F.silu(self.derived(self.derived(x)))) + F.linear(x, self.frozen.weight + self.up @ self.down)
        logits = F.linear(x, self.embedding.weight)
        return F.cross_entropy(logits.flatten(0, 1), tokens.roll(1, 1).flatten()) + self.offset.sum()


class Recurrent(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.embedding, self.layer = nn.Embedding(7, 4), kind(4, 4)

    def forward(self, tokens):
        return checkpoint(self.layer, self.embedding(tokens), use_reentrant=False)[0].square().sum()


TOKENS = torch.randint(7, (3, 5), generator=torch.Generator().manual_seed(0))


@pytest.fixture
def model():
    torch.manual_seed(0)
    return Mixed().double()


def direction(model):
    generator = torch.Generator().manual_seed(1)
    params = [p for p in model.parameters() if p.requires_grad]
    return params, [torch.randn(p.shape, generator=generator) / 8 for p in params]


def corrected(model, *, rules=True, with_gradient=False, autocast=False, forward=None):
    params, vectors = direction(model)
    model.zero_grad()
    torch.manual_seed(2)
    with twice_differentiable(rules):
        with torch.autocast("cpu", enabled=autocast):
            loss = (forward or model)(TOKENS)
        term, _ = directional_derivative(loss, params, vectors, with_gradient=with_gradient)
        (loss + term).backward()
    return [p.grad for p in params]


def oracle(model, forward=None):
    """Return g, H v and g + H v without any of the code under test."""
    params, vectors = direction(model)
    torch.manual_seed(2)
    with sdpa_kernel(SDPBackend.MATH):
        grads = torch.autograd.grad((forward or model)(TOKENS), params, create_graph=True, allow_unused=True)
        dot = sum((g * v).sum() for g, v in zip(grads, vectors, strict=True) if g is not None)
        products = torch.autograd.grad(dot, params, materialize_grads=True)
    return grads, products, [None if g is None else g + h for g, h in zip(grads, products, strict=True)]


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.largest = [], 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.names.append(func.overloadpacket.__name__)
        if isinstance(result, torch.Tensor):
            self.largest = max(self.largest, result.numel())
        return result


@pytest.mark.parametrize("rules", [True, False])
@pytest.mark.parametrize("checkpointed", [False, True])
def test_corrected_gradient(model, rules, checkpointed):
    *_, expected = oracle(model)
    if checkpointed:
        model.run = partial(checkpoint, use_reentrant=False)
    actual = corrected(model, rules=rules)
    assert_close(actual, expected, rtol=1e-9, atol=1e-9)
    assert not any(g.requires_grad for g in actual if g is not None)


def test_checkpoints_made_in_another_thread(model):
    *_, expected = oracle(model)
    model.run = partial(checkpoint, use_reentrant=False)
    with ThreadPoolExecutor(1) as pool:
        assert_close(corrected(model, forward=lambda tokens: pool.submit(model, tokens).result()), expected)


def test_the_term_alone_gives_the_product_of_a_scaled_loss(model):
    grads, products, _ = oracle(model)
    params, vectors = direction(model)
    torch.manual_seed(2)
    with twice_differentiable():
        term, gradients = directional_derivative(model(TOKENS) * 64, params, vectors, with_gradient=True)
        actual = torch.autograd.grad(term / 2, params, materialize_grads=True)
    assert term == 0
    assert not any(g.requires_grad for g in gradients if g is not None)
    assert_close(gradients, [None if g is None else 64 * g for g in grads])
    assert_close(actual, [32 * h for h in products])


@pytest.mark.parametrize(
    ("dtype", "autocast"), [(torch.float32, False), (torch.float32, True), (torch.bfloat16, False)]
)
def test_asking_for_the_gradient_changes_no_bit(model, dtype, autocast):
    run = partial(corrected, model.to(dtype), autocast=autocast)
    assert_close(run(with_gradient=True), run(with_gradient=False), rtol=0, atol=0)


def test_autocast_with_checkpoints_is_as_accurate_as_plain_double_backward(model):
    model.convolution[2] = nn.SiLU()  # Rounding flips ReLU's mask, which would swamp the comparison.
    *_, expected = oracle(model)
    model.float().run = partial(checkpoint, use_reentrant=False)

    def error(rules):
        pairs = zip(corrected(model, rules=rules, autocast=True), expected, strict=True)
        return torch.cat([(a - e).flatten() for a, e in pairs if e is not None]).norm()

    assert error(True) < 2 * error(False)


def test_parameters_outside_the_list_get_the_mixed_derivative():
    layer, x = nn.Linear(3, 2).double(), torch.randn(4, 3, dtype=torch.float64)
    vector = torch.randn(2, dtype=torch.float64)
    with twice_differentiable():
        term, _ = directional_derivative(layer(x).square().sum() / 2, [layer.bias], [vector])
        term.backward()
    assert_close(layer.weight.grad, vector.outer(x.sum(0)))


def test_a_zero_product_gives_no_term():
    x = torch.ones(2, requires_grad=True)
    with twice_differentiable():
        assert directional_derivative(x.sum(), [x], [torch.ones(2)]) == (None, [])
        assert directional_derivative(x.square().sum(), [x], [None]) == (None, [])


@pytest.mark.parametrize("rules", [True, False])
@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU, nn.RNN])
def test_recurrent_layers_leave_the_fused_kernels(kind, rules):
    torch.manual_seed(0)
    model = Recurrent(kind)
    *_, expected = oracle(copy.deepcopy(model).double())
    with Operations() as operations:
        actual = corrected(model, rules=rules)
    assert_close(actual, expected, check_dtype=False, rtol=1e-4, atol=1e-4)
    assert not any("mkldnn" in name for name in operations.names)
    assert torch.backends.cudnn.enabled and torch.backends.mkldnn.enabled


@pytest.mark.parametrize("family", ["Llama", "GPT2"])
def test_transformers_models_with_padding_and_checkpoints(family):
    import transformers

    torch.manual_seed(0)
    sizes = {"vocab_size": 7, "hidden_size": 8, "num_hidden_layers": 2, "num_attention_heads": 2}
    extra = {"num_key_value_heads": 1, "intermediate_size": 8, "bos_token_id": 0, "eos_token_id": 1}
    config = getattr(transformers, f"{family}Config")(**sizes, **extra, initializer_range=0.3, use_cache=False)
    model = transformers.AutoModelForCausalLM.from_config(config).double().train()
    mask = torch.arange(5) >= torch.tensor([[0], [2], [1]])

    def forward(tokens):
        return model(tokens, attention_mask=mask, labels=tokens).loss

    *_, expected = oracle(model, forward)
    model.gradient_checkpointing_enable()
    # These models compute their loss in float32.
    assert_close(corrected(model, forward=forward), expected, rtol=1e-4, atol=1e-4)


def test_distributed_data_parallel_reduces_the_corrected_gradient(model, tmp_path):
    *_, expected = oracle(model)

    def double(state, bucket):
        future = torch.futures.Future()
        future.set_result(2 * bucket.buffer())
        return future

    dist.init_process_group("gloo", init_method=(tmp_path / "store").as_uri(), rank=0, world_size=1)
    try:
        wrapped = nn.parallel.DistributedDataParallel(model, find_unused_parameters=True)
        wrapped.register_comm_hook(None, double)
        for _ in range(2):
            assert_close(corrected(wrapped), [None if u is None else 2 * u for u in expected])
    finally:
        dist.destroy_process_group()


def test_sparse_gradients_are_refused_by_name():
    table = nn.Embedding(7, 2, sparse=True)
    with twice_differentiable(), pytest.raises(UsageError, match="sparse gradients"):
        directional_derivative(table(TOKENS).square().sum(), [table.weight], [torch.ones(7, 2)])


def test_a_third_derivative_is_refused(model):
    params, vectors = direction(model)
    with twice_differentiable(), pytest.raises(UsageError, match="fast_rules=False"):
        term, _ = directional_derivative(model(TOKENS), params, vectors)
        torch.autograd.grad(term, params, create_graph=True, allow_unused=True)


def test_an_exception_restores_pytorch():
    with pytest.raises(KeyError), twice_differentiable():
        raise KeyError
    assert torch.backends.cuda.flash_sdp_enabled()
    assert F.relu(torch.ones(1, requires_grad=True)).grad_fn.name() == "ReluBackward0"


@pytest.mark.parametrize("finish", [True, False])
def test_the_graph_is_freed_without_the_garbage_collector(model, finish):
    storages = []
    for module in model.modules():
        module.register_forward_pre_hook(
            lambda _, args: storages.extend(weakref.ref(t.untyped_storage()) for t in args)
        )
    params, vectors = direction(model)
    gc.disable()
    try:
        with twice_differentiable():
            loss = model(TOKENS.clone())
            term, _ = directional_derivative(loss, params, vectors)
            assert any(storage() is not None for storage in storages)
            if finish:
                (loss + term).backward()
        del loss, term
        kept = {id(p.untyped_storage()) for p in model.parameters()}
        assert all(storage() is None or id(storage()) in kept for storage in storages)
    finally:
        gc.enable()


def test_a_layer_costs_eight_matrix_products_and_nothing_reads_a_value():
    def operations(depth):
        layers = nn.Sequential(nn.Embedding(7, 7), *(nn.Linear(7, 7) for _ in range(depth)))
        with Operations() as log:
            corrected(layers, forward=lambda tokens: F.cross_entropy(layers(tokens).flatten(0, 1), tokens.flatten()))
        assert "_local_scalar_dense" not in log.names
        return sum(name in ("mm", "addmm", "addmm_") for name in log.names)

    assert operations(3) - operations(2) == 8


def test_attention_never_holds_all_the_scores():
    x = nn.ParameterList([torch.randn(1, 1, 512, 4)])
    with Operations() as log:
        corrected(x, forward=lambda _: F.scaled_dot_product_attention(x[0], x[0], x[0]).square().sum())
    assert log.largest <= 512 * 512 / 4
