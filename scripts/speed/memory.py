"""Peak bytes held by PyTorch's allocator, from building the model to the last step, in a process of its own."""

import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import accumulate

import torch
from torch.profiler import ProfilerActivity, profile

from hf_sgdhess import AdaptiveSGDHess, NormalizedSGDHess, SGDHess
from speed.arms import RATE, Step
from speed.models import DEVICE, Setting
from speed.report import mebibytes, milliseconds, ratio, table
from speed.timing import interleave


def _measure(setting: Setting, arm: str, micro_batches: int, steps: int) -> int:
    def train() -> None:
        step = Step(setting, arm, micro_batches)
        for _ in range(steps):
            step()

    if DEVICE.type == "cuda":
        train()
        return torch.cuda.max_memory_allocated()
    # The CPU allocator keeps no peak, but reports each allocation and release to the profiler.
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as recorded:
        train()
    events = [event for event in recorded.profiler.kineto_results.events() if event.name() == "[memory]"]
    return max(accumulate(event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())))


def peak(setting: Setting, arm: str, micro_batches: int = 1, steps: int = 2) -> int:
    # A fork server pays for the imports once. CUDA does not survive a fork.
    forkable = DEVICE.type == "cpu" and "forkserver" in multiprocessing.get_all_start_methods()
    multiprocessing.set_forkserver_preload([__name__])
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver" if forkable else "spawn")) as pool:
        return pool.submit(_measure, setting, arm, micro_batches, steps).result()


def _weight_bytes(setting: Setting) -> int:
    return sum(p.nbytes for p in setting.build()[0].parameters() if p.requires_grad)


def peaks(settings: Sequence[Setting], arms: Sequence[str]) -> None:
    def row(setting: Setting) -> list[str]:
        sgd = peak(setting, "sgd")
        sizes = [_weight_bytes(setting), *(peak(setting, arm) for arm in arms)]
        return [setting.model, setting.precision, mebibytes(sgd), *(f"{size / sgd:.2f}" for size in sizes)]

    header = ["model", "precision", "sgd, MiB", "one copy of the weights", *arms]
    table("Peak memory, in SGD peaks", header, map(row, settings))


def flatness(settings: Sequence[Setting]) -> None:
    runs = [(1, 2), (1, 6), (2, 2), (4, 2)]
    header = ["model", "precision", *(f"{steps} steps of {micro}" for micro, steps in runs)]
    rows = ([s.model, s.precision, *(mebibytes(peak(s, "exact", *run)) for run in runs)] for s in settings)
    table("Peak MiB of exact, by steps and micro-batches", header, rows)


def long_sequences(lengths: Sequence[int], arms: Sequence[str]) -> None:
    def row(length: int) -> list[str]:
        setting = Setting("llama", tokens=length)
        sgd = peak(setting, "sgd")
        times = interleave({arm: Step(setting, arm) for arm in ("sgd", "exact")}, 3)
        sizes = (f"{peak(setting, arm) / sgd:.2f}" for arm in arms)
        return [str(length), mebibytes(sgd), *sizes, milliseconds(times["sgd"]), ratio(times["exact"], times["sgd"])]

    header = ["tokens", "sgd, MiB", *(f"{arm}, memory" for arm in arms), "sgd, ms", "exact, time"]
    table("Llama on one sequence, fp32, in multiples of SGD", header, map(row, lengths))


def _tensors(value: object) -> Iterator[torch.Tensor]:
    if isinstance(value, torch.Tensor):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _tensors(item)


def state_sizes(setting: Setting) -> None:
    def size(form: Callable[..., torch.optim.Optimizer] | None) -> int:
        step = Step(setting, "sgd")
        if form is not None:
            step.optimizer = form(step.model.parameters(), lr=RATE, momentum=0.9)
        step()
        step()
        return sum(tensor.nbytes for tensor in _tensors(step.optimizer.state_dict()))

    sgd = size(None)
    sizes = {form.__name__: size(form) for form in (SGDHess, NormalizedSGDHess, AdaptiveSGDHess)}
    rows = ([name, str(nbytes), f"{nbytes / sgd:.3f}"] for name, nbytes in {"SGD": sgd, **sizes}.items())
    table(f"Optimizer state, {setting.model}", ["optimizer", "bytes", "multiple"], rows)
