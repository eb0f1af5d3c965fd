"""No access token reaches a file, an upload or a log."""

import dataclasses

import pytest
import torch
import transformers as tf

from hf_sgdhess import SGDHessTrainer, SGDHessTrainingArguments
from hf_sgdhess.tasks.recipes import find_recipe
from tests.stand_in_hub import TOKEN, USER, StandInHub, point_at
from tests.tasks.commands import make_corpora, run, tiny
from tests.trainer import zoo
from tests.trainer.running import QUIET


def files_with_the_token(folder):
    return [path for path in folder.rglob("*") if path.is_file() and TOKEN.encode() in path.read_bytes()]


@pytest.mark.parametrize("kind", [tf.TrainingArguments, SGDHessTrainingArguments])
def test_a_push_uses_the_token_and_does_not_upload_it(kind, tmp_path, monkeypatch):
    options = {
        "output_dir": tmp_path / "pushed",
        "save_strategy": "steps",
        "save_steps": 1,
        "hub_strategy": "checkpoint",
    }
    with StandInHub() as hub:
        point_at(hub.url, tmp_path / "home", monkeypatch)
        args = kind(**QUIET | options, push_to_hub=True, hub_token=TOKEN)
        trainer = SGDHessTrainer(zoo.build("bert"), args, train_dataset=zoo.examples("bert", 4), optim="sgdhess")
        trainer.train()
        trainer.push_to_hub()
        uploaded = hub.files(f"{USER}/pushed", kind="model")
    assert {"training_args.bin", "last-checkpoint/training_args.bin"} <= uploaded.keys()
    assert not [name for name, content in uploaded.items() if TOKEN.encode() in content]
    assert not files_with_the_token(tmp_path / "pushed")
    assert torch.load(tmp_path / "pushed" / "training_args.bin", weights_only=False).hub_token is None
    assert dataclasses.asdict(trainer.args)["hub_token"] == TOKEN


def test_the_token_with_which_a_parent_loaded_its_model(tmp_path):
    fields = [("model_init_kwargs", dict | None, None)]  # as in trl's configurations
    kind = dataclasses.make_dataclass("Arguments", fields, bases=(tf.TrainingArguments,))
    args = kind(**QUIET, model_init_kwargs={"token": TOKEN, "revision": "main"})
    trainer = SGDHessTrainer(zoo.build("bert"), args, optim="sgdhess")
    assert trainer.args.model_init_kwargs == {"revision": "main"} and args.model_init_kwargs["token"] == TOKEN


def test_a_comparison_with_the_token_as_a_flag_and_in_a_recipe(tmp_path, capsys):
    _, _, recipe, *flags = tiny("image", make_corpora(tmp_path), tmp_path / "out")
    (tmp_path / "mine.yaml").write_text(f"{find_recipe(recipe).read_text()}\nhub_token: {TOKEN}\n")
    plan = ["--arms", "sgd:learning_rate=0.1", "--seeds", 0, "--evaluations", 1, "--max_steps", 1]
    run("compare", "--config", tmp_path / "mine.yaml", *flags, *plan, "--hub_token", TOKEN)
    assert (tmp_path / "out" / "results.json").exists() and not files_with_the_token(tmp_path / "out")
    assert TOKEN not in "".join(capsys.readouterr())
