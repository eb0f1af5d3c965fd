"""Step times. Arms take turns, so that a change in the machine's speed reaches all of them."""

import random
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from unittest.mock import patch

import torch
from torch.profiler import profile

from benchmarks.speed.arms import Step
from benchmarks.speed.models import DEVICE, Setting
from benchmarks.speed.report import milliseconds, ratio, table
from hf_sgdhess.curvature.rules import RULES

# The first step builds the kernels and the optimizer's state.
WARM_UP = 1

# These would take most of the run, so they skip the second half of the rounds.
SLOW_ARMS = ("plain", "adahessian")

# A kernel belongs to the first family with a word in its name.
FAMILIES = {
    "attention kernel": ("scaled_dot_product",),
    "products": ("mm", "conv"),
    "normalisation": ("_norm",),
    "copies": ("copy", "fill", "zero", "cat"),
    "other kernels": ("aten::",),
    "Python, autograd": ("",),
}


def now() -> float:
    if DEVICE.type == "cuda":
        torch.cuda.synchronize()
    return time.perf_counter()


def interleave(
    steps: Mapping[str, Callable[[], object]], rounds: int, warm_up: int = WARM_UP
) -> dict[str, list[float]]:
    times: dict[str, list[float]] = {name: [] for name in steps}
    shuffler = random.Random(0)
    for turn in range(warm_up + rounds):
        names = [name for name in steps if name not in SLOW_ARMS or turn < warm_up + max(2, rounds // 2)]
        for name in shuffler.sample(names, len(names)):
            start = now()
            steps[name]()
            times[name].append(now() - start)
    return {name: values[warm_up:] for name, values in times.items()}


def step_times(settings: Sequence[Setting], arms: Sequence[str], rounds: int, micro_batches: int) -> None:
    compare = "plain" in arms and "exact" in arms

    def row(setting: Setting) -> list[str]:
        times = interleave({arm: Step(setting, arm, micro_batches) for arm in ("sgd", *arms)}, rounds)
        cells = [ratio(times[arm], times["sgd"]) for arm in arms]
        cells += [ratio(times["plain"], times["exact"])] if compare else []
        return [setting.model, setting.precision, milliseconds(times["sgd"]), *cells]

    header = ["model", "precision", "sgd, ms", *arms] + ["plain / exact"] * compare
    table("Step time, in SGD steps", header, map(row, settings))


def _family(func: Callable[..., object]) -> str:
    return "conv" if func.__name__.startswith("conv") else func.__name__.rstrip("_")


def rule_gains(settings: Sequence[Setting], rounds: int) -> None:
    def without(family: str, step: Step) -> None:
        with patch.dict(RULES, {f: rule for f, rule in RULES.items() if _family(f) != family}, clear=True):
            step()

    def rows() -> Iterator[list[str]]:
        for setting in settings:
            step = Step(setting, "exact")
            used = _families_used(step)
            times = interleave({family: partial(without, family, step) for family in ("", *used)}, rounds)
            for family in used:
                yield [setting.model, setting.precision, family, ratio(times[family], times[""])]

    table("Exact step without one rule, in exact steps", ["model", "precision", "rule", "time"], rows())


def _families_used(step: Step) -> list[str]:
    used = set()

    def spy(func: Callable[..., object], rule: Callable[..., object], *args: object, **kwargs: object) -> object:
        used.add(_family(func))
        return rule(*args, **kwargs)

    with patch.dict(RULES, {func: partial(spy, func, rule) for func, rule in RULES.items()}):
        step()
    return sorted(used)


def _time_by_family(step: Step, rounds: int) -> dict[str, float]:
    for _ in range(WARM_UP):
        step()
    with profile() as recorded:
        for _ in range(rounds):
            step()
    totals: dict[str, float] = defaultdict(float)
    for event in recorded.key_averages():
        if DEVICE.type == "cpu" or event.key.startswith("aten::"):
            name = event.key if event.key.startswith("aten::") else ""
            family = next(family for family, words in FAMILIES.items() if any(word in name for word in words))
            spent = event.self_cpu_time_total if DEVICE.type == "cpu" else event.self_device_time_total
            totals[family] += spent / 1000 / rounds
    return totals


def profiles(settings: Sequence[Setting], rounds: int) -> None:
    def row(setting: Setting) -> list[str]:
        sgd, exact = (_time_by_family(Step(setting, arm), rounds) for arm in ("sgd", "exact"))
        return [setting.model, setting.precision, *(f"{sgd[name]:.0f} → {exact[name]:.0f}" for name in FAMILIES)]

    table("Profile, ms a step, SGD → exact", ["model", "precision", *FAMILIES], map(row, settings))
