"""What the training commands leave behind, and how they stop and go on."""

import json
import math
import shutil

import pytest
import sentencepiece
import torch
import transformers as tf
from safetensors.torch import load_file
from torch.optim.optimizer import register_optimizer_step_post_hook

from hf_sgdhess.cli import main
from tests.stand_in_hub import TOKEN, USER, StandInHub, point_at
from tests.tasks.commands import assert_same_weights, refusal, results, run, tiny

pytestmark = pytest.mark.slow

both_tasks = pytest.mark.parametrize("task", ["translation", "image"])


@both_tasks
def test_the_results_have_the_promised_keys(task, trained):
    outcome, metric = results(trained[task]), {"translation": "bleu", "image": "accuracy"}[task]
    assert [outcome[f"{split}_samples"] for split in ("train", "eval", "predict")] == [70, 13, 13]
    assert all(
        outcome[key] > 0 for key in ("train_loss", "eval_loss", "predict_loss", f"eval_{metric}", f"predict_{metric}")
    )
    assert outcome["format_version"] == 1


@pytest.mark.parametrize(
    ("flags", "hvp"),
    [
        ([], "exact"),
        (["--optim_args", "hvp=extrapolate"], "extrapolate"),
        (["--optim", "soaphess"], "lookahead"),
        (["--optim", "sgd"], None),
    ],
)
def test_the_results_record_the_hvp_that_was_used(flags, hvp, corpora, tmp_path):
    run(*tiny("image", corpora, tmp_path), "--max_steps", 1, *flags)
    assert results(tmp_path).get("hvp") == hvp


@pytest.mark.parametrize("evaluation", ["no", "steps"])
def test_a_schedule_free_optimizer_is_scored_and_saved_at_the_mean_of_its_iterates(evaluation, corpora, tmp_path):
    iterates = []

    def record(optimizer, *_):
        iterates.extend(state["z"].clone() for state in optimizer.state.values() if state["z"].shape == (3, 16))

    flags = ["--optim", "schedule_free_adamw", "--learning_rate", 0.05, "--max_steps", 4, "--eval_steps", 4]
    with register_optimizer_step_post_hook(record):
        run(*tiny("image", corpora, tmp_path), *flags, "--eval_strategy", evaluation, "--do_eval")
    (saved,) = (weight for weight in load_file(tmp_path / "model.safetensors").values() if weight.shape == (3, 16))
    assert len(iterates) == 4
    torch.testing.assert_close(saved, torch.stack(iterates).mean(0))
    history = json.loads((tmp_path / "trainer_state.json").read_text())["log_history"]
    expected = [pytest.approx(results(tmp_path)["eval_loss"])] if evaluation == "steps" else []
    assert [entry["eval_loss"] for entry in history if "eval_loss" in entry] == expected


def test_predictions_are_those_of_the_saved_model_in_input_order(trained, corpora):
    folder = trained["translation"]
    model, tokenizer = tf.AutoModelForSeq2SeqLM.from_pretrained(folder), tf.AutoTokenizer.from_pretrained(folder)
    sources, targets = (
        (corpora["translation"] / f"test.{side}").read_text().splitlines()[:13] for side in ("de", "en")
    )
    one_by_one = [
        tokenizer.decode(model.generate(**tokenizer(text, return_tensors="pt"))[0], skip_special_tokens=True)
        for text in sources
    ]
    assert (folder / "generated_predictions.txt").read_text().splitlines() == one_by_one
    assert len(set(one_by_one)) > 3
    batch = tokenizer(sources, text_target=targets, padding=True, return_tensors="pt")
    batch["labels"][batch["labels"] == tokenizer.pad_token_id] = -100
    assert results(folder)["predict_loss"] == pytest.approx(model(**batch).loss.item(), rel=1e-5)


def test_the_saved_classifier_carries_its_code_and_class_names(trained):
    model = tf.AutoModelForImageClassification.from_pretrained(trained["image"], trust_remote_code=True)
    assert model.config.id2label == {0: "0", 1: "1", 2: "2"}
    assert "hf_sgdhess" not in (trained["image"] / "resnet.py").read_text()


@pytest.mark.parametrize(
    "extra", [[], ["--streaming"], ["--dataloader_num_workers", 1]], ids=["plain", "stream", "workers"]
)
@both_tasks
def test_repeating_a_stopped_command_resumes_to_the_same_bits(task, extra, corpora, tmp_path, capsys):
    flags = [
        "--max_steps",
        8,
        "--gradient_accumulation_steps",
        2,
        "--save_strategy",
        "steps",
        "--save_steps",
        1,
        "--save_total_limit",
        9,
        *extra,
    ]
    run(*tiny(task, corpora, tmp_path / "whole"), *flags, "--eval_strategy", "epoch")
    stopped = shutil.copytree(tmp_path / "whole", tmp_path / "stopped")
    for name in (
        "all_results.json",
        "model.safetensors",
        "checkpoint-8/trainer_state.json",
        "checkpoint-7/rng_state.pth",
    ):
        (stopped / name).unlink()
    (stopped / "checkpoint-6" / "model.safetensors").write_bytes(b"\x10\0\0")
    command = [*tiny(task, corpora, stopped), *flags, "--eval_strategy", "epoch"]
    assert "differs in learning_rate" in refusal(capsys, *command, "--learning_rate", 0.001)
    run(*command)
    assert "checkpoint-5." in capsys.readouterr().out
    assert_same_weights(stopped, tmp_path / "whole")


