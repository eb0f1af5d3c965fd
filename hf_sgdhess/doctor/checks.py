"""Each check measures a relative gap, and has a limit for it."""

import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from accelerate import PartialState
from torch import Tensor

from hf_sgdhess.curvature.checks.self_check import check_hvp
from hf_sgdhess.doctor.reference_run import STEPS, ReferenceRun, batch_on, pairs, translator
from hf_sgdhess.tasks.image.resnet import CifarResNetConfig, CifarResNetForImageClassification

METHODS = (("sgdhess", "exact"), ("sgdhess", "extrapolate"), ("soaphess", "lookahead"))


class Check(NamedTuple):
    name: str
    subject: str
    limit: float
    gap: Callable[[], float]
    obstacle: str | None = None  # why it cannot be run here


def checks_of(run: ReferenceRun) -> Iterator[Check]:
    device = run.device
    yield Check("product against finite differences", "Transformer", 1e-3, partial(_transformer_product, device))
    yield Check("product against finite differences", "ResNet", 1e-3, partial(_resnet_product, device))
    is_sharded = os.environ.get("ACCELERATE_USE_FSDP", "").lower() == "true"
    spans_machines = int(os.environ.get("LOCAL_WORLD_SIZE", run.ranks)) < run.ranks
    has_no_bf16 = device.type == "cuda" and not torch.cuda.is_bf16_supported(including_emulation=False)
    precise = run if device.type == "mps" else replace(run, dtype=torch.float64)
    for optim, hvp in METHODS:
        subject, refused = f"{optim}, {hvp}", "refused under FSDP" if is_sharded and hvp == "exact" else None
        limit, gap = 1e-6 if precise.dtype == torch.float64 else 1e-2, partial(_split, precise, optim, hvp)
        yield Check("accumulation and ranks against one batch", subject, limit, gap, refused)
        for precision, lacking in (("bf16", has_no_bf16), ("fp16", device.type == "cpu")):
            limit = 0.6 if optim == "soaphess" else 0.1  # rounding also turns its bases, where covariances are small
            gap, obstacle = partial(_rounded, run, optim, hvp, precision), "not on this device" if lacking else None
            yield Check(f"{precision} against fp32, in corrections", subject, limit, gap, refused or obstacle)
        obstacle = "needs a shared folder" if is_sharded and spans_machines else None
        # A GPU's kernels may add in any order.
        limit, gap = 0.0 if device.type == "cpu" else 1e-4, partial(_resumed, run, optim, hvp, spans_machines)
        yield Check("resuming against not stopping", subject, limit, gap, refused or obstacle)


def _transformer_product(device: torch.device) -> float:
    return check_hvp(translator(dropout=0.1).to(device), batch_on(device, pairs(4)))


def _resnet_product(device: torch.device) -> float:
    torch.manual_seed(0)
    model = CifarResNetForImageClassification(CifarResNetConfig(depth=8, width=4)).to(device)
    batch = {"pixel_values": torch.randn(4, 3, 8, 8, device=device), "labels": torch.arange(4, device=device) % 2}
    return check_hvp(model, batch)


def _split(run: ReferenceRun, optim: str, hvp: str) -> float:
    return _gap(run.trained(optim, hvp), run.in_one_batch(optim, hvp))


def _rounded(run: ReferenceRun, optim: str, hvp: str, precision: str) -> float:
    """Return the effect of rounding, in units of the correction's effect: 1 is as bad as having no correction."""
    full = run.in_one_batch(optim, hvp)
    rounded = run.trained(optim, hvp, bf16=precision == "bf16", fp16=precision == "fp16")
    return _gap(rounded, full) / _gap(run.in_one_batch(optim, hvp, 0), full)


def _resumed(run: ReferenceRun, optim: str, hvp: str, spans_machines: bool) -> float:
    whole = run.trained(optim, hvp, 0.1, save_strategy="steps", save_steps=STEPS // 2, save_on_each_node=spans_machines)
    PartialState().wait_for_everyone()
    return _gap(run.trained(optim, hvp, 0.1, str(run.folder / f"checkpoint-{STEPS // 2}")), whole)


def _gap(actual: Tensor, expected: Tensor) -> float:
    return float((actual - expected).norm() / expected.norm())
