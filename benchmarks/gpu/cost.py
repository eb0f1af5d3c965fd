"""Part 2: the time and memory of a step under bf16, in our trainer and in the stock one."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from statistics import mean, median
from typing import Any, NamedTuple

import torch
from torch.autograd import DeviceType
from torch.profiler import ProfilerActivity, profile
from transformers import Trainer, TrainerCallback, TrainerState, TrainingArguments

from benchmarks.gpu import models
from benchmarks.gpu.setting import Setting
from hf_sgdhess import SGDHessTrainer, SGDHessTrainingArguments
from hf_sgdhess.optim.soaphess import EARLY_STEPS

_TIMED = 10  # steps. `soaphess` refreshes its bases in one of ten
# Our first steps cost more: `soaphess` refreshes in each, and a trainer checks a learning rate that is written.
_WARM_UPS = {"soaphess": EARLY_STEPS, "exact": 12, "extrapolate": 12}


class Workload(NamedTuple):
    model: Any
    examples: list[dict[str, torch.Tensor]]  # of one step
    micro_batches: int = 1


def _stock(kind: type, options: dict[str, Any], model: Any, arguments: dict[str, Any], **given: Any) -> Trainer:
    return Trainer(model, TrainingArguments(**arguments), optimizer_cls_and_kwargs=(kind, options), **given)


def _ours(options: dict[str, Any], model: Any, arguments: dict[str, Any], **given: Any) -> Trainer:
    return SGDHessTrainer(model, SGDHessTrainingArguments(**arguments, **options), **given)


_ARMS = {
    "stock adamw": partial(_stock, torch.optim.AdamW, {"lr": 1e-5, "fused": True}),
    "adamw": partial(_ours, {"optim": "adamw_torch_fused", "learning_rate": 1e-5}),  # in float32 on 16-bit weights
    "soaphess": partial(_ours, {"optim": "soaphess", "learning_rate": "auto"}),
    "muon": partial(_ours, {"optim": "muon", "learning_rate": 1e-5}),
    "stock sgd": partial(_stock, torch.optim.SGD, {"lr": 1e-4, "momentum": 0.9}),
    **{
        hvp: partial(_ours, {"optim": "sgdhess", "hvp": hvp, "learning_rate": 1e-4, "check_hvp": False})
        for hvp in ("exact", "extrapolate")
    },
}


class _Clock(TrainerCallback):
    """Times each step and its update. It profiles the last two steps, and makes the last one refresh the bases."""

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self._profiling = ExitStack()
        self._profile: Any = None
        self.step_ms: list[float] = []
        self.update_ms: list[float] = []
        self.profiles: list[dict[str, Any]] = []

    def on_train_begin(self, *_: Any, **__: Any) -> None:
        self._step_start = self._setting.now()

    def on_pre_optimizer_step(self, *_: Any, **__: Any) -> None:
        self._update_start = self._setting.now()

    def on_step_end(self, args: Any, state: TrainerState, *_: Any, optimizer: Any, **__: Any) -> None:
        now = self._setting.now()
        self.step_ms.append(1000 * (now - self._step_start))
        self.update_ms.append(1000 * (now - self._update_start))
        self._step_start = now
        self._profiling.close()
        if self._profile is not None:
            self.profiles.append(_summary(self._profile))
        left = state.max_steps - state.global_step
        if left in (1, 2):
            activity = ProfilerActivity.CUDA if self._setting.device == "cuda" else ProfilerActivity.CPU
            self._profile = self._profiling.enter_context(profile(activities=[activity]))
        if left == 1:
            for group in optimizer.param_groups:
                group["refresh_interval"] = 1


def _summary(profiled: Any) -> dict[str, Any]:
    events = profiled.key_averages()
    kernels = [event for event in events if event.device_type == DeviceType.CUDA]
    slowest = sorted(kernels, key=lambda event: event.self_device_time_total, reverse=True)[:6]
    return {
        "kernels": sum(event.count for event in kernels),
        "busy_ms": round(sum(event.self_device_time_total for event in kernels) / 1000, 1),
        "waits": sum(event.count for event in events if "StreamSynchronize" in event.key),
        "slowest_ms": [[event.key[:70], round(event.self_device_time_total / 1000, 1)] for event in slowest],
    }


def _measured(build: Callable[[Setting], Workload], arm: str, setting: Setting) -> dict[str, Any]:
    model, examples, micro_batches = build(setting)
    warm_up = _WARM_UPS.get(arm, 5)
    timed = slice(1, 3) if setting.tiny else slice(warm_up, warm_up + _TIMED)
    steps = timed.stop + 2
    arguments = setting.arguments(
        max_steps=steps,
        bf16=not setting.tiny,
        per_device_train_batch_size=len(examples) // micro_batches,
        gradient_accumulation_steps=micro_batches,
    )
    clock = _Clock(setting)
    metrics = _ARMS[arm](model, arguments, train_dataset=examples * steps, callbacks=[clock]).train().metrics
    result = {
        "step_ms": round(mean(clock.step_ms[timed]), 1),
        "update_ms": round(median(clock.update_ms[timed]), 1),
        "timed_steps_ms": [round(each, 1) for each in clock.step_ms[timed]],
        "peak_gib": round(torch.cuda.max_memory_allocated() / 2**30, 2) if setting.device == "cuda" else None,
        "skipped_steps": metrics.get("skipped_steps"),
        "profile": clock.profiles[0],
    }
    if arm == "soaphess":
        early = clock.update_ms[timed.start // 2 : timed.start]
        result |= {"update_with_refresh_ms": round(median(early), 1), "refresh_profile": clock.profiles[1]}
    return result


def _texts(setting: Setting, count: int, length: int) -> list[dict[str, torch.Tensor]]:
    return models.texts(2, 8) if setting.tiny else models.texts(count, length)


def _images(setting: Setting, count: int, side: int) -> list[dict[str, torch.Tensor]]:
    return models.images(2, 32) if setting.tiny else models.images(count, side)


def _llama_1b(dtype: torch.dtype, count: int, length: int, setting: Setting) -> Workload:
    return Workload(models.llama(setting, "1B", dtype), _texts(setting, count, length))


def _llama_1b_accumulated(setting: Setting) -> Workload:
    return Workload(models.llama(setting, "1B"), 4 * _texts(setting, 4, 2048), micro_batches=4)


def _llama_8b_lora(setting: Setting) -> Workload:
    from peft import LoraConfig, get_peft_model

    model = get_peft_model(models.llama(setting, "8B", torch.bfloat16), LoraConfig(r=16, target_modules="all-linear"))
    return Workload(model, _texts(setting, 1, 2048))


def _llama_8b_layers(setting: Setting) -> Workload:
    model = models.llama(setting, "8B", torch.bfloat16).requires_grad_(False)
    model.model.layers[-8:].requires_grad_()
    return Workload(model, _texts(setting, 1, 2048))


def _resnet20(setting: Setting) -> Workload:
    return Workload(models.resnet20(setting), _images(setting, 256, 32))


def _transformer(setting: Setting) -> Workload:
    return Workload(models.iwslt_transformer(setting), _texts(setting, 128, 32))


def _bert(setting: Setting) -> Workload:
    return Workload(models.bert(setting), _texts(setting, 32, 128))


def _vit(setting: Setting) -> Workload:
    return Workload(models.vit(setting), _images(setting, 64, 224))


_ADAM = ("stock adamw", "soaphess")
_SGD = ("stock sgd", "exact", "extrapolate")
# The most telling come first, in case the time runs out.
_WORKLOADS: dict[str, tuple[Callable[[Setting], Workload], tuple[str, ...]]] = {
    "Llama-1B, float32, 8192 tokens": (partial(_llama_1b, torch.float32, 4, 2048), (*_ADAM, "adamw", "muon")),
    "Llama-1B, bf16, 8192 tokens": (partial(_llama_1b, torch.bfloat16, 4, 2048), (*_ADAM, "adamw", "muon")),
    "ResNet-20": (_resnet20, (*_SGD, *_ADAM)),
    "IWSLT Transformer": (_transformer, (*_SGD, *_ADAM)),
    "BERT-base": (_bert, _ADAM),
    "Llama-8B, LoRA": (_llama_8b_lora, (*_ADAM, "muon")),
    "Llama-1B, float32, 2048 tokens": (partial(_llama_1b, torch.float32, 1, 2048), (*_SGD, *_ADAM)),
    "ViT-base": (_vit, (*_SGD, *_ADAM)),
    "Llama-8B, 8 layers": (_llama_8b_layers, _ADAM),
    "Llama-1B, float32, 4 × 512 tokens": (partial(_llama_1b, torch.float32, 4, 512), _SGD),
    "Llama-1B, float32, 32768 tokens": (_llama_1b_accumulated, _ADAM),
}
ITEMS = {f"{name}: {arm}": partial(_measured, build, arm) for name, (build, arms) in _WORKLOADS.items() for arm in arms}