@pytest.mark.parametrize("step", [2, 4])
def test_a_resumed_run_says_where_its_loss_and_time_start(step, corpora, tmp_path):
    flags = ["--max_steps", 4, "--save_strategy", "steps", "--save_steps", 2, "--logging_steps", 1]
    run(*tiny("image", corpora, tmp_path / "whole"), *flags)
    checkpoint = (tmp_path / "whole" / f"checkpoint-{step}").rename(tmp_path / "kept")
    run(*tiny("image", corpora, tmp_path / "resumed"), *flags, "--resume_from_checkpoint", checkpoint)
    whole, resumed = results(tmp_path / "whole"), results(tmp_path / "resumed")
    logs = json.loads((tmp_path / "whole" / "trainer_state.json").read_text())["log_history"]
    later = [log["loss"] for log in logs if "loss" in log and log["step"] > step]
    assert resumed["train_loss"] == (pytest.approx(sum(later) / len(later)) if later else None)
    assert resumed.pop("resumed_from_step") == step and resumed.keys() == whole.keys()
    of_the_whole_run = [key for key in whole if not key.endswith(("train_loss", "_runtime", "_per_second"))]
    assert {key: resumed[key] for key in of_the_whole_run} == {key: whole[key] for key in of_the_whole_run}


def test_an_earlier_run_is_replaced_only_on_request_and_only_by_one_that_can_start(corpora, trained, tmp_path, capsys):
    folder = shutil.copytree(trained["image"], tmp_path / "run")
    command = [*tiny("image", corpora, folder), "--max_steps", 2]
    assert "--overwrite_output_dir" in refusal(capsys, *command)
    assert "fp16" in refusal(capsys, *command, "--overwrite_output_dir", "--fp16")
    assert results(folder) == results(trained["image"])
    run(*command, "--overwrite_output_dir")
    assert results(folder)["train_steps"] == 2 and not (folder / "predictions.txt").exists()


def test_accumulating_a_whole_batch_takes_the_same_steps(corpora, tmp_path):
    words = [word for word in tiny("translation", corpora, tmp_path) if word not in ("--max_tokens", 120)]
    flags = ["--total_batch_tokens", 60, "--max_steps", 4, "--dtype", "float64", "--do_eval", "false"]
    flags += ["--config_overrides", "d_model=16,encoder_layers=1,decoder_layers=1"]
    for count in (1, 7):  # more micro-batches than a batch has pairs
        run(*words, *flags, "--gradient_accumulation_steps", count, "--output_dir", tmp_path / str(count))
    torch.testing.assert_close(*(load_file(tmp_path / name / "model.safetensors") for name in "17"), rtol=0, atol=1e-10)


def test_a_run_whose_recipe_gave_the_batch_of_its_one_device_resumes(corpora, tmp_path):
    words = [word for word in tiny("translation", corpora, tmp_path) if word not in ("--max_tokens", 120)]
    words += ["--max_steps", 2, "--save_strategy", "steps", "--save_steps", 1, "--do_eval", "false"]
    run(*words, "--max_tokens", 1024)
    (tmp_path / "model.safetensors").unlink()
    (tmp_path / "all_results.json").unlink()
    run(*words)
    assert results(tmp_path)["resumed_from_step"] == 2


def test_divergence_ends_the_command_with_advice(corpora, tmp_path, capsys):
    flags = ["--learning_rate", 1e30, "--max_steps", 30, "--hvp", "extrapolate"]
    assert main([str(word) for word in (*tiny("translation", corpora, tmp_path), *flags)]) == 1
    assert "error: Training diverged" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("task", "flags"),
    [
        (
            "translation",
            [
                "--model_type",
                "t5",
                "--config_overrides",
                "d_model=8,d_kv=4,d_ff=8,num_layers=1,num_heads=2",
                "--source_prefix",
                "de: ",
            ],
        ),
        ("translation", ["--model_type", "m2m_100", "--label_smoothing_factor", 0.1, "--dtype", "bfloat16"]),
        (
            "image",
            [
                "--model_type",
                "vit",
                "--config_overrides",
                "hidden_size=8,num_hidden_layers=1,num_attention_heads=2,intermediate_size=8,patch_size=4",
            ],
        ),
    ],
    ids=["t5", "m2m100", "vit"],
)
def test_other_architectures_train_from_scratch_and_fine_tune(task, flags, corpora, tmp_path):
    run(*tiny(task, corpora, tmp_path / "base"), *flags, "--max_steps", 3)
    assert json.loads((tmp_path / "base" / "config.json").read_text())["model_type"] == flags[1]
    tune = ["--model_name_or_path", tmp_path / "base", "--config_overrides", "", "--learning_rate", 0, *flags[4:]]
    run(*tiny(task, corpora, tmp_path / "tuned"), *tune, "--max_steps", 2)
    assert_same_weights(tmp_path / "base", tmp_path / "tuned")


