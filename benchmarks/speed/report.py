"""Markdown output."""

import platform
import statistics
from collections.abc import Iterable, Sequence
from pathlib import Path

import torch
import transformers

from benchmarks.speed.models import DEVICE


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print each row as soon as it is measured."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def ratio(times: Sequence[float], baseline: Sequence[float]) -> str:
    """The median and quartiles of the ratios within each round that both arms ran."""
    ratios = [a / b for a, b in zip(times, baseline, strict=False)]
    low, median, high = statistics.quantiles(ratios, n=4, method="inclusive")
    return f"{median:.2f} ({low:.2f}–{high:.2f})"


def milliseconds(times: Sequence[float]) -> str:
    return f"{1000 * statistics.median(times):.0f}"


def mebibytes(size: int) -> str:
    return f"{size / 2**20:.1f}"


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    cpu = next((line.split(":")[1].strip() for line in lines if line.startswith("model name")), platform.processor())
    device = torch.cuda.get_device_name() if DEVICE.type == "cuda" else f"{cpu}, threads: {torch.get_num_threads()}"
    return f"{device}; torch {torch.__version__}, transformers {transformers.__version__}"
