"""TF32, which is imitated here on a CPU wherever torch's settings would allow it on a GPU."""

import sys

import pytest
import torch
import torch.nn.functional as F
from torch import backends, nn
from torch.utils._python_dispatch import TorchDispatchMode

from hf_sgdhess import SGDHess, SOAPHess, check_hvp
from tests.launching import finish, start
from tests.optim.problem import flat

PRODUCTS, CONVOLUTIONS = backends.cuda.matmul, backends.cudnn.conv
SETTING_OF = dict.fromkeys(("mm", "bmm", "addmm", "baddbmm_"), PRODUCTS)
SETTING_OF |= dict.fromkeys(("convolution", "convolution_backward"), CONVOLUTIONS)


class WithTf32(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result, setting = func(*args, **(kwargs or {})), SETTING_OF.get(func.__name__.partition(".")[0])
        if setting is not None and setting.fp32_precision == "tf32":
            for tensor in result if isinstance(result, tuple) else [result]:
                if tensor is not None and tensor.dtype == torch.float32:
                    tensor.view(torch.int32).bitwise_and_(-(2**13))
        return result


def settings():
    return [
        kind.fp32_precision for kind in (backends, PRODUCTS, CONVOLUTIONS, backends.cudnn.rnn, backends.mkldnn.matmul)
    ]


SWITCHES = {
    "torch's defaults": lambda: None,
    "tf32=True": lambda: setattr(backends, "fp32_precision", "tf32"),
    "the older switch": lambda: setattr(PRODUCTS, "allow_tf32", True),
}


@pytest.fixture(params=SWITCHES)
def tf32(request):
    SWITCHES[request.param]()
    yield
    PRODUCTS.allow_tf32 = False
    backends.fp32_precision = PRODUCTS.fp32_precision = "none"


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Conv1d(2, 3, 2), nn.Tanh(), nn.Flatten(), nn.Linear(9, 4)), torch.randn(5, 2, 4)


@pytest.mark.parametrize("fast_rules", [True, False])
def test_exact_computes_in_ieee_float32_and_leaves_the_settings_as_they_were(tf32, fast_rules):
    def trained(hvp):
        model, inputs = network()
        optimizer = SGDHess(model.parameters(), 0.1, hvp=hvp, fast_rules=fast_rules)
        for _ in range(3):
            optimizer.zero_grad()
            optimizer.backward(lambda: model(inputs).square().mean())
            optimizer.step()
        return flat(model)

    before, exact, extrapolated = settings(), trained("exact"), trained("extrapolate")
    with WithTf32():
        assert torch.equal(trained("exact"), exact) and not torch.equal(trained("extrapolate"), extrapolated)
    assert settings() == before


def test_soaphess_rotates_in_ieee_float32(tf32):
    def trained():
        x = torch.zeros(6, 40)
        optimizer = SOAPHess([x], 0.1, max_side=8, rank=2)
        for step in range(3):
            x.grad = (torch.arange(240.0) ** 2 + step).sin().view_as(x)
            optimizer.step()
        return x

    expected = trained()
    with WithTf32():
        assert torch.equal(trained(), expected)


def test_a_loss_may_set_cudnns_flags_as_ctc_models_do(tf32):
    def loss(model, inputs):
        with backends.cudnn.flags(enabled=False):
            return F.softplus(model(inputs)).mean()

    assert check_hvp(*network(), loss) < 1e-3


def test_tf32_can_be_turned_off_again_after_a_pass():
    backends.fp32_precision = "tf32"
    check_hvp(*network(), lambda model, inputs: model(inputs).square().mean())
    backends.fp32_precision = "none"
    assert PRODUCTS.fp32_precision == "none"


# torch's first state cannot be set again, so each case needs a process of its own.
SETTINGS_COME_BACK = """
import multiprocessing, torch
from torch import backends
from hf_sgdhess import SGDHess

def read():
    kinds = (backends, backends.cudnn, backends.cudnn.conv, backends.cudnn.rnn, backends.cuda.matmul)
    found = [kind.fp32_precision for kind in (*kinds, backends.mkldnn.matmul)]
    older = ("backends.cudnn.allow_tf32", "backends.cuda.matmul.allow_tf32", "torch.get_float32_matmul_precision()")
    for getter in older:
        try:
            found.append(eval(getter))
        except RuntimeError:
            found.append("raises")
    return found

def outcome(before, inside, is_exact):
    exec(before)
    x = torch.ones(2, requires_grad=True)
    def loss():
        exec(inside)
        assert not is_exact or "tf32" not in read()[2:6] and read()[6:] == [False, False, "highest"], (before, read())
        return x.square().sum()
    SGDHess([x], hvp="exact" if is_exact else "extrapolate").backward(loss)
    after = read()
    backends.fp32_precision = "ieee"  # what tf32=False sets
    return after, read()

SGDHess([torch.ones(1, requires_grad=True)])  # its imports, once for all
cases = [(before, "") for before in (
    "", "backends.fp32_precision = 'tf32'", "backends.cudnn.rnn.fp32_precision = 'ieee'",
    "backends.cudnn.allow_tf32 = False", "backends.cuda.matmul.allow_tf32 = True",
    "torch.set_float32_matmul_precision('high')", "torch.set_float32_matmul_precision('medium')",
)] + [("", "with backends.cudnn.flags(enabled=False): pass")]
with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
    for case in cases:
        plain, ours = pool.apply(outcome, (case[0], "", False)), pool.apply(outcome, (*case, True))
        assert ours == plain, (case, plain, ours)
"""


@pytest.mark.slow
def test_every_setting_comes_back_and_the_older_getters_agree_inside_a_pass():
    finish(start(sys.executable, "-c", SETTINGS_COME_BACK))
