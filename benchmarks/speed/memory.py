"""Peak bytes held by PyTorch's allocator, from building the model to the last step, in a process of its own."""

import multiprocessing
import sys
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch.profiler import ProfilerActivity, profile, record_function

from benchmarks.speed.arms import Step
from benchmarks.speed.models import DEVICE, Setting
from benchmarks.speed.report import mebibytes, milliseconds, ratio, table
from benchmarks.speed.stack import trainer_of_a_stack
from benchmarks.speed.timing import interleave
from hf_sgdhess.optim.matrix_layout import without_soaphess_summary
from hf_sgdhess.trainer.registry import OPTIMIZERS


class Peak(NamedTuple):
    """Bytes. The first step differs from the rest: it has no Hessian term, and checks the graph."""

    overall: int
    after_first_step: int
    state: int


def _peaks(start: Callable[[], Any], resume: Callable[[Any], object]) -> tuple[int, int, Any]:
    """Over both calls, and over the second alone; and what the first returned."""
    if DEVICE.type == "cuda":
        started = start()
        first = torch.cuda.max_memory_allocated()
        torch.cuda.reset_peak_memory_stats()
        resume(started)
        return max(first, torch.cuda.max_memory_allocated()), torch.cuda.max_memory_allocated(), started
    # The CPU allocator keeps no peak, but reports each allocation and release to the profiler.
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as recorded:
        started = start()
        with record_function("resume"):
            resume(started)
    events = recorded.profiler.kineto_results.events()
    resumed = next(event.start_ns() for event in events if event.name() == "resume")
    changes = sorted((event.start_ns(), event.nbytes()) for event in events if event.name() == "[memory]")
    totals = list(accumulate(nbytes for _, nbytes in changes))
    return max(totals), max(totals[bisect_left(changes, (resumed,)) :]), started


def _measure(setting: Setting, arm: str, micro_batches: int, steps: int) -> Peak:
    def start() -> Step:
        step = Step(setting, arm, micro_batches)
        step()
        return step

    with without_soaphess_summary():
        overall, later, step = _peaks(start, lambda step: [step() for _ in range(steps - 1)])
    return Peak(overall, later, _state_bytes(step))


def _copies(options: dict[str, Any]) -> float:
    overall, _, trainer = _peaks(partial(trainer_of_a_stack, **options), lambda trainer: trainer.train())
    return overall / sum(param.nbytes for param in trainer.model.parameters())


def trainer_copies() -> None:
    runs: dict[str, dict[str, Any]] = {
        "sgd": {"optim": "sgd"},
        "exact": {},
        "exact, every step logged": {"logging_steps": 1},
        "exact, fp16": {"fp16": True},
        "exact, fp16, every step logged": {"fp16": True, "logging_steps": 1},
    }
    rows = ([name, f"{_in_own_process(_copies, options):.1f}"] for name, options in runs.items())
    table("Peak of a Trainer run on a model that is nearly all weights, in copies of them", ["run", "copies"], rows)


def _in_own_process(function: Callable[..., Any], *args: Any) -> Any:
    # A fork server pays for the imports once. CUDA does not survive a fork.
    forkable = DEVICE.type == "cpu" and sys.platform == "linux"
    # The server may not have this folder on its path, so name the slow imports themselves.
    models = [f"transformers.models.{name}.modeling_{name}" for name in ("resnet", "marian", "llama", "vit")]
    multiprocessing.set_forkserver_preload([*models, "torch._dynamo", "torch._inductor.config", "transformers.trainer"])
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver" if forkable else "spawn")) as pool:
        return pool.submit(function, *args).result()


def peak(setting: Setting, arm: str, micro_batches: int = 1, steps: int = 2) -> Peak:
    return _in_own_process(_measure, setting, arm, micro_batches, steps)


def _weight_bytes(setting: Setting) -> int:
    return sum(p.nbytes for p in setting.build()[0].parameters() if p.requires_grad)


def _multiple(measured: Peak, baseline: int) -> str:
    overall, later = (f"{size / baseline:.2f}" for size in measured[:2])
    return overall if overall == later else f"{overall}, then {later}"


def peaks(settings: Sequence[Setting], arms: Sequence[str]) -> None:
    def row(setting: Setting) -> list[str]:
        sgd = peak(setting, "sgd").overall
        cells = [f"{_weight_bytes(setting) / sgd:.2f}", *(_multiple(peak(setting, arm), sgd) for arm in arms)]
        return [setting.model, setting.precision, mebibytes(sgd), *cells]

    header = ["model", "precision", "sgd, MiB", "one copy of the weights", *arms]
    table("Peak memory, in SGD peaks", header, map(row, settings))


def flatness(settings: Sequence[Setting]) -> None:
    runs = [(1, 2), (1, 6), (2, 2), (4, 2)]
    header = ["model", "precision", *(f"{steps} steps of {micro}" for micro, steps in runs)]
    rows = (
        [s.model, s.precision, *(mebibytes(peak(s, "exact", *run).after_first_step) for run in runs)] for s in settings
    )
    table("Peak MiB of exact after the first step, by steps and micro-batches", header, rows)


def long_sequences(lengths: Sequence[int], arms: Sequence[str]) -> None:
    def row(length: int) -> list[str]:
        setting = Setting("llama", tokens=length)
        sgd = peak(setting, "sgd").overall
        times = interleave({arm: Step(setting, arm) for arm in ("sgd", "exact")}, 3)
        sizes = (_multiple(peak(setting, arm), sgd) for arm in arms)
        return [str(length), mebibytes(sgd), *sizes, milliseconds(times["sgd"]), ratio(times["exact"], times["sgd"])]

    header = ["tokens", "sgd, MiB", *(f"{arm}, memory" for arm in arms), "sgd, ms", "exact, time"]
    table("Llama on one sequence, fp32, in multiples of SGD", header, map(row, lengths))


def _tensors(value: object) -> Iterator[torch.Tensor]:
    if isinstance(value, torch.Tensor):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _tensors(item)


def _state_bytes(step: Step) -> int:
    return sum(tensor.nbytes for tensor in _tensors(step.optimizer.state_dict()))


def state_sizes(models: Sequence[str]) -> None:
    """On two examples, so that the peak is the optimizer's and not the activations'."""
    settings = [Setting(model, examples=2) for model in models]
    copies = [_weight_bytes(setting) for setting in settings]

    def row(name: str) -> list[str]:
        found = zip((peak(setting, name) for setting in settings), copies, strict=True)
        return [name, *(f"{sizes.state / copy:.2f}, {sizes.overall / copy:.2f}" for sizes, copy in found)]

    names = ["nesterov", "adamw_fused", *(name for name, choice in OPTIMIZERS.items() if choice.is_ours)]
    header = ["optimizer", *(f"{model}, {mebibytes(copy)} MiB" for model, copy in zip(models, copies, strict=True))]
    table("State and peak memory, in copies of the weights", header, map(row, names))
