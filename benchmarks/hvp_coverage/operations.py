"""torch's layers and functions, each between two linear maps.

The first map has no bias, so a row of zeros stays zero and a tie stays a tie wherever the weights move. The loss is
then smooth in the weights, and finite differences have a meaning.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, linalg, nn, special
from torch.nn.utils import parametrizations

from benchmarks.hvp_coverage.verdict import Build

SIZE = 4
Operation = Callable[[Tensor], Any]


def _named(module: Any, names: str, call: Callable[[Any, Tensor], Any] = lambda f, x: f(x), note: str = "") -> dict:
    return {name + note: partial(call, getattr(module, name)) for name in names.split()}


def _other(x: Tensor) -> Tensor:
    return x.flip(-1) * 0.7


def _classes(x: Tensor) -> Tensor:
    return torch.arange(SIZE * SIZE).view(SIZE, SIZE) % 3


def _definite(x: Tensor) -> Tensor:
    return x @ x.mT + torch.eye(SIZE)


def _mask(x: Tensor) -> Tensor:
    return x.masked_fill(torch.ones(SIZE, SIZE).triu(1).bool(), -torch.inf)


def _ones(x: Tensor) -> Tensor:
    return x.new_ones(SIZE, SIZE)


FUNCTIONS: dict[str, Operation] = {
    **_named(F, "relu relu6 elu selu celu leaky_relu rrelu gelu silu mish softplus softsign softshrink hardshrink glu"),
    **_named(F, "tanhshrink hardtanh hardsigmoid hardswish logsigmoid dropout alpha_dropout gumbel_softmax"),
    **_named(torch, "tanh sigmoid exp expm1 sin cos atan sinh cosh asinh erf erfc abs square sign sinc round frac"),
    **_named(torch, "sqrt rsqrt log log2 log1p reciprocal lgamma digamma", lambda f, x: f(x.square()), " of a square"),
    **_named(torch, "sqrt log1p", lambda f, x: f(x.relu()), " of relu"),
    **_named(torch, "asin acos atanh erfinv", lambda f, x: f(x.tanh() * 0.9)),
    **_named(special, "entr logit ndtri", lambda f, x: f(x.sigmoid())),
    **_named(special, "ndtr log_ndtr i0 i0e i1 erfcx"),
    **_named(
        torch, "sum mean prod amax amin logsumexp std var std_mean var_mean max min median", lambda f, x: f(x, -1)
    ),
    **_named(torch, "cumsum cumprod logcumsumexp cummax sort softmax log_softmax nansum", lambda f, x: f(x, -1)),
    **_named(torch, "softmax logsumexp logcumsumexp", lambda f, x: f(_mask(x), -1), " with a mask"),
    **_named(torch, "maximum minimum fmax hypot atan2 logaddexp logaddexp2 copysign", lambda f, x: f(x, _other(x))),
    **_named(torch, "logaddexp", lambda f, x: f(_mask(x), _other(x)), " with a mask"),
    **_named(torch, "logaddexp logaddexp2", lambda f, x: f(x - 1e4, _other(x)), " far apart"),
    **_named(torch, "matmul cdist dist", lambda f, x: f(x, _other(x))),
    **_named(F, "cosine_similarity pairwise_distance", lambda f, x: f(x, _other(x))),
    **_named(F, "mse_loss l1_loss smooth_l1_loss huber_loss", lambda f, x: f(x, _other(x))),
    **_named(F, "poisson_nll_loss cross_entropy", lambda f, x: f(x, _other(x).softmax(1))),
    **_named(F, "binary_cross_entropy_with_logits", lambda f, x: f(x, _other(x).sigmoid())),
    **_named(F, "soft_margin_loss multilabel_soft_margin_loss hinge_embedding_loss", lambda f, x: f(x, _ones(x))),
    **_named(F, "binary_cross_entropy", lambda f, x: f(x.sigmoid(), _other(x).sigmoid())),
    **_named(F, "kl_div", lambda f, x: f(x.log_softmax(-1), _other(x).softmax(-1), reduction="batchmean")),
    **_named(F, "kl_div", lambda f, x: f(x.log_softmax(-1), _mask(x).softmax(-1), reduction="sum"), " with a mask"),
    **_named(F, "cross_entropy nll_loss", lambda f, x: f(x, _classes(x), x.new_tensor([1, 2, 3, 4])), " by class"),
    **_named(F, "multi_margin_loss", lambda f, x: f(x[0], _classes(x)[0])),
    **_named(F, "triplet_margin_loss", lambda f, x: f(x, _other(x), -x)),
    **_named(F, "cosine_embedding_loss", lambda f, x: f(x[0], _other(x)[0], _ones(x)[0])),
    **_named(F, "gaussian_nll_loss", lambda f, x: f(x, _other(x), x.exp())),
    **_named(F, "ctc_loss", lambda f, x: f(x.log_softmax(-1), _classes(x)[:, :1] + 1, [SIZE] * SIZE, [1] * SIZE)),
    **_named(
        F, "max_pool1d avg_pool1d max_pool2d avg_pool2d adaptive_max_pool2d adaptive_avg_pool2d", lambda f, x: f(x, 2)
    ),
    **_named(F, "lp_pool1d lp_pool2d", lambda f, x: f(x, 2, 2)),
    **_named(F, "local_response_norm group_norm pixel_shuffle unfold", lambda f, x: f(x[None], 2)),
    **_named(F, "layer_norm rms_norm", lambda f, x: f(x, [SIZE], eps=1e-2)),
    **_named(F, "layer_norm", lambda f, x: f(x, [SIZE], bias=x[1, 1], eps=1e-2), " with only a bias"),
    **_named(F, "instance_norm", lambda f, x: f(x, bias=x[1, 1], eps=1e-2), " with only a bias"),
    **_named(F, "batch_norm", lambda f, x: f(x, None, None, bias=x[1, 1], training=True), " with only a bias"),
    **_named(F, "scaled_dot_product_attention", lambda f, x: f(x[None], x[None], x[None], _classes(x) > 0)),
    **_named(F, "grid_sample", lambda f, x: f(x[None], x[None, ..., :2].tanh(), align_corners=True)),
    **_named(linalg, "inv det slogdet cholesky eigvalsh svdvals qr matrix_exp pinv", lambda f, x: f(_definite(x))),
    **_named(linalg, "matrix_norm"),
    **_named(linalg, "solve", lambda f, x: f(_definite(x), x)),
    **{f"norm {p}": partial(torch.norm, p=p, dim=-1) for p in (0.5, 1, 1.5, 2, 3, torch.inf)},
    **{f"normalize {p}": partial(F.normalize, p=p, dim=-1, eps=1e-3) for p in (1, 2)},
    **{f"power {p}": partial(lambda x, p: x.abs() ** p, p=p) for p in (1, 1.5, 2, 2.5)},
    **{
        f"interpolate {m}": partial(lambda x, m: F.interpolate(x[None], 6, mode=m), m=m)
        for m in ("bilinear", "bicubic")
    },
    **{f"pad {mode}": partial(F.pad, pad=(1, 1), mode=mode) for mode in ("reflect", "replicate", "circular")},
    **{
        f"scatter_reduce {how}": partial(
            lambda x, how: x.scatter_reduce(-1, _classes(x).expand_as(x), _other(x), how), how=how
        )
        for how in ("sum", "prod", "amax")
    },
    "clamp": lambda x: x.clamp(0, 1),
    "topk": lambda x: x.topk(3),
    "quantile": lambda x: x.quantile(0.3, -1),
    "renorm": lambda x: x.renorm(2, 0, 1),
    "tensor power": lambda x: x.square() ** (1.2 + _other(x).sigmoid()),
    "xlogy": lambda x: torch.xlogy(x.square(), _other(x).exp()),
    "cdist of many": lambda x: torch.cdist(x.repeat(1, 8, 1), _other(x).repeat(1, 8, 1)),
    "pdist": lambda x: F.pdist(x[0]),
    "spectrum": lambda x: torch.fft.rfft(x).abs(),
    "phase": lambda x: torch.complex(x, _other(x)).angle(),
    "embedding": lambda x: F.embedding(_classes(x), x[0]),
    "embedding_bag": lambda x: F.embedding_bag(_classes(x), x[0]),
}

LAYERS: dict[str, Callable[[], nn.Module]] = {
    **{kind.__name__: partial(kind, SIZE) for kind in (nn.BatchNorm1d, nn.PReLU)},
    **{kind.__name__: partial(kind, SIZE, eps=1e-2) for kind in (nn.LayerNorm, nn.RMSNorm)},
    **{kind.__name__: partial(kind, SIZE, SIZE) for kind in (nn.LSTM, nn.GRU, nn.RNN)},
    **{
        kind.__name__: partial(kind, SIZE, SIZE, 3, padding=1, groups=2)
        for kind in (nn.Conv1d, nn.Conv2d, nn.ConvTranspose1d, nn.ConvTranspose2d)
    },
    "GroupNorm": partial(nn.GroupNorm, 2, SIZE),
    "InstanceNorm1d": partial(nn.InstanceNorm1d, SIZE, eps=1e-2, affine=True),
    "TransformerEncoderLayer": partial(nn.TransformerEncoderLayer, SIZE, 2, 8),
    "CrossMapLRN2d": lambda: nn.Sequential(nn.Unflatten(0, (1, SIZE)), nn.CrossMapLRN2d(3, alpha=1.0)),
    "weight_norm": lambda: parametrizations.weight_norm(nn.Linear(SIZE, SIZE)),
    "weight_norm of the last axis": lambda: parametrizations.weight_norm(nn.Conv1d(SIZE, SIZE, 3), dim=2),
    "orthogonal": lambda: parametrizations.orthogonal(nn.Linear(SIZE, SIZE)),
}


class Sandwich(nn.Module):
    def __init__(self, operation: Operation, ties: bool) -> None:
        super().__init__()
        self.first, self.operation = nn.Linear(SIZE, SIZE // (1 + ties), bias=False), operation
        self.gain, self.ties = nn.Parameter(torch.tensor(0.7)), ties

    def forward(self, inputs: Tensor) -> dict[str, Tensor]:
        y = self.operation(self.first(inputs).repeat_interleave(1 + self.ties, -1))
        y = (y[0] if isinstance(y, tuple) else y).flatten()
        return {"loss": (torch.arange(len(y)).cos() * (self.gain * y + 0.3).tanh()).sum()}


def _build(make: Callable[[], Operation], point: str) -> tuple[nn.Module, dict[str, Any]]:
    inputs = torch.randn(SIZE, SIZE, SIZE, dtype=torch.float64)
    if point == "at zero":
        inputs[:, 2] = 0
    if point == "at ties":
        inputs[:, 1] = inputs[:, 0]
    return Sandwich(make(), point == "at ties").double(), {"inputs": inputs}


def problems() -> Iterator[tuple[str, Build]]:
    makers = {name: partial(lambda function: function, function) for name, function in FUNCTIONS.items()} | LAYERS
    for name, make in makers.items():
        for point in ("anywhere", "at zero", "at ties"):
            yield f"{name}, {point}", partial(_build, make, point)
