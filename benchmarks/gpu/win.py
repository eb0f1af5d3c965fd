"""Part 3: a Llama of 124M weights learns the bytes of the Python sources that are installed, for a fixed time."""

import random
from functools import partial
from itertools import accumulate, takewhile
from pathlib import Path
from typing import Any

import sympy
import torch
import transformers
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR

from benchmarks.gpu.models import llama
from benchmarks.gpu.setting import Setting
from hf_sgdhess import AutoLearningRate, SOAPHess
from hf_sgdhess.optim.muon import Muon

SECONDS, EVALUATIONS = 45, 5
_RATES = {"adamw": (3e-4, 1e-3, 3e-3), "muon": (1e-3, 3e-3, 1e-2), "soaphess": (5e-4, 1.5e-3, 5e-3)}


def _corpus(size: int, length: int) -> tuple[Tensor, Tensor]:
    """Return blocks for training and for validation, from different files."""
    paths = sorted(
        path for package in (torch, transformers, sympy) for path in Path(str(package.__file__)).parent.rglob("*.py")
    )
    random.Random(0).shuffle(paths)
    count = len(list(takewhile(lambda total: total < size, accumulate(path.stat().st_size for path in paths)))) + 1
    texts = (bytearray(b"".join(path.read_bytes() for path in part)) for part in (paths[200:][:count], paths[:200]))
    train, validation = (torch.frombuffer(text, dtype=torch.uint8).unfold(0, length, length) for text in texts)
    return train[torch.randperm(len(train))], validation[torch.randperm(len(validation))]


def _optimizer(name: str, model: Any, rate: float) -> torch.optim.Optimizer:
    if name == "muon":
        return Muon(
            model.parameters(), rate, embeddings_and_heads=[model.lm_head.weight, model.model.embed_tokens.weight]
        )
    if name == "adamw":
        return torch.optim.AdamW(model.parameters(), rate, (0.9, 0.95), weight_decay=0, fused=True)
    return SOAPHess(model.parameters(), rate)


def _trained(name: str, rate: float | None, setting: Setting) -> dict[str, Any]:
    """The schedule follows the clock: a tenth of warm-up, then a linear decay. Evaluations do not count."""
    size, rows, length, budget = (10_000, 2, 16, 0.1) if setting.tiny else (100_000_000, 32, 1024, SECONDS)
    (train, validation), model = _corpus(size, length), llama(setting, "124M")
    batches = train.to(setting.device).split(rows)

    def loss_of(blocks: Tensor) -> Tensor:
        with torch.autocast(setting.device, torch.bfloat16, enabled=not setting.tiny):
            return model(ids := blocks.to(setting.device).long(), labels=ids).loss

    for _ in range(3):  # the last shows how many steps will fit
        start = setting.now()
        loss_of(batches[0]).backward()
    steps, spent, curve = max(1, round(budget / (setting.now() - start))), 0.0, list[dict[str, float]]()
    optimizer, step = _optimizer(name, model, rate or 1.0), 0

    def shape(coming: int) -> float:
        """`AutoLearningRate` reads the schedule ahead, for which the expected time of the coming steps counts too."""
        share = spent / budget + (coming - step) / steps
        return max(0, min(10 * share, (1 - share) / 0.9))

    schedule = LambdaLR(optimizer, shape)
    auto = AutoLearningRate(optimizer, steps, scheduler=schedule) if rate is None else None
    while spent < budget:
        start, step = setting.now(), step + 1
        optimizer.zero_grad()
        loss_of(batches[step % len(batches)]).backward()
        norm = torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        with torch.no_grad() if auto is None else auto.stepping(clipped_by=norm):
            optimizer.step()
        spent += setting.now() - start
        schedule.step()
        if spent >= budget * (len(curve) + 1) / EVALUATIONS:
            with torch.no_grad():
                mean = torch.stack([loss_of(blocks) for blocks in validation[: 8 * rows].split(rows)]).mean()
            curve.append({"step": step, "seconds": round(spent, 2), "loss": round(float(mean), 4)})
    chosen = {} if auto is None else auto.chosen
    return {"eval_loss": curve[-1]["loss"], "epochs": round(step / len(batches), 2), "curve": curve, **chosen}


ITEMS = {
    "soaphess, auto": partial(_trained, "soaphess", None),
    **{
        f"{name}, {rates[index]:g}": partial(_trained, name, rates[index])
        for index in (1, 0, 2)
        for name, rates in _RATES.items()
    },
}
