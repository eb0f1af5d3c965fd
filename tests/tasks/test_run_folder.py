"""A run owns its folder: it touches no other file, and a repeated command finishes the job."""

import errno
import itertools
import json
import os
import re
import shutil
import signal
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

import pytest
import torch
from huggingface_hub import HfApi
from PIL import Image
from transformers import Trainer, TrainingArguments

from hf_sgdhess.cli import main
from hf_sgdhess.tasks.image.scoring import ImageScorer
from hf_sgdhess.tasks.output import output_folder
from hf_sgdhess.tasks.trainer import TaskTrainer
from hf_sgdhess.tasks.translation.scoring import TranslationScorer
from tests.data.samples import write
from tests.stand_in_hub import TOKEN, USER, StandInHub, point_at
from tests.tasks.commands import assert_same_weights, refusal, results
from tests.tasks.published_models import EN_DE, QUIET, pictures, said, sentences, t5, vit

pytestmark = pytest.mark.slow

OUT = Path("out")
STEPS = ["--do_train", "--do_eval", "--optim", "adamw", "--learning_rate", 0.01, "--max_steps", 6, "--save_steps", 2]
STEPS += ["--per_device_train_batch_size", 4, "--output_dir", OUT, *QUIET]
TRAIN = ["train-image", "--model_name_or_path", "base", "--dataset_name", "data", *STEPS]
TEXT = ["train-translation", "--model_name_or_path", "t5", "--dataset_name", "text", *EN_DE, *STEPS]
TEXT += ["--generation_max_length", 3]


