"""What SOAPHess costs beside fused AdamW: time, state and dispatched operations."""

import statistics
from collections.abc import Sequence

import torch
from torch import nn

from benchmarks.speed.arms import NAMED, Step
from benchmarks.speed.models import Setting
from benchmarks.speed.operations import Dispatches
from benchmarks.speed.report import table
from benchmarks.speed.timing import WARM_UP, interleave
from benchmarks.speed.trainers import times_in_trainer
from hf_sgdhess.optim.auto.chooser import KEY, AutoLearningRate
from hf_sgdhess.optim.base import parameters_of
from hf_sgdhess.optim.soaphess import EARLY_STEPS

STEPS = 2 * EARLY_STEPS
MODELS = ["distilbert-256", "distilbert-512", "marian-2048"]
OTHER_SHAPES = ["vit-small", "resnet50", "whisper-tiny", "experts"]
# The width, the MLP's width, the width of the keys and values, the layers and the vocabulary.
_LLAMAS = {
    "llama-100m": (768, 2048, 768, 13, 8000),
    "Llama-3.2-1B": (2048, 8192, 512, 16, 128256),
    "Llama-3.1-8B": (4096, 14336, 1024, 32, 128256),
}
_HEADER = ["model", "precision", "adamw, ms", f"steps 1 to {EARLY_STEPS}", f"steps {EARLY_STEPS + 1} to {STEPS}"]
_LORA_RANK = 16
_HOST_READS = ("_local_scalar_dense", "nonzero", "equal")


def costs(settings: Sequence[Setting]) -> None:
    """From the first step on, so the early refreshes and the allocation of the state count."""

    def row(setting: Setting) -> list[str]:
        times = interleave({arm: Step(setting, arm) for arm in ("adamw_fused", "soaphess")}, STEPS, warm_up=0)
        return _row(setting, times["soaphess"], times["adamw_fused"])

    table("Mean step time of soaphess, in steps of fused AdamW", _HEADER, map(row, settings))


def costs_in_trainer(settings: Sequence[Setting]) -> None:
    """From the second step on. AdamW stays in the bare loop, so the trainer's own work counts against soaphess."""
    rows = (_row(each, *times_in_trainer(each, "soaphess", STEPS - WARM_UP, "adamw_fused")) for each in settings)
    table("Mean step time of soaphess in a trainer, in steps of fused AdamW in the bare loop", _HEADER, rows)


def _row(setting: Setting, ours: list[float], adamw: list[float]) -> list[str]:
    later = STEPS - EARLY_STEPS
    ratios = [f"{sum(ours[part]) / sum(adamw[part]):.2f}" for part in (slice(-later), slice(-later, None))]
    return [setting.model, setting.precision, f"{1000 * statistics.mean(adamw):.0f}", *ratios]


def choosing(settings: Sequence[Setting]) -> None:
    """What `AutoLearningRate` adds to a step of SOAPHess."""

    def row(setting: Setting) -> list[str]:
        auto = AutoLearningRate((step := Step(setting, "soaphess")).optimizer, STEPS)

        def choose() -> None:
            with auto.stepping():
                pass

        step()
        steps, choices = map(statistics.median, interleave({"step": step, "auto": choose}, rounds=3).values())
        share = step.optimizer.param_groups[0][KEY]["points"].numel() / sum(
            map(torch.numel, parameters_of(step.optimizer))
        )
        return [setting.model, f"{1000 * choices:.0f}", f"{choices / steps:.1%}", f"{share:.3f}"]

    table('The cost of "auto"', ["model", "ms", "share of a step", "state, values a weight"], map(row, settings))


def large_models() -> None:
    """On the shapes of Llama's weights, without storage. The operations are those that a GPU would be sent."""

    def row(name: str, lora: bool, dtype: torch.dtype) -> list[str]:
        params = [nn.Parameter(torch.empty(shape, dtype=dtype, device="meta")) for shape in _shapes(name, lora)]
        optimizer = NAMED["soaphess"](params, weight_decay=0.1)  # type: ignore[call-arg]
        for param in params:
            param.grad = torch.empty_like(param)
        optimizer.step()
        state = [value for entry in optimizer.state.values() for value in entry.values() if torch.is_tensor(value)]
        copies = sum(value.numel() for value in state) / sum(param.numel() for param in params)
        *others, refresh = steps = [_dispatched(optimizer, count) for count in range(STEPS + 1, STEPS + 11)]
        reads = sum(count for name, count in others[0].names.items() if name.startswith(_HOST_READS))
        traffic = [step.bytes / sum(param.numel() for param in params) for step in steps]
        counts = [
            others[0].names.total(),
            refresh.names.total(),
            round(traffic[0]),
            round(statistics.mean(traffic)),
            reads,
        ]
        return [
            name,
            f"{'LoRA' if lora else 'all'}, {str(dtype).removeprefix('torch.')}",
            f"{copies:.2f}",
            *map(str, counts),
        ]

    cases = [(name, False, torch.float32) for name in _LLAMAS] + [("Llama-3.2-1B", False, torch.bfloat16)]
    cases += [("Llama-3.1-8B", True, dtype) for dtype in (torch.float32, torch.bfloat16)]
    header = ["model", "trained weights", "state, values a weight", "operations", "with a refresh"]
    header += ["bytes a weight", "mean of ten steps", "host reads"]
    table("State of soaphess, and what its step() dispatches", header, (row(*case) for case in cases))


def _shapes(name: str, lora: bool) -> Sequence[tuple[int, ...]]:
    width, inner, keys, layers, vocabulary = _LLAMAS[name]
    matrices = [(width, width), (keys, width), (inner, width)] * 2 + [(width, inner)]
    if lora:
        return [shape for rows, columns in matrices for shape in ((_LORA_RANK, columns), (rows, _LORA_RANK))] * layers
    embeddings = [(vocabulary, width)] * (1 if name == "Llama-3.2-1B" else 2)  # the others have a head of their own
    return [*embeddings, *[*matrices, (width,), (width,)] * layers]


def _dispatched(optimizer: torch.optim.Optimizer, count: int) -> Dispatches:
    """In the step with that number."""
    for state in optimizer.state.values():
        state["step"] = count - 1
    with Dispatches() as dispatches:
        optimizer.step()
    return dispatches
