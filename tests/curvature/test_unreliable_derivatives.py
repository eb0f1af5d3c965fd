"""Where PyTorch's double backward is wrong or not finite, the step is right or is refused."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from hf_sgdhess import SGDHess, UsageError
from tests.optim import problem
from tests.optim.problem import OPTIMIZERS, flat, wave

INPUTS = wave(24, 0.3, 1).view(6, 4)
PADDED = F.pad(INPUTS, (0, 0, 0, 1))


def sandwich(middle, inputs=INPUTS, dtype=torch.float64):
    torch.manual_seed(0)
    model = nn.ModuleList([nn.Linear(4, 4, bias=False), nn.Linear(1, 1)]).to(dtype)
    return model, lambda: model[1](middle(model[0](inputs.to(dtype))).reshape(-1, 1)).tanh().square().mean()


def train(model, loss, optimizer=None, steps=3):
    optimizer = optimizer or SGDHess(model.parameters(), 0.1)
    for _ in range(steps):
        optimizer.zero_grad()
        optimizer.backward(loss)
        optimizer.step()
    return flat(model)


def assert_product_is_right(model, loss, **options):
    """u − g in the second step, against central differences of the plain gradient."""

    def gradient_at(point):
        nn.utils.vector_to_parameters(point, model.parameters())
        return torch.cat([g.flatten() for g in torch.autograd.grad(loss(), list(model.parameters()))])

    start, optimizer = flat(model), SGDHess(model.parameters(), 0.1, **options)
    x = train(model, loss, optimizer, steps=1)
    optimizer.zero_grad()
    optimizer.backward(loss)
    u, v = torch.cat([param.grad.flatten() for param in model.parameters()]), 0.9 * (x - start)
    expected = (gradient_at(x + 1e-4 * v) - gradient_at(x - 1e-4 * v)) / 2e-4
    assert (u - gradient_at(x) - expected).norm() < 1e-6 * expected.norm()


def assert_refused(model, loss, message, optimizer=None):
    before = flat(model)
    with pytest.raises(UsageError, match=message):
        train(model, loss, optimizer)
    assert torch.equal(flat(model), before)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("fast_rules", [True, False])
@pytest.mark.parametrize("wrap", [parametrizations.weight_norm, nn.utils.weight_norm])
def test_weight_norm(wrap, fast_rules):
    model, loss = sandwich(torch.tanh)
    wrap(model[0])
    assert_product_is_right(model, lambda: checkpoint(loss, use_reentrant=False), fast_rules=fast_rules)


def test_a_norm_with_only_a_bias_without_the_rules():
    assert_product_is_right(*sandwich(lambda x: F.layer_norm(x, [4], bias=x[0])), fast_rules=False)


AT_ZERO = {
    "norm": lambda x: x.norm(dim=-1),
    "3-norm": lambda x: x.norm(3, dim=-1),
    "std": lambda x: x.std(-1),
    "distance": lambda x: F.pairwise_distance(x, x.flip(1), eps=0),
    "cosine": lambda x: F.cosine_similarity(x, x.flip(1)),
    "power": lambda x: x.abs() ** 1.5,
    "root of relu": lambda x: x.relu().sqrt(),
}


@pytest.mark.parametrize("name", AT_ZERO)
def test_a_row_of_zeros(name):
    assert_product_is_right(*sandwich(AT_ZERO[name], PADDED))


def test_a_row_of_zeros_that_first_comes_in_a_later_batch():
    def trained(last):
        batches = iter([INPUTS, INPUTS, last])
        model, _ = sandwich(None)
        return train(model, lambda: model[0](next(batches)).norm(dim=-1).square().sum())

    assert_close(trained(PADDED), trained(INPUTS))


def test_a_second_derivative_that_is_not_finite_is_named():
    assert_refused(*sandwich(torch.sinc, PADDED), "gradient of Sinc is finite.*extrapolate")


def test_a_second_derivative_that_fails_in_a_by_product_is_named():
    model, loss = sandwich(lambda x: torch.linalg.eigvalsh(torch.eye(4) + (x - x.detach())[:4]))
    assert_refused(model, loss, "gradient of LinalgEigh is finite")


def test_an_infinite_curvature_that_is_reached_later_is_named():
    x, targets = torch.ones(1, requires_grad=True), iter([0.0, None])
    optimizer = SGDHess([x], 0.1)

    def loss():
        return ((x - (x.detach() if next(targets) is None else 0)) ** 1.5).sum()

    optimizer.backward(loss)
    optimizer.step()
    with pytest.raises(UsageError, match="gradient of Pow is finite"):
        optimizer.backward(loss)


def custom(forward, backward):
    def save_and_run(ctx, x):
        ctx.save_for_backward(x)
        return forward(x)

    def run_backward(ctx, grad, *ignored):
        return backward(ctx.saved_tensors[0], grad)

    methods = {"forward": staticmethod(save_and_run), "backward": staticmethod(run_backward)}
    return type("Custom", (torch.autograd.Function,), methods).apply


WRONG = {
    "constant slope": custom(torch.sin, lambda x, grad: grad * x.detach().cos()),
    "detached gradient": custom(torch.sin, lambda x, grad: grad.detach() * x.cos()),
    "numpy": custom(torch.sin, lambda x, grad: torch.from_numpy(grad.numpy() * x.cos().numpy())),
    "reversal": custom(torch.clone, lambda x, grad: -grad),
    "straight through": custom(torch.round, lambda x, grad: grad),
}
TWO_OUTPUTS = custom(lambda x: (x.sin(), x.exp()), lambda x, grad: grad * x.cos())
RIGHT = {
    "smooth": (custom(torch.sin, lambda x, grad: grad * x.cos()), torch.sin),
    "with a kink": (custom(torch.relu, lambda x, grad: grad * (x > 0)), torch.relu),
    "float32 only": (custom(lambda x: x @ torch.eye(4), lambda x, grad: grad), torch.clone),
    "unused output": (lambda x: TWO_OUTPUTS(x)[0], torch.sin),
    "wrong beside the loss": (lambda x: (WRONG["reversal"](x), x.sin())[1], torch.sin),
}


@pytest.mark.parametrize("inputs", [INPUTS, 0 * INPUTS], ids=["anywhere", "at zero"])
@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_custom_function_is_refused_unasked(name, inputs):
    assert_refused(*sandwich(WRONG[name], inputs, torch.float32), "Custom.*extrapolate.*check_hvp")


@pytest.mark.parametrize("name", RIGHT)
def test_a_right_custom_function_trains_as_plain_operations_do(name):
    def trained(function):
        def middle(x):
            return F.dropout(checkpoint(function, x, use_reentrant=False))

        return train(*sandwich(middle, PADDED, torch.float32))

    assert_close(*map(trained, RIGHT[name]))


def through_the_c_method(apply):
    """What `Custom.apply` is from torch 2.14 on, if it was looked up at import."""
    return vars(torch._C._FunctionBase)["apply"].__get__(None, apply.__self__)


CALLS = {"bound": lambda apply: apply, "looked up": lambda apply: lambda x: apply.__self__.apply(x)}
CALLS["bound in C"] = through_the_c_method


@pytest.mark.parametrize("call", CALLS)
def test_a_function_that_first_runs_in_a_later_step_is_tested_however_it_is_called(call):
    def started(later):
        functions = iter([torch.sin, *[CALLS[call](later)] * 3])
        model, loss = sandwich(lambda x: next(functions)(x))
        train(model, loss, optimizer := SGDHess(model.parameters(), 0.1), steps=1)
        return model, loss, optimizer

    assert_close(train(*started(RIGHT["smooth"][0]), steps=2), train(*sandwich(torch.sin)))
    model, loss, optimizer = started(WRONG["constant slope"])
    assert_refused(model, loss, "Custom differs from finite differences", optimizer)


def test_a_function_that_escapes_the_test_is_found_in_a_later_graph():
    model, loss = sandwich(torch.sin)
    train(model, loss, optimizer := SGDHess(model.parameters(), 0.1), steps=1)
    outside = WRONG["constant slope"](model[0].weight).sum()
    assert_refused(model, lambda: loss() + outside, "Custom could not be tested", optimizer)


def test_a_function_with_setup_context_is_tested_too():
    class Sine(torch.autograd.Function):
        @staticmethod
        def forward(x, detaches=False):
            return x.sin()

        @staticmethod
        def setup_context(ctx, inputs, output):
            ctx.x, ctx.detaches = inputs

        @staticmethod
        def backward(ctx, grad):
            return grad * (ctx.x.detach() if ctx.detaches else ctx.x).cos(), None

    assert_close(train(*sandwich(Sine.apply)), train(*sandwich(torch.sin)))
    assert_refused(*sandwich(lambda x: Sine.apply(x, True)), "Sine differs")


@pytest.mark.filterwarnings("error")
def test_the_check_can_be_turned_off():
    model, loss = sandwich(WRONG["reversal"])
    before, optimizer = flat(model), SGDHess(model.parameters(), 0.1)
    optimizer.check_hvp = False
    assert not torch.equal(train(model, loss, optimizer), before)


def test_pytorch_is_left_as_it_was():
    function = RIGHT["smooth"][0].__self__
    patched = (nn.Parameter, torch.autograd.Function, torch.autograd.function.BackwardCFunction, function)
    before = [dict(vars(kind)) for kind in patched]
    for hvp in problem.METHODS:
        model, loss = sandwich(function.apply)
        with pytest.raises(ZeroDivisionError):
            SGDHess(model.parameters(), hvp=hvp).backward(lambda loss=loss: loss().item() / 0)
    assert [dict(vars(kind)) for kind in patched] == before


@pytest.mark.parametrize("scale", [None, 4.0])
@pytest.mark.parametrize("name", [name for name in OPTIMIZERS if name != "sgdhess_adaptive"])
def test_a_hook_on_a_parameter_acts_once_on_the_corrected_gradient(name, scale):
    def trained(hooked):
        model, calls = problem.network(), []
        optimizer, scaler = OPTIMIZERS[name](model.parameters(), hvp="exact"), torch.amp.GradScaler("cpu", scale or 1)
        if hooked:
            model[0].weight.register_hook(lambda grad: calls.append(1) or 3 * grad)
        for _ in range(3):
            optimizer.zero_grad()
            optimizer.backward(lambda: problem.loss_of(model, 0), scaler=scale and scaler)
            model[0].weight.grad *= 1 if hooked else 3
            scale and scaler.unscale_(optimizer)
            optimizer.step()
            scale and scaler.update()
        return flat(model), len(calls)

    (hooked, calls), (by_hand, _) = trained(True), trained(False)
    assert calls == 3
    assert_close(hooked, by_hand, rtol=0, atol=1e-12)


def test_the_adaptive_rate_counts_only_the_gradient_that_a_hook_lets_through():
    masked, frozen = problem.network(), problem.network()
    masked[0].weight.register_hook(torch.zeros_like)
    frozen[0].weight.requires_grad_(False)
    ends = [problem.train(m, OPTIMIZERS["sgdhess_adaptive"](m.parameters()), range(5)) for m in (masked, frozen)]
    assert_close(*ends, rtol=0, atol=1e-12)


def test_a_hook_on_an_activation_sees_its_plain_gradient_once():
    def watched(x):
        x.register_hook(seen.append)
        return x

    seen = []
    model, loss = sandwich(watched)
    train(model, loss, optimizer := SGDHess(model.parameters(), 0.1), steps=1)
    optimizer.backward(loss)
    torch.autograd.grad(loss(), model[0].weight)
    assert len(seen) == 3
    assert_close(seen[1], seen[2])


def test_hooks_that_change_the_gradient_of_an_activation_are_refused():
    assert_refused(*sandwich(lambda x: (x.register_hook(lambda grad: 2 * grad), x)[1]), "hook.*extrapolate")
    (layer := nn.Tanh()).register_full_backward_hook(lambda module, inputs, outputs: (2 * inputs[0],))
    assert_refused(*sandwich(layer), "hook.*extrapolate")
