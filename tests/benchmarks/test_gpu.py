"""Rehearses the GPU's command, on a CPU and with tiny models."""

import json
import sys
from types import SimpleNamespace

import pytest
import torch
from torch.optim.optimizer import register_optimizer_step_pre_hook

from benchmarks.gpu import __main__ as command
from benchmarks.gpu import cost
from benchmarks.gpu.setting import Setting
from tests.launching import finish, start

# One interpreter for all calls, so that they share the imports. The doctor and the tests have tests of their own.
REHEARSAL = """
import sys
from benchmarks.gpu.__main__ import main
if __name__ == "__main__":
    calls = [(1, "product|resuming|waits|SFTTrainer$|translation"), (1, "waits"), (3, "auto|muon, 0.01|adamw, 0.001")]
    calls += [(2, "32768.*stock|LoRA: muon|layers: soaphess|ResNet-20: ex|er: exact|BERT-base: soap|ViT-base: stock s")]
    usual = ["--output", sys.argv[1], "--tiny"]
    sys.exit(sum(main(["--part", str(part), "--only", names, *usual]) for part, names in calls))
"""


def lines_of(folder):
    return [json.loads(line) for line in (folder / "gpu.jsonl").read_text().splitlines()]


@pytest.mark.slow
@pytest.mark.long
def test_each_kind_of_item_writes_its_result_once(tmp_path):
    finish(start(sys.executable, "-c", REHEARSAL, tmp_path))
    lines = lines_of(tmp_path)
    results = {line["item"]: line for line in lines}
    assert len(results) == len(lines) == 16 and all(line["versions"]["torch"] for line in lines)
    assert results["product of pythia-14m"]["gaps"]["ieee"] < results["product of pythia-14m"]["gaps"]["bf16"]
    assert results["ResNet-20: exact"]["step_ms"] > results["ResNet-20: exact"]["update_ms"] > 0
    assert results["soaphess, auto"]["learning_rate"] > 0 and results["muon, 0.01"]["curve"]


@pytest.mark.slow
@pytest.mark.usefixtures("fresh_accelerate")
def test_the_baseline_on_bf16_weights_is_torchs_own_fused_adamw():
    seen = set()

    def note(optimizer, *_):
        seen.add((type(optimizer), optimizer.defaults["fused"], optimizer.param_groups[0]["params"][0].dtype))

    with register_optimizer_step_pre_hook(note):
        cost.ITEMS["Llama-1B, bf16, 8192 tokens: stock adamw"](Setting("cpu", tiny=True))
    assert seen == {(torch.optim.AdamW, True, torch.bfloat16)}


@pytest.mark.parametrize(
    ("lengths", "started", "recorded"),
    [((50, 50, 50), 2, 2), ((10, 200, 10), 2, 1)],
    ids=["no time for another", "cut short"],
)
def test_running_out_of_time_is_no_failure(lengths, started, recorded, tmp_path, monkeypatch):
    spent = []

    def run(context, part, name, tiny, seconds):
        spent.append(min(lengths[int(name)], seconds))
        return {"error": "No result."} if lengths[int(name)] > seconds else {}

    monkeypatch.setattr(command, "_run", run)
    monkeypatch.setattr(command, "time", SimpleNamespace(monotonic=lambda: sum(spent)))
    part = command._Part(None, 3, {"device": "cpu", "tiny": True}, tmp_path / "gpu.jsonl", deadline=120)
    for name in "012":
        part.run(name)
    assert (len(spent), len(lines_of(tmp_path)), part.failed) == (started, recorded, [])
    assert part.finished() == set("012"[:recorded]) and part.postponed == list("012"[recorded:])