def test_fine_tuning_a_marian_model_with_its_sentencepiece_tokenizer(corpora, tmp_path):
    texts = [str(corpora["translation"] / f"valid.{side}") for side in ("de", "en")]
    sentencepiece.SentencePieceTrainer.train(input=texts, model_prefix=tmp_path / "spm", vocab_size=60, minloglevel=2)
    pieces = [line.split("\t")[0] for line in (tmp_path / "spm.vocab").read_text().splitlines()]
    (tmp_path / "vocab.json").write_text(json.dumps({piece: index for index, piece in enumerate([*pieces, "<pad>"])}))
    tf.MarianTokenizer(*(str(tmp_path / name) for name in ("spm.model", "spm.model", "vocab.json"))).save_pretrained(
        tmp_path / "base"
    )
    ids = {
        "vocab_size": 61,
        "pad_token_id": 60,
        "decoder_start_token_id": 60,
        "eos_token_id": 2,
        "forced_eos_token_id": 2,
    }
    tf.MarianMTModel(tf.MarianConfig(**ids, d_model=16, encoder_layers=1, decoder_layers=1)).save_pretrained(
        tmp_path / "base"
    )
    flags = [
        "--model_name_or_path",
        tmp_path / "base",
        "--config_overrides",
        "",
        "--generation_max_length",
        5,
        "--check_hvp",
    ]
    run(*tiny("translation", corpora, tmp_path / "tuned"), *flags, "--max_steps", 10, "--learning_rate", 0.1)
    assert results(tmp_path / "tuned")["eval_loss"] < math.log(61) - 0.2
    assert type(tf.AutoTokenizer.from_pretrained(tmp_path / "tuned")) is tf.MarianTokenizer


def test_fine_tuning_on_other_classes_gets_a_new_head(corpora, trained, tmp_path):
    data = shutil.copytree(corpora["image"], tmp_path / "data", ignore=shutil.ignore_patterns("0"))
    flags = ["--model_name_or_path", trained["image"], "--max_steps", 2, "--do_eval", "false"]
    run(*tiny("image", {"image": data}, tmp_path / "out"), *flags)
    assert json.loads((tmp_path / "out" / "config.json").read_text())["id2label"] == {"0": "1", "1": "2"}


def test_the_best_model_by_bleu_is_the_one_reported(corpora, tmp_path):
    flags = [
        "--eval_strategy",
        "steps",
        "--eval_steps",
        10,
        "--save_strategy",
        "steps",
        "--save_steps",
        10,
        "--max_steps",
        30,
    ]
    best = ["--load_best_model_at_end", "--metric_for_best_model", "bleu", "--greater_is_better", "false"]
    run(*tiny("translation", corpora, tmp_path), *flags, *best, "--optim", "adamw", "--learning_rate", 0.01)
    history = json.loads((tmp_path / "trainer_state.json").read_text())["log_history"]
    scores = [entry["eval_bleu"] for entry in history if "eval_bleu" in entry]
    assert results(tmp_path)["eval_bleu"] == min(scores) < scores[-1]


def test_hub_data_in_and_a_model_with_its_card_out(corpora, tmp_path, monkeypatch):
    sides = [(corpora["translation"] / f"valid.{side}").read_text().splitlines() for side in ("de", "en")]
    rows = "".join(json.dumps({"translation": {"de": de, "en": en}}) + "\n" for de, en in zip(*sides, strict=True))
    with StandInHub() as hub:
        hub.add("org/pairs", {"train.jsonl": rows, "validation.jsonl": rows})
        point_at(hub.url, tmp_path / "home", monkeypatch, token=TOKEN)
        flags = ["--push_to_hub", "--max_steps", 2, "--momentum", 0.8]
        run(*tiny("translation", {"translation": "org/pairs"}, tmp_path / "pushed"), *flags)
        card = hub.files(f"{USER}/pushed", kind="model")["README.md"].decode()
        run(
            "evaluate",
            "--model_name_or_path",
            f"{USER}/pushed",
            "--dataset_name",
            "org/pairs",
            "--max_eval_samples",
            13,
            "--output_dir",
            tmp_path / "scored",
        )
    assert all(
        part in card for part in ("optim: sgdhess", "momentum: 0.8", "hvp: exact", "max_tokens: 120", "org/pairs")
    )
    assert results(tmp_path / "scored")["eval_loss"] == results(tmp_path / "pushed")["eval_loss"]
