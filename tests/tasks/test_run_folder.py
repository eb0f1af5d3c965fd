"""A run owns its folder: it touches no other file, and a repeated command finishes the job."""

import errno
import fcntl
import itertools
import json
import os
import re
import shutil
import signal
import sys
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
from tests.data.samples import numbered, parallel, write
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
        assert len(commits) > 3 and not any({"private.txt", "data_account.json"} & set(files) for files in commits)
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


def test_a_continued_run_holds_out_what_the_first_did_or_is_refused(capsys):
    def corpus(name, rows):
        write(
            Path(name),
            parallel("train", [(de.replace(de[5:], chr(97 + n % 26) * (1 + n // 26)), en[:8]) for n, (de, en) in rows]),
        )
        return ["--dataset_name", name]

    rows = list(enumerate(numbered(90)))
    first, grown, other = corpus("first", rows[:40]), corpus("grown", rows[:50]), corpus("other", rows[50:])
    said(capsys, *TEXT, *first, "--train_val_split", 7, "--output_dir", "one")
    again = [*TEXT, "--model_name_or_path", "one", "--overwrite_output_dir", "--learning_rate", 1e-20]
    said(capsys, *again, *first)
    assert (results(OUT)["eval_samples"], results(OUT)["eval_loss"]) == (7, results(Path("one"))["eval_loss"])
    for flags in ([*first, "--train_val_split", 9], grown, [*grown, "--streaming"]):
        assert "may have been trained on" in refusal(capsys, *again, *flags)
    said(capsys, *again, *other, "--output_dir", "two")
    assert "may have been trained on" in refusal(capsys, *again, *grown, "--model_name_or_path", "two")
    resumed = [*TEXT, *first, "--output_dir", "one", "--resume_from_checkpoint", "last", "--train_val_split", 9]
    assert "may have been trained on" in refusal(capsys, *resumed)


def test_a_run_opens_with_its_account_and_stores_it(capsys):
    write(Path("data"), {"notes.md": "mine"})
    assert re.search(r"^left out +1 file not part of any split: notes.md$", said(capsys, *TRAIN).out, re.M)
    account = json.loads((OUT / "data_account.json").read_text())
    assert account["left_out"] == [
        {"count": 1, "what": "file", "reason": "not part of any split", "names": ["notes.md"]}
    ]
    assert account["understood"]["classes"] == "blue, green, red" and account["format_version"] == 1


@pytest.mark.parametrize("is_listed", [True, False], ids=["today", "a release without the list"])
def test_a_users_file_in_a_checkpoint_and_a_linked_checkpoint_outlast_the_limit(is_listed, capsys):
    words = [*TRAIN, "--max_steps", 8, "--save_total_limit", 2]
    stopped(*words)
    if not is_listed:
        record = json.loads((OUT / "run_settings.json").read_text())
        del record["contents"]
        write(OUT, {"run_settings.json": json.dumps(record)})
    mine = write(OUT, {"checkpoint-2/scores/mine.csv": "4"}) / "checkpoint-2/scores/mine.csv"
    moved = contents((OUT / "checkpoint-4").rename("larger_disk"))
    (OUT / "checkpoint-4").symlink_to("../larger_disk")
    said(capsys, *words)
    assert contents(OUT / "checkpoint-2") == {str(mine): b"4"} and contents("larger_disk") == moved
    assert checkpoints() == ["2", "6", "8"]


def test_the_best_checkpoint_moves_with_its_folder(capsys):
    words = [*TRAIN, "--eval_steps", 2, "--load_best_model_at_end", "--greater_is_better", "true"]
    with mock.patch.object(Trainer, "_evaluate", lambda trainer, *_: {"eval_loss": -trainer.state.global_step}):
        stopped(*words, "--output_dir", "first_name")
        best = shutil.copytree(Path("first_name").rename(OUT) / "checkpoint-2", "best")
        with mock.patch.object(TaskTrainer, "_save_checkpoint"):  # which would find it too
            said(capsys, *words)
    assert_same_weights(OUT, Path(best))


def test_a_file_system_without_locks_will_do(capsys, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", mock.Mock(side_effect=OSError(errno.ENOLCK, "No locks available")))
    assert "out cannot be locked" in said(capsys, *TRAIN, "--cache_dir", "cache").err
    assert results(OUT)["train_steps"] == 6


@pytest.mark.parametrize(
    ("error", "is_full"),
    [
        (OSError(errno.EDQUOT, "Disk quota exceeded"), True),
        (RuntimeError("Error while serializing: I/O error: No space left on device (os error 28)"), True),
        (OSError(errno.EACCES, "Permission denied"), False),
        (RuntimeError("[enforce fail at inline_container.cc:668] . unexpected pos 64 vs 0"), False),
    ],
)
def test_only_a_full_disk_is_called_one(error, is_full, capsys):
    with mock.patch.object(torch, "save", side_effect=error):
        message = refusal(capsys, *TRAIN)
    assert message.startswith("error: Cannot write to out: ") and ("disk is full" in message) == is_full


def test_a_lost_connection_while_saving_is_no_failed_write():
    lost = RuntimeError("[gloo/transport/tcp/pair.cc:547] Connection closed by peer")
    with mock.patch.object(torch, "save", side_effect=lost), pytest.raises(RuntimeError, match="by peer"):
        status(*TRAIN)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("words", [["--help"], ["classify", "--model_name_or_path", "base", "data"], TRAIN])
def test_a_failed_write_to_standard_output_is_one_message(words, capsys, monkeypatch):
    with Path("/dev/full").open("w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        assert status(*words) == 2
    assert capsys.readouterr().err.startswith("error: Cannot write to standard output: [Errno 28]")
