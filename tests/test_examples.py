"""The files in examples/ run, and report what they did."""

import csv
import json
import math
import re
import runpy
import shutil
import sys
from pathlib import Path

import pytest
import torch
import transformers as tf
from peft import AutoPeftModelForSequenceClassification

from tests.trainer import zoo
from tests.versions import from_transformers

EXAMPLES = Path(__file__).parents[1] / "examples"


def run_example(name, monkeypatch, *flags):
    monkeypatch.setattr(sys, "argv", [name, *map(str, flags)])
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")


@pytest.fixture
def lora_flags(tmp_path):
    """A sentence's class is told by its first word."""
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
    config = tf.BertConfig(vocab_size=zoo.VOCABULARY, initializer_range=0.3, **sizes)
    for part in (tf.BertModel(config), zoo.tokenizer()):
        part.save_pretrained(tmp_path / "model")
    (tmp_path / "data").mkdir()
    for split, count in (("train", 320), ("test", 20)):
        rows = [(f"{3 + index % 3} {6 + index % 4}", "cba"[index % 3]) for index in range(count)]
        with (tmp_path / "data" / f"{split}.csv").open("w", newline="") as file:
            csv.writer(file).writerows([("text", "category"), *rows])
    return ["--dataset", tmp_path / "data", "--model", tmp_path / "model", "--output_dir", tmp_path / "out"]


def test_finetune_lora_prints_the_accuracies_of_the_adapters_that_it_saves(lora_flags, tmp_path, monkeypatch, capsys):
    flags = ["--label_column", "category", "--soaphess_lr", 0.03, "--epochs", 2]
    run_example("finetune_lora.py", monkeypatch, *lora_flags, *flags)
    printed = dict(re.findall(r"^(\w+) +[\d.]+ +([\d.]+%) +\d+$", capsys.readouterr().out, re.M))
    assert list(printed) == ["soaphess", "adamw_torch_fused"] and printed["soaphess"] == "100.00%"
    rows = list(csv.DictReader((tmp_path / "data" / "test.csv").read_text().splitlines()))
    for optim, accuracy in printed.items():
        model = AutoPeftModelForSequenceClassification.from_pretrained(tmp_path / "out" / optim, num_labels=3)
        chosen = model(**zoo.tokenizer()([row["text"] for row in rows], return_tensors="pt")).logits.argmax(-1)
        right = sum("abc"[index] == row["category"] for index, row in zip(chosen, rows, strict=True))
        assert f"{right / len(rows):.2%}" == accuracy


def test_finetune_lora_refuses_an_empty_cell(lora_flags, tmp_path, monkeypatch, capsys):
    (tmp_path / "data" / "test.csv").write_text("text,category\n3 6,c\n,b\n")
    with pytest.raises(SystemExit):
        run_example("finetune_lora.py", monkeypatch, *lora_flags, "--label_column", "category")
    assert "'text' has empty cells" in capsys.readouterr().err


def test_finetune_lora_names_the_columns_if_one_is_missing(lora_flags, monkeypatch, capsys):
    with pytest.raises(SystemExit):
        run_example("finetune_lora.py", monkeypatch, *lora_flags)
    assert "'label' is not one of ['text', 'category']" in capsys.readouterr().err


def losses_before_and_after(capsys):
    return map(float, re.search(r"([\d.]+) before training, ([\d.]+) after", capsys.readouterr().out).groups())


def test_sft_trainer_trains_an_adapter_with_soaphess(tmp_path, monkeypatch, capsys):
    for part in (zoo.build("llama", dtype=torch.float32), zoo.tokenizer()):
        part.save_pretrained(tmp_path / "model")
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "train.jsonl").write_text('{"text": "3 4 5 6 "}\n' * 20)
    flags = ["--dataset", tmp_path / "data", "--model", tmp_path / "model", "--output_dir", tmp_path / "out"]
    run_example("sft_trainer.py", monkeypatch, *flags, "--steps", 5, "--learning_rate", 0.03)
    before, after = losses_before_and_after(capsys)
    assert after < before - 0.05 and (tmp_path / "out" / "adapter_model.safetensors").exists()
    assert json.loads((tmp_path / "out" / "checkpoint-5" / "sgdhess_state.json").read_text())["optim"] == "soaphess"


@from_transformers("5.7", "the initial weights are other draws")
def test_train_from_scratch_learns_with_the_exact_product(tmp_path, monkeypatch, capsys):
    run_example("train_from_scratch.py", monkeypatch, "--steps", 10, "--output_dir", tmp_path)
    before, after = losses_before_and_after(capsys)
    assert before == pytest.approx(math.log(128), abs=0.1) and after < 3.6
    logs = json.loads((tmp_path / "checkpoint-10" / "trainer_state.json").read_text())["log_history"]
    assert any(entry.get("correction_ratio", 0) > 0.01 for entry in logs)


def test_plain_loop_learns_with_both_optimizers(monkeypatch, capsys):
    run_example("plain_loop.py", monkeypatch, "--steps", 60)
    accuracies = dict(re.findall(r"(\w+): test accuracy ([\d.]+)%", capsys.readouterr().out))
    assert list(accuracies) == ["SOAPHess", "SGDHess"] and min(map(float, accuracies.values())) > 80


@pytest.mark.slow
def test_qlora_learns_and_resumes(tmp_path, monkeypatch, capsys):
    sizes = {"hidden_size": 64, "intermediate_size": 64, "num_hidden_layers": 1, "num_attention_heads": 2}
    torch.manual_seed(0)
    tf.LlamaForCausalLM(tf.LlamaConfig(vocab_size=zoo.VOCABULARY, **sizes)).save_pretrained(tmp_path / "model")
    zoo.tokenizer().save_pretrained(tmp_path / "model")
    (tmp_path / "text").write_text("3 4 5 6\n7 8 9\n\n" * 100)
    flags = [
        "--model",
        tmp_path / "model",
        "--text",
        tmp_path / "text",
        "--steps",
        40,
        "--output_dir",
        tmp_path / "out",
    ]
    run_example("qlora.py", monkeypatch, *flags)
    before, after = losses_before_and_after(capsys)
    shutil.rmtree(tmp_path / "out" / "checkpoint-40")
    run_example("qlora.py", monkeypatch, *flags)
    assert list(losses_before_and_after(capsys))[1] == after < before - 0.1
