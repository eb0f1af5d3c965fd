"""LoRA through the commands, against peft's own loading."""

import json
import re
import shutil
import sys

import peft
import pytest
import torch
import transformers as tf
from huggingface_hub import ModelCard
from safetensors.torch import load_file

from hf_sgdhess.cli import main
from tests.tasks import published_models
from tests.tasks.cluster import stopping_after
from tests.tasks.commands import refusal, results
from tests.tasks.published_models import (
    BRIEF,
    COLOURS,
    EN_DE,
    STILL,
    image_loss,
    pictures,
    said,
    sentences,
    t5,
    text_loss,
    vit,
)

pytestmark = pytest.mark.slow

LEARN = [*BRIEF, "--max_steps", 4, "--optim", "soaphess", "--learning_rate", 0.02, "--lora_r", 2]
IMAGES = ["--model_name_or_path", "base", "--dataset_name", "images", "--output_dir", "out"]
TEXT = ["--model_name_or_path", "base", "--dataset_name", "text", "--output_dir", "out", *EN_DE]
TEXT += ["--generation_max_length", 4]


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pictures(tmp_path / "images"), sentences(tmp_path / "text")


def resnet(folder):
    vit(folder)
    config = tf.ResNetConfig(embedding_size=4, hidden_sizes=[4], depths=[1], layer_type="basic", num_labels=5)
    tf.ResNetForImageClassification(config).save_pretrained(folder)


def model_of_the_card(folder, monkeypatch):
    """What its snippet loads, with peft alone."""
    card, names = ModelCard.load(folder / "README.md"), {}
    assert card.data.library_name == "peft" and "lora_r: 2" in card.text
    with monkeypatch.context() as patch:
        patch.chdir(folder)
        exec(re.search("```python\n(.*?)```", card.text, re.S)[1], names)
    assert isinstance(names["model"], peft.PeftModel)
    return names["model"]


@pytest.mark.parametrize(
    ("save", "flags"),
    [
        (lambda folder: vit(folder, kind=tf.ViTModel), []),
        (lambda folder: vit(folder, ["red", "green", "blue"]), ["--image_size", 24, "--gradient_checkpointing"]),
        (resnet, ["--optim", "sgdhess"]),
    ],
    ids=["backbone", "resized", "batch norm"],
)
def test_a_classifiers_adapter_holds_all_that_trained(save, flags, tmp_path, capsys, monkeypatch):
    save("base")
    out, _ = said(capsys, "train-image", *IMAGES, *LEARN, *flags)
    assert re.search(r"weights +[\d,]+ of [\d,]+ train, with LoRA of rank 2", out)
    assert not {"config.json", "model.safetensors"} & {path.name for path in (tmp_path / "out").iterdir()}
    assert all(x.any() for name, x in load_file("out/adapter_model.safetensors").items() if "lora_B" in name)
    model, loss = model_of_the_card(tmp_path / "out", monkeypatch), results(tmp_path / "out")["eval_loss"]
    assert list(model.config.id2label.values()) == list(COLOURS)
    rows = {name: row for row, name in enumerate(COLOURS)}
    assert image_loss(model, "out", tmp_path / "images/val", rows) == pytest.approx(loss)

    monkeypatch.chdir("images")
    said(capsys, "evaluate", "--model_name_or_path", "../out", "--dataset_name", ".", "--output_dir", "../again")
    assert results(tmp_path / "again")["eval_loss"] == loss


