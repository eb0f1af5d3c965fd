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
import sys
import time
import traceback
from pathlib import Path
from typing import Any

from benchmarks.gpu.setting import BUNDLE, ROOT

COMMITTED = ROOT / "docs" / "results" / "gpu.jsonl"
ITEM_SECONDS = 180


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
    (process := context.Process(target=_child, args=(part, name, tiny, sender))).start()
    sender.close()
    try:
        return dict(receiver.recv()) if receiver.poll(seconds) else {"error": f"No result within {seconds:.0f} s."}
    except EOFError:
        process.join()
        return {"error": f"The process ended with status {process.exitcode}."}
    finally:
        process.kill()
        process.join()


def _finished(paths: list[Path], setup: dict[str, Any]) -> set[str]:
    """Return the items that have a result on this kind of device. One that failed is tried again."""
    lines = [json.loads(line) for path in paths if path.exists() for line in path.read_text().splitlines()]
    same = [line for line in lines if (line["device"], line["tiny"]) == (setup["device"], setup["tiny"])]
    return {line["item"] for line in same if "error" not in line and "not_run" not in line}


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--part", type=int, choices=(1, 2, 3), required=True)
    parser.add_argument("--output", type=Path, required=True, help="The folder for gpu.jsonl.")
    parser.add_argument("--minutes", type=float, default=8, help="When the part stops (default: %(default)s).")
    parser.add_argument("--only", default="", help="Run only the items whose names contain this text.")
    parser.add_argument("--tiny", action="store_true", help="Rehearse with tiny models, also on a CPU.")
    args = parser.parse_args(argv)
    deadline, results = time.monotonic() + 60 * args.minutes, args.output / "gpu.jsonl"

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
    finished, has_failed = _finished([COMMITTED, results], setup), False
    for name in [name for name in setup.pop("names") if name not in finished and args.only in name]:
        if (left := deadline - (start := time.monotonic())) <= 0:
            print("The time is up. Repeat the command to go on.")
            break
        result = _run(context, args.part, name, args.tiny, min(left, ITEM_SECONDS))
        with results.open("a") as file:
            print(json.dumps({"item": name, **result, "seconds": round(time.monotonic() - start), **setup}), file=file)
        has_failed |= (failed := "error" in result or result.get("passed") is False)
        print(f"{name}: {'FAILED' if failed else result.get('not_run', 'done')}", flush=True)
    return int(has_failed)


if __name__ == "__main__":
    from benchmarks.gpu.__main__ import main as importable_main  # the items' processes must find its functions

    sys.exit(importable_main())
