"""Measures how preparing a corpus scales, and what share of an SGD step loading a batch takes. Needs Linux.

python scripts/benchmark_data.py --corpus DIR --translation DIR --images DIR
"""

import argparse
import multiprocessing
import statistics
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import datasets
import torch

from hf_sgdhess.tasks.recipes import TASKS, Recipe, build_settings
from hf_sgdhess.tasks.task import Settings, Task
from hf_sgdhess.tasks.train import prepare
from hf_sgdhess.tasks.trainer import TaskTrainer


def prepared(task: str, recipe: str, data: Path, scratch: str, **flags: Any) -> tuple[Task, Settings]:
    datasets.disable_progress_bars()
    flags |= {"dataset_name": str(data), "cache_dir": scratch, "output_dir": scratch, "expected_rows": None}
    settings = build_settings(TASKS[task], Recipe.read(recipe, TASKS[task]).with_flags({"optim": "sgd", **flags}))
    return prepare(TASKS[task], settings), settings


def private_memory_mib() -> float:
    """Leaves out the pages of memory-mapped Arrow files, which the system can drop at any time."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("RssAnon:")[1].split()[0]) / 1024


def measure_preparation(corpus: Path, copies: int) -> str:
    """Reading, training the BPE, tokenizing and planning an epoch's batches, with an empty cache."""
    with tempfile.TemporaryDirectory() as data, tempfile.TemporaryDirectory() as scratch:
        for language in ("de", "en"):
            with Path(data, f"train.{language}").open("wb") as file:
                file.writelines([(corpus / f"train.{language}").read_bytes()] * copies)
        samples, done = [private_memory_mib()], threading.Event()

        def watch() -> None:
            while not done.wait(0.05):
                samples.append(private_memory_mib())

        threading.Thread(target=watch, daemon=True).start()
        start = time.perf_counter()
        task, settings = prepared("translation", "translation_small", Path(data), scratch, do_eval=False)
        next(iter(TaskTrainer(task, settings).get_train_dataloader()))
        seconds = time.perf_counter() - start
        done.set()
        return f"| {copies}× | {len(task.splits['train']):,} | {seconds:.1f} | {max(samples):.0f} |"


def measure_loading(task_name: str, recipe: str, data: Path, steps: int) -> str:
    with tempfile.TemporaryDirectory() as scratch:
        task, settings = prepared(task_name, recipe, data, scratch, use_cpu=True)
        batches = iter(TaskTrainer(task, settings).get_train_dataloader())
        optimizer = torch.optim.SGD(task.model.train().parameters(), lr=0.01, momentum=0.9)
        loading, stepping = [], []
        for _ in range(steps):
            start = time.perf_counter()
            batch = next(batches)
            loaded = time.perf_counter()
            optimizer.zero_grad()
            task.model(**batch).loss.backward()
            optimizer.step()
            loading.append(1000 * (loaded - start))
            stepping.append(1000 * (time.perf_counter() - loaded))
    load, step = statistics.median(loading), statistics.median(stepping)
    return f"| `{recipe}` | {load:.1f} | {step:.0f} | {load / step:.1%} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--corpus", type=Path, required=True, help="A folder with train.de and train.en.")
    parser.add_argument("--translation", type=Path, required=True, help="Multi30k, for translation_small.")
    parser.add_argument("--images", type=Path, required=True, help="CIFAR-10, for cifar10_resnet20.")
    args = parser.parse_args()

    print("| corpus | training pairs | seconds | peak private MiB |\n|---|---|---|---|")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for copies in (1, 10):
            print(pool.submit(measure_preparation, args.corpus, copies).result(), flush=True)
    print("\n| recipe | loading a batch, ms | SGD step, ms | share |\n|---|---|---|---|")
    print(measure_loading("translation", "translation_small", args.translation, steps=60))
    print(measure_loading("image", "cifar10_resnet20", args.images, steps=12))