@pytest.mark.parametrize("new_tokens", [False, True])
def test_a_translators_adapter_holds_all_that_trained(new_tokens, tmp_path, capsys, monkeypatch):
    before = text_loss(t5("base"), "say: ")
    (tokenizer := published_models.letters()).add_tokens(["ist"] if new_tokens else [])
    tokenizer.save_pretrained("tokenizer")
    flags = ["--source_prefix", "say: ", "--lora_target_modules", "q", "v", "--lora_alpha", 6, "--lora_dropout", 0]
    said(capsys, "train-translation", *TEXT, *LEARN, *flags, "--tokenizer_name", "tokenizer", "--num_beams", 2)
    model, loss = model_of_the_card(tmp_path / "out", monkeypatch), results(tmp_path / "out")["eval_loss"]
    config = model.active_peft_config
    assert (config.target_modules, config.lora_alpha, config.lora_dropout) == ({"q", "v"}, 6, 0)
    assert text_loss(model, "say: ", tokenizer) == pytest.approx(loss) and loss < before
    assert model.generation_config.num_beams == 2
    assert any("trainable_tokens" in name for name in load_file("out/adapter_model.safetensors")) == new_tokens
    said(capsys, "evaluate", "--model_name_or_path", "out", "--dataset_name", "text", "--output_dir", "again")
    assert results(tmp_path / "again")["eval_loss"] == loss


@pytest.mark.parametrize(
    "config",
    [
        peft.LoraConfig(task_type="SEQ_2_SEQ_LM", r=2, init_lora_weights=False),
        peft.PrefixTuningConfig(task_type="SEQ_2_SEQ_LM", num_virtual_tokens=2),
    ],
    ids=["lora", "prefix tuning"],
)
def test_anothers_adapter_translates_with_the_tokenizer_of_its_base(config, tmp_path, capsys):
    t5("base")
    model = peft.get_peft_model(tf.AutoModelForSeq2SeqLM.from_pretrained("base"), config).eval()
    model.save_pretrained("adapter")
    said(capsys, "evaluate", *TEXT, "--model_name_or_path", "adapter")
    assert results(tmp_path / "out")["eval_loss"] == pytest.approx(text_loss(model))

    shutil.move("base", "moved")
    words = ["translate", "--model_name_or_path", "adapter", "--generation_max_length", 4, "text/val.en"]
    assert "--base_model_name_or_path" in refusal(capsys, *words)
    out, _ = said(capsys, *words, "--base_model_name_or_path", "moved")
    assert out == (tmp_path / "out/generated_predictions.txt").read_text()


def test_anothers_classifier_adapter_needs_its_head_and_its_own_base(tmp_path, capsys):
    vit("base", ["a", "b"], kind=tf.ViTModel), vit("narrower", hidden_size=8)
    for name, whole in (("headless", None), ("adapter", ["classifier"])):
        config = peft.LoraConfig(r=2, target_modules="all-linear", modules_to_save=whole, init_lora_weights=False)
        model = peft.get_peft_model(tf.AutoModelForImageClassification.from_pretrained("base", num_labels=3), config)
        model.save_pretrained(name)
    numbered = pictures(tmp_path / "numbered", dict(zip("012", COLOURS.values(), strict=True)))
    said(capsys, "evaluate", *IMAGES, "--model_name_or_path", "adapter", "--dataset_name", numbered)
    expected = image_loss(model, "base", numbered / "val", {"0": 0, "1": 1, "2": 2})
    assert results(tmp_path / "out")["eval_loss"] == pytest.approx(expected)
    assert "headless" in refusal(capsys, "classify", "--model_name_or_path", "headless", "images/val")
    resnet("other")
    for base in ("other", "narrower"):
        words = ["classify", "--model_name_or_path", "adapter", "--base_model_name_or_path", base, "images/val"]
        assert "does not fit" in refusal(capsys, *words)


def test_training_continues_an_adapter_also_on_more_classes(tmp_path, capsys):
    vit("base", kind=tf.ViTModel)
    said(capsys, "train-image", *IMAGES, *LEARN, "--output_dir", "first")
    more = [
        "--model_name_or_path",
        "first",
        "--dataset_name",
        pictures(tmp_path / "more", {"ash": (9, 9, 9), **COLOURS}),
    ]
    assert "is an adapter with r=2" in refusal(capsys, "train-image", *IMAGES, *more, *STILL, "--lora_r", 4)
    out, _ = said(capsys, "train-image", *IMAGES, *more, *STILL)
    first, second = (load_file(f"{name}/adapter_model.safetensors") for name in ("first", "out"))
    torch.testing.assert_close({key: x[1:] if "classifier" in key else x for key, x in second.items()}, first)
    assert f"weights     {sum(x.numel() for x in second.values()):,} of" in out


