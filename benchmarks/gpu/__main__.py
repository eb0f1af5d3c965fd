"""Measures this package on one GPU, offline. Run it from the repository's root, and send us FOLDER/gpu.jsonl.

python -m benchmarks.gpu --part 1 --output FOLDER   # is it right?
python -m benchmarks.gpu --part 2 --output FOLDER   # what does it cost?
python -m benchmarks.gpu --part 3 --output FOLDER   # does it win?

Each item runs in a process of its own and appends one line. A part stops when its time is up, and the same command goes
on from there. `make gpu-bundle` prepares what a machine without a network needs.
"""

import argparse
import json
import multiprocessing
import os
import re
import sys
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil

from benchmarks.gpu.setting import BUNDLE

ITEM_SECONDS = 240


def items_of(part: int) -> dict[str, Any]:
    from benchmarks.gpu import cost, right, win

    return dict((right.ITEMS, cost.ITEMS, win.ITEMS)[part - 1])


def _child(part: int, name: str, tiny: bool, sender: Any) -> None:
    from benchmarks.gpu.setting import Setting

    try:
        setting = Setting.here(tiny)
        result = (
            {"names": list(items_of(part)), **setting.described()} if name == "setup" else items_of(part)[name](setting)
        )
    except Exception:
        result = {"error": traceback.format_exc()}
    sender.send(result)


def _run(context: Any, part: int, name: str, tiny: bool, seconds: float) -> dict[str, Any]:
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(part, name, tiny, sender))
    process.start()
    sender.close()
    try:
        if receiver.poll(seconds):
            return dict(receiver.recv())
        for descendant in psutil.Process(process.pid).children(recursive=True):  # they would go on using the GPU
            descendant.kill()
        return {"error": f"No result within {seconds:.0f} s."}
    except EOFError:
        process.join()
        return {"error": f"The process ended with status {process.exitcode}."}
    finally:
        process.kill()
        process.join()


def _has_failed(result: dict[str, Any]) -> bool:
    return "error" in result or result.get("passed") is False


@dataclass
class _Part:
    """Runs items until the deadline. `setup` describes the machine, and goes into every line of `results`."""

    context: Any
    number: int
    setup: dict[str, Any]
    results: Path
    deadline: float
    longest: float = 0
    failed: list[str] = field(default_factory=list)
    postponed: list[str] = field(default_factory=list)
    writing: Any = field(default_factory=threading.Lock)

    def finished(self) -> set[str]:
        """Return the items that have a result on this kind of device. One that failed is tried again."""
        lines = map(json.loads, self.results.read_text().splitlines() if self.results.exists() else [])
        same = [line for line in lines if all(line[key] == self.setup[key] for key in ("device", "tiny"))]
        return {line["item"] for line in same if not _has_failed(line) and "not_run" not in line}

    def run(self, name: str) -> None:
        """Run one item, if there is time for one as long as the longest so far."""
        start = time.monotonic()
        left = self.deadline - start
        if left <= self.longest:
            self.postponed.append(name)
            return
        result = _run(self.context, self.number, name, self.setup["tiny"], min(left, ITEM_SECONDS))
        seconds = time.monotonic() - start
        if "error" in result and seconds >= left:  # the deadline stopped it, which is not its fault
            self.postponed.append(name)
            return
        with self.writing, self.results.open("a") as file:
            print(json.dumps({"item": name, **result, "seconds": round(seconds), **self.setup}), file=file)
            print(f"{name}: {'FAILED' if _has_failed(result) else result.get('not_run', 'done')}", flush=True)
            self.longest = max(self.longest, seconds)
        if _has_failed(result):
            self.failed.append(name)


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--part", type=int, choices=(1, 2, 3), required=True)
    parser.add_argument("--output", type=Path, required=True, help="The folder for gpu.jsonl.")
    parser.add_argument("--minutes", type=float, default=8, help="When the part stops (default: %(default)s).")
    parser.add_argument("--only", default="", help="Run only the items whose names contain this regular expression.")
    parser.add_argument("--tiny", action="store_true", help="Rehearse with tiny models, also on a CPU.")
    args = parser.parse_args(argv)
    deadline = time.monotonic() + 60 * args.minutes

    if (BUNDLE / "site").is_dir():
        sys.path.insert(0, str(BUNDLE / "site"))
    # The last setting lets the imports ask for a GPU without starting CUDA, after which no process could fork.
    os.environ.update(HF_HUB_OFFLINE="1", PYTHONPATH=os.pathsep.join(sys.path), PYTORCH_NVML_BASED_CUDA_CHECK="1")
    context: Any = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([f"benchmarks.gpu.{name}" for name in ("right", "cost", "win")])
    if "error" in (setup := _run(context, args.part, "setup", args.tiny, ITEM_SECONDS)):
        context = multiprocessing.get_context("spawn")  # slower, since each item imports everything
        if "error" in (setup := _run(context, args.part, "setup", args.tiny, ITEM_SECONDS)):
            parser.exit(2, setup["error"])

    args.output.mkdir(parents=True, exist_ok=True)
    names = setup.pop("names")
    part = _Part(context, args.part, setup, args.output / "gpu.jsonl", deadline)
    finished = part.finished()
    # Part 1 times nothing, so its items share the GPU.
    with ThreadPoolExecutor(max(1, (os.cpu_count() or 1) // 2) if args.part == 1 else 1) as pool:
        list(pool.map(part.run, [name for name in names if name not in finished and re.search(args.only, name)]))
    if part.postponed:
        print(f"The time is up. Repeat the command to go on with: {'; '.join(part.postponed)}.")
    return int(bool(part.failed))


if __name__ == "__main__":
    from benchmarks.gpu.__main__ import main as importable_main  # the items' processes must find its functions

    sys.exit(importable_main())