@pytest.fixture(autouse=True)
def place(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    vit("base"), pictures(tmp_path / "data"), t5("t5"), sentences(tmp_path / "text")


def status(*words):
    return main([str(word) for word in words])


@contextmanager
def at_step(number, action):
    def step(trainer, *args):
        if trainer.state.global_step == number:
            action()
        return usual(trainer, *args)

    usual = TaskTrainer.training_step
    with mock.patch.object(TaskTrainer, "training_step", step):
        yield


def stopped(*words, step=5):
    with at_step(step, mock.Mock(side_effect=KeyboardInterrupt)):
        assert status(*words) == 130


def contents(folder=OUT):
    return {str(path): path.read_bytes() for path in Path(folder).rglob("[!.]*") if path.is_file()}


def checkpoints():
    return sorted(path.name.removeprefix("checkpoint-") for path in OUT.glob("checkpoint-*"))


@pytest.mark.parametrize("flags", [[], ["--overwrite_output_dir"]])
@pytest.mark.parametrize(
    "name", ["README.md", "adapter_model.bin", "all_results.json", "run_settings.json", "checkpoint-4/notes.txt"]
)
def test_a_users_file_is_never_replaced(name, flags, capsys):
    before = contents(write(OUT, {name: "{}"}))
    assert f"out holds {name.partition('/')[0]}, which no run" in refusal(capsys, *TRAIN, *flags)
    assert contents() == before


def test_other_files_and_an_edited_card_outlast_every_run(capsys):
    mine = contents(write(OUT, {"notes.md": "mine", "checkpoint-best/model.safetensors": "mine"}))
    for flags in ([], ["--overwrite_output_dir", "--lora_r", 2]):
        said(capsys, *TRAIN, "--save_total_limit", 1, *flags)
        assert contents().items() >= mine.items() and checkpoints() == ["6", "best"]
    write(OUT, {"README.md": "my own words"})
    assert "README.md" in refusal(capsys, *TRAIN, "--overwrite_output_dir")


def test_a_file_that_appears_during_training_costs_neither_it_nor_the_model(capsys):
    with at_step(3, lambda: write(OUT, {"config.json": "mine"})):
        assert "holds config.json" in refusal(capsys, *TRAIN, "--save_strategy", "no")
    assert (OUT / "config.json").rename("moved").read_text() == "mine"
    with at_step(0, pytest.fail):
        said(capsys, *TRAIN, "--save_strategy", "no")
    assert results(OUT)["train_steps"] == 6


@pytest.mark.parametrize(
    "flags", [["--model_name_or_path", OUT], ["--model_name_or_path", OUT / "checkpoint-2", "--lora_r", 2]]
)
def test_a_run_does_not_replace_the_model_that_it_reads(flags, capsys):
    said(capsys, *TRAIN)
    before = contents()
    assert "The run reads out" in refusal(capsys, *TRAIN, *flags, "--overwrite_output_dir")
    assert contents() == before


def test_scoring_does_not_replace_the_text_that_it_reads(capsys):
    words = ["evaluate", "--model_name_or_path", "t5", *EN_DE, "--output_dir", OUT, "--generation_max_length", 3]
    said(capsys, *words, "--dataset_name", "text")
    again = ["--test_file", OUT / "generated_predictions.txt", "--overwrite_output_dir"]
    assert "The run reads out/generated" in refusal(capsys, *words, *again)


def test_a_second_run_is_refused_while_the_first_lives(capsys):
    with output_folder(OUT):
        assert "Another run is using out" in refusal(capsys, *TRAIN)
    said(capsys, *TRAIN)


def test_wherever_replacing_a_model_is_cut_short_no_mixture_loads_and_the_next_command_finishes():
    def publish(folder, text, names):
        with output_folder(folder) as run, run.publishing(run.files()) as drafts:
            write(drafts, dict.fromkeys(names, text))

    def model(folder):
        return {path.name: path.read_text() for path in folder.glob("[!.r]*")}

    old, new = ["config.json", "model.safetensors", "vocab.json"], ["config.json", "model.safetensors", "merges.txt"]
    wholes, outcomes = [dict.fromkeys(old, "old"), dict.fromkeys(new, "new")], []
    for cut in range(12):
        publish(folder := Path(f"cut{cut}"), "old", old)
        calls = itertools.count()

        def cutting(usual, cut=cut, calls=calls):
            def call(path, *args, **options):
                if next(calls) >= cut and "lock" not in path.name:
                    raise KeyboardInterrupt
                return usual(path, *args, **options)

            return call

        cuts = {name: cutting(getattr(Path, name)) for name in ("replace", "unlink")}
        with mock.patch.multiple(Path, **cuts), suppress(KeyboardInterrupt):
            publish(folder, "new", new)
        assert model(folder) in wholes or "config.json" not in model(folder)
        with output_folder(folder):
            outcomes.append(wholes.index(model(folder)))
    assert outcomes == [0] + [1] * 11


@pytest.mark.parametrize("flags", [[], ["--overwrite_output_dir"]])
def test_a_repeated_command_resumes_whatever_its_flags(flags, capsys):
    said(capsys, *TRAIN, "--output_dir", "whole")
    stopped(*TRAIN, *flags)
    said(capsys, *TRAIN, *flags)
    assert results(OUT)["resumed_from_step"] == 4
    assert_same_weights(OUT, Path("whole"))


def test_a_new_overwrite_flag_starts_again(capsys):
    stopped(*TRAIN)
    said(capsys, *TRAIN, "--overwrite_output_dir")
    assert "resumed_from_step" not in results(OUT)


@pytest.mark.parametrize("again", [[], ["--resume_from_checkpoint", "last"], None])
def test_checkpoints_that_were_given_up_are_not_resumed(again, capsys):
    said(capsys, *TRAIN)
    changed, back = [*TRAIN, "--learning_rate", 0.1], ["--resume_from_checkpoint", OUT / "checkpoint-2"]
    stopped(*changed, *back)
    assert checkpoints() == ["2", "4", "6"]
    said(capsys, *changed, *(back if again is None else again))
    assert results(OUT)["resumed_from_step"] == 4


def test_a_run_never_starts_again_in_silence(capsys):
    stopped(*TRAIN, step=1)
    with at_step(5, mock.Mock(side_effect=KeyboardInterrupt)):
        assert status(*TRAIN, "--save_only_model") == 130 and "Starting again" in capsys.readouterr().out
    assert "--save_only_model" in refusal(capsys, *TRAIN, "--save_only_model")


@pytest.fixture(params=[1, 2], ids=["one_device", "an_idle_second_gpu"])
def visible_devices(request, monkeypatch):
    def with_count(args, set_up=TrainingArguments.__post_init__):
        set_up(args)
        args._n_gpu = request.param  # what transformers sets without a launcher

    monkeypatch.setattr(TrainingArguments, "__post_init__", with_count)


@pytest.mark.usefixtures("visible_devices")
def test_sigterm_saves_at_the_end_of_the_step_and_leaves_the_run_unfinished(capsys):
    words, usual = [*TRAIN, "--enable_jit_checkpoint"], signal.getsignal(signal.SIGTERM)
    with at_step(2, lambda: os.kill(os.getpid(), signal.SIGTERM)):
        assert status(*words) == 130
    assert checkpoints() == ["2", "3"] and signal.getsignal(signal.SIGTERM) == usual
    said(capsys, *words)
    said(capsys, *TRAIN, "--output_dir", "whole")
    assert_same_weights(OUT, Path("whole"))


@pytest.mark.parametrize("lora", [[], ["--lora_r", 2]])
@pytest.mark.parametrize(("words", "scorer"), [(TRAIN, ImageScorer), (TEXT, TranslationScorer)])
def test_a_run_that_stopped_while_scoring_is_scored_and_not_trained_again(words, scorer, lora, capsys):
    words = [*words, *lora, "--save_strategy", "no"]
    said(capsys, *words, "--output_dir", "whole/out")
    with mock.patch.object(scorer, "__call__", side_effect=KeyboardInterrupt):
        assert status(*words) == 130
    with at_step(0, pytest.fail):
        said(capsys, *words)
    assert results(OUT)["eval_loss"] == pytest.approx(results(Path("whole/out"))["eval_loss"], rel=1e-6)
    assert (OUT / "README.md").read_text() == Path("whole/out/README.md").read_text()


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), RuntimeError("No space left")])
def test_a_failed_write_is_one_message_and_keeps_the_old_model(error, capsys):
    said(capsys, *TRAIN)
    old, words = (OUT / "model.safetensors").read_bytes(), [*TRAIN, "--overwrite_output_dir", "--seed", 1]
    with (
        mock.patch.object(torch, "save", wraps=torch.save) as save,
        at_step(3, lambda: setattr(save, "side_effect", error)),
    ):
        assert refusal(capsys, *words).startswith("error: Cannot write to out: ")
    assert (OUT / "model.safetensors").read_bytes() == old
    said(capsys, *words)
    assert results(OUT)["resumed_from_step"] == 2