@pytest.mark.parametrize("task", ["image", "translation"])
def test_a_stopped_run_on_bf16_weights_resumes_to_the_same_bits(task, capsys):
    (vit if task == "image" else t5)("base")
    words = [
        f"train-{task}",
        *(IMAGES if task == "image" else TEXT),
        *LEARN,
        "--dtype",
        "bfloat16",
        *published_models.QUIET,
    ]
    words += ["--save_strategy", "steps", "--save_steps", 2, "--logging_steps", 1]
    said(capsys, *words, "--output_dir", "whole")
    with stopping_after(2):
        assert main(list(map(str, words))) == 130
    assert "Resuming from" in said(capsys, *words).out
    whole, resumed = (load_file(f"{name}/adapter_model.safetensors") for name in ("whole", "out"))
    torch.testing.assert_close(resumed, whole, rtol=0, atol=0)


def test_compare_trains_the_adapter_that_the_training_command_does(tmp_path, capsys):
    vit("base")
    shared = [*IMAGES, "--lora_r", 2, "--max_steps", 3, "--per_device_train_batch_size", 4]
    arm = ["--arms", "adamw:learning_rate=0.02", "--seeds", 5, "--output_dir", "race"]
    said(capsys, "compare", "--task", "image", *shared, *arm)
    flags = ["--do_train", "--do_eval", "--optim", "adamw", "--learning_rate", 0.02, "--seed", 5]
    said(capsys, "train-image", *shared, *flags)
    (run,) = json.loads((tmp_path / "race/results.json").read_text())["runs"]
    assert run["eval_loss"] == pytest.approx(results(tmp_path / "out")["eval_loss"], abs=1e-4)


def test_overwriting_leaves_one_kind_of_model_and_never_costs_the_base(tmp_path, capsys):
    vit("base")
    for flags, files in (([], {"config.json"}), (["--lora_r", 2], {"adapter_config.json"}), ([], {"config.json"})):
        said(capsys, "train-image", *IMAGES, *STILL, *flags, "--overwrite_output_dir")
        assert {name for name in ("config.json", "adapter_config.json") if (tmp_path / "out" / name).exists()} == files
    into_base = ["--output_dir", "base", "--overwrite_output_dir"]
    assert "base holds config.json" in refusal(capsys, "train-image", *IMAGES, *LEARN, *into_base)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--lora_alpha", 4], "need --lora_r"),
        (["--lora_r", -1], "must be above 0"),
        (["--lora_r", 2, "--lora_dropout", 1], "below 1"),
        (["--lora_r", 2, "--model_name_or_path", "null"], "LoRA adapts a pretrained model"),
        (["--lora_r", 2, "--lora_target_modules", "q", "value"], "no 'value'. It has: k, lm_head, o, q, v, wi, wo"),
        (["--use_peft"], "Give --lora_r"),
    ],
)
def test_mistakes(flags, message, capsys):
    t5("base")
    assert message in refusal(capsys, "train-translation", *TEXT, *STILL, *flags)


def test_without_peft_the_message_names_the_extra(tmp_path, capsys, monkeypatch):
    t5("base")
    (tmp_path / "adapter").mkdir()
    (tmp_path / "adapter/adapter_config.json").write_text(json.dumps({"peft_type": "LORA"}))
    monkeypatch.setitem(sys.modules, "peft", None)
    assert 'pip install "peft' in refusal(capsys, "train-translation", *TEXT, *LEARN)
    assert 'pip install "peft' in refusal(capsys, "translate", "--model_name_or_path", "adapter", "text/val.en")
