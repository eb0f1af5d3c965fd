"""Part 2: the time and memory of a step, through the trainer and under bf16."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from statistics import mean
from typing import Any

import torch
from torch.profiler import profile
from transformers import TrainerCallback, TrainerState

from benchmarks.gpu import models
from benchmarks.gpu.setting import Setting
from hf_sgdhess import SGDHessTrainer, SGDHessTrainingArguments

# The model, one step's examples, and the number of micro-batches.
Workload = tuple[Any, list[dict[str, torch.Tensor]], int]

_ADAM_ARMS = {
    "adamw": {"optim": "adamw_torch_fused", "learning_rate": 1e-5},
    "soaphess": {"optim": "soaphess", "learning_rate": "auto"},
    "muon": {"optim": "muon", "learning_rate": 1e-5},
}
_SGD_ARMS = {
    "sgd": {"optim": "sgd", "momentum": 0.9, "learning_rate": 1e-4},
    **{
        hvp: {"optim": "sgdhess", "hvp": hvp, "learning_rate": 1e-4, "check_hvp": False}
        for hvp in ("exact", "extrapolate")
    },
}


class _Clock(TrainerCallback):
    """Times the passes and the update of each step, and profiles the update of the last two."""

    def __init__(self, setting: Setting) -> None:
        self._now, self._profiling = setting.now, ExitStack()
        self.times: dict[int, tuple[float, float]] = {}
        self.profiles: list[dict[str, Any]] = []

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        self._start = self._now()

    def on_pre_optimizer_step(self, args: Any, state: TrainerState, *_: Any, **__: Any) -> None:
        self._middle = self._now()
        self._profile = self._profiling.enter_context(profile()) if state.global_step + 2 >= state.max_steps else None

    def on_optimizer_step(self, args: Any, state: TrainerState, *_: Any, **__: Any) -> None:
        self.times[state.global_step + 1] = self._middle - self._start, self._now() - self._middle
        self._profiling.close()
        if self._profile is not None:
            events = self._profile.key_averages()
            slowest = sorted(events, key=lambda event: (event.self_device_time_total, event.self_cpu_time_total))[-8:]
            self.profiles.append(
                {
                    "launches": sum(event.count for event in events if "LaunchKernel" in event.key),
                    "synchronisations": sum(event.count for event in events if "StreamSynchronize" in event.key),
                    "slowest_ms": {event.key[:60]: round(event.self_device_time_total / 1000, 2) for event in slowest},
                }
            )


def _measured(build: Callable[[Setting], Workload], arm: dict[str, Any], setting: Setting) -> dict[str, Any]:
    """Steps 21 to 40 are timed, and 30 and 40 of them refresh the bases. So does the last, 50."""
    model, examples, parts = build(setting)
    steps, timed = (4, range(1, 3)) if setting.tiny else (50, range(21, 41))
    batch = {"per_device_train_batch_size": len(examples) // parts, "gradient_accumulation_steps": parts}
    args = SGDHessTrainingArguments(**setting.arguments(max_steps=steps, bf16=not setting.tiny, **batch, **arm))
    metrics = SGDHessTrainer(model, args, train_dataset=examples * steps, callbacks=[clock := _Clock(setting)]).train()

    def milliseconds(part: int, chosen: Any) -> float:
        return round(1000 * mean([clock.times[step][part] for step in chosen] or [0]), 2)

    return {
        "step_ms": milliseconds(0, timed) + milliseconds(1, timed),
        "passes_ms": milliseconds(0, timed),
        "update_ms": milliseconds(1, [step for step in timed if step % 10]),
        "update_with_refresh_ms": milliseconds(1, [step for step in timed if not step % 10]),
        "peak_gib": round(torch.cuda.max_memory_allocated() / 2**30, 2) if setting.device == "cuda" else None,
        "skipped_steps": metrics.metrics["skipped_steps"],
        **dict(zip(("ordinary_profile", "refresh_profile"), clock.profiles, strict=True)),
    }


def _llama(
    size: str, dtype: torch.dtype, tokens: int, setting: Setting, length: int = 2048, part: str = ""
) -> Workload:
    model = models.llama(setting, size, dtype)
    if part == "LoRA":
        from peft import LoraConfig, get_peft_model

        model = get_peft_model(model, LoraConfig(r=16, target_modules="all-linear"))
    elif part:
        model.requires_grad_(False).model.layers[-8:].requires_grad_()
    parts = max(1, tokens // 8192)
    return model, models.texts(parts, 8) if setting.tiny else models.texts(tokens // length, length), parts


def _resnet(setting: Setting) -> Workload:
    return models.resnet20(setting), models.images(2, 8) if setting.tiny else models.images(128, 32), 1


def _transformer(setting: Setting) -> Workload:
    return models.iwslt_transformer(setting), models.texts(2, 8) if setting.tiny else models.texts(128, 32), 1


def _llama_1b(tokens: int) -> dict[str, Any]:
    dtypes = {"float32": torch.float32, "bf16": torch.bfloat16}
    return {
        f"Llama-1B, {name}, {tokens} tokens": partial(_llama, "1B", dtype, tokens) for name, dtype in dtypes.items()
    }


# The most telling come first, in case the time runs out.
_WORKLOADS: list[tuple[dict[str, Any], dict[str, Any]]] = [
    (_llama_1b(8192), _ADAM_ARMS),
    ({"ResNet-20": _resnet, "IWSLT Transformer": _transformer}, _SGD_ARMS),
    (
        {f"Llama-8B, {part}": partial(_llama, "8B", torch.bfloat16, 2048, part=part) for part in ("LoRA", "8 layers")},
        _ADAM_ARMS,
    ),
    (_llama_1b(2048), _ADAM_ARMS),
    ({f"Llama-1B, length {n}": partial(_llama, "1B", torch.float32, 2048, length=n) for n in (512, 2048)}, _SGD_ARMS),
    (_llama_1b(32768), _ADAM_ARMS),
]
ITEMS = {
    f"{name}: {label}": partial(_measured, build, arm)
    for workloads, arms in _WORKLOADS
    for name, build in workloads.items()
    for label, arm in arms.items()
}
