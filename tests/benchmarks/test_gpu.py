"""Rehearses the GPU's command, on a CPU and with tiny models."""

import json
import sys

import pytest

from tests.launching import finish, start

pytestmark = pytest.mark.slow

# One interpreter for all calls, so that they share the imports. The doctor and the tests have tests of their own.
REHEARSAL = """
import sys
from benchmarks.gpu.__main__ import main
if __name__ == "__main__":
    calls = [(1, name) for name in ("product", "resuming", "waits", "SFT", "translation", "tests/curvature", "waits")]
    calls += [(2, name) for name in ("bf16, 32768", "8B, LoRA: soaphess", "layers: muon", "ResNet", "er: exact")]
    calls += [(3, name) for name in ("auto", "muon, 0.01", "adamw, 0.001")]
    usual = ["--output", sys.argv[1], "--tiny"]
    sys.exit(sum(main(["--part", str(part), "--only", name, *usual]) for part, name in calls))
"""


def test_each_kind_of_item_writes_its_result_once(tmp_path):
    finish(start(sys.executable, "-c", REHEARSAL, tmp_path))
    lines = [json.loads(line) for line in (tmp_path / "gpu.jsonl").read_text().splitlines()]
    results = {line["item"]: line for line in lines}
    assert len(results) == len(lines) == 18 and all(line["versions"]["torch"] for line in lines)
    assert results["product of pythia-14m"]["gaps"]["ieee"] < results["product of pythia-14m"]["gaps"]["bf16"]
    assert (
        results["ResNet-20: exact"]["passes_ms"] > 0 and results["ResNet-20: exact"]["ordinary_profile"]["slowest_ms"]
    )
    assert results["soaphess, auto"]["learning_rate"] > 0 and results["muon, 0.01"]["curve"]
