"""Carries the finished runs of unfinished comparisons to another machine, in one file under version control.

python -m benchmarks.comparisons.unfinished pack      # from runs/comparisons/ into finished_runs.jsonl
python -m benchmarks.comparisons.unfinished unpack    # and back, after which `compare` continues from them
"""

import argparse
import json
from pathlib import Path

from benchmarks.comparisons import records
from hf_sgdhess.utils.files import make_folder, write_json

PACKED = Path(__file__).with_name("finished_runs.jsonl")


def pack(folder: Path) -> None:
    """Add the folder's runs, and drop those of tasks whose stored results are complete."""
    unpack(folder)
    runs = [
        {"task": path.parents[1].name, "key": path.stem, **json.loads(path.read_text(encoding="utf-8"))}
        for path in sorted(folder.glob("*/runs/*.json"))
    ]
    lines = [json.dumps(run) + "\n" for run in runs if not records.is_complete(run["task"])]
    PACKED.write_text("".join(lines), encoding="utf-8")


def unpack(folder: Path) -> None:
    for run in map(json.loads, PACKED.read_text(encoding="utf-8").splitlines()):
        path = folder / run.pop("task") / "runs" / f"{run.pop('key')}.json"
        if not path.exists():
            make_folder(path.parent)
            write_json(path, run)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["pack", "unpack"])
    parser.add_argument("--output_dir", type=Path, default=Path("runs/comparisons"))
    args = parser.parse_args()
    {"pack": pack, "unpack": unpack}[args.action](args.output_dir)