@pytest.mark.usefixtures("visible_devices")
def test_a_failed_upload_is_repeated_alone_and_takes_only_the_runs_files(tmp_path, monkeypatch, capsys):
    write(OUT, {"private.txt": "mine"})
    with StandInHub() as hub:
        point_at(hub.url, tmp_path / "home", monkeypatch, token=TOKEN)
        with mock.patch.object(HfApi, "upload_folder", side_effect=ConnectionError("no network")):
            assert "upload failed: no network" in refusal(capsys, *TRAIN, "--push_to_hub", "--hub_strategy", "end")
        with at_step(0, pytest.fail):
            said(capsys, *TRAIN, "--push_to_hub")
        said(capsys, *TRAIN, "--push_to_hub", "--overwrite_output_dir", "--seed", 1)  # which uploads as it trains
        commits = hub.repos["model", f"{USER}/out"].commits.values()
        assert len(commits) > 3 and not any("private.txt" in files for files in commits)
        assert hub.files(f"{USER}/out", kind="model")["model.safetensors"] == (OUT / "model.safetensors").read_bytes()
        assert "an earlier run" in refusal(capsys, *TRAIN, "--push_to_hub", "--seed", 1)


def rename_a_class():
    for split in ("train", "val"):
        Path("data", split, "blue").rename(Path("data", split, "sky"))


@pytest.mark.parametrize("asked", [[], ["--resume_from_checkpoint", "last"]])
@pytest.mark.parametrize(
    ("words", "change", "message"),
    [
        (TRAIN, rename_a_class, "classes differ .*gone: blue; new: sky"),
        (TRAIN, lambda: Path("data/train/red/0.png").unlink(), r"train data has changed .*9 rows, now 8"),
        (TRAIN, lambda: Image.new("RGB", (16, 16)).save("data/val/red/0.png"), "validation data .*its content"),
        (TEXT, lambda: write(Path("text"), {"train.de": "Ja.\n" * 9}), "train data .*its content"),
    ],
)
def test_changed_data_is_named_and_not_resumed_on(words, change, message, asked, capsys):
    stopped(*words)
    change()
    assert re.search(message, refusal(capsys, *words, *asked))


def test_data_that_was_only_copied_is_the_same(capsys):
    stopped(*TRAIN)
    shutil.copytree(Path("data").rename("old"), "data", copy_function=shutil.copy)
    said(capsys, *TRAIN, "--cache_dir", "elsewhere")
    assert results(OUT)["resumed_from_step"] == 4


def test_a_folder_of_an_earlier_release_resumes_and_can_be_overwritten(capsys):
    def as_released():
        settings = json.loads((OUT / "run_settings.json").read_text())["settings"]
        write(OUT, {"run_settings.json": json.dumps({"format_version": 1, "settings": settings})})

    stopped(*TRAIN)
    as_released()
    said(capsys, *TRAIN)
    assert results(OUT)["resumed_from_step"] == 4
    as_released()
    assert "an earlier run" in refusal(capsys, *TRAIN)
    said(capsys, *TRAIN, "--overwrite_output_dir", "--max_steps", 2)
    assert checkpoints() == ["2"]


def test_the_best_checkpoint_outlasts_the_limit_as_in_trainer(capsys):
    best = ["--eval_steps", 2, "--load_best_model_at_end", "--greater_is_better", "true", "--save_total_limit"]
    for limit, kept in ((2, ["2", "6"]), (1, ["2"])):
        with mock.patch.object(Trainer, "_evaluate", lambda trainer, *_: {"eval_loss": -trainer.state.global_step}):
            said(capsys, *TRAIN, *best, limit, "--overwrite_output_dir")
        assert checkpoints() == kept


@pytest.mark.parametrize(("words", "data"), [(TRAIN, "data"), (TEXT, "text")])
def test_evaluate_holds_out_only_the_rows_that_training_did(words, data, capsys):
    said(capsys, *words, "--output_dir", "trained_on_all")
    for path in list(Path(data).glob("val*")):
        path.rename(f"{data}_{path.name}")
    said(capsys, *words, "--train_val_split", 3)
    evaluate = ["evaluate", "--dataset_name", data, "--model_name_or_path"]
    assert "held out of" in said(capsys, *evaluate, OUT, "--output_dir", "scores").out
    assert results(Path("scores"))["eval_loss"] == results(OUT)["eval_loss"]
    assert "--validation_file" in refusal(capsys, *evaluate, "trained_on_all")
    assert "--validation_file" in refusal(capsys, *evaluate, OUT, "--train_val_split", 4)
    assert "held out" not in said(capsys, *evaluate, words[2], *(EN_DE if data == "text" else [])).out
