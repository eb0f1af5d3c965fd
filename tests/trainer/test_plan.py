"""What a run decides from its arguments, and what it says of that."""

import copy
import dataclasses
import inspect
import pickle

import pytest
import torch
import transformers as tf
import trl

from hf_sgdhess import SGDHessTrainer, SGDHessTrainingArguments, SOAPHess, UsageError
from hf_sgdhess.trainer import plan
from tests.trainer import zoo
from tests.trainer.running import QUIET, make_trainer, movement

STOCK = [tf.TrainingArguments, trl.SFTConfig]


def through_json(args, folder):
    (folder / "arguments.json").write_text(args.to_json_string())
    return tf.HfArgumentParser(type(args)).parse_json_file(folder / "arguments.json", allow_extra_keys=True)[0]


COPIES = {
    "copy": lambda args, _: copy.copy(args),
    "deepcopy": lambda args, _: copy.deepcopy(args),
    "replace": lambda args, _: dataclasses.replace(args),
    "pickle": lambda args, _: pickle.loads(pickle.dumps(args)),
    "json": through_json,
}


def trainer_of(args, optim="soaphess", **options):
    return SGDHessTrainer(zoo.build("bert"), args, train_dataset=zoo.examples("bert", 32), optim=optim, **options)


@pytest.mark.parametrize("way", COPIES)
@pytest.mark.parametrize("written", [{}, {"learning_rate": 0.003, "adam_beta2": 0.9}], ids=["unset", "written"])
@pytest.mark.parametrize("kind", [SGDHessTrainingArguments, *STOCK])
def test_equal_arguments_train_equally(kind, written, way, tmp_path):
    args = kind(**QUIET, bf16=False, **written)
    first, second = trainer_of(args), trainer_of(COPIES[way](args, tmp_path))
    assert torch.equal(movement(first), movement(second))
    assert ("peak_learning_rate" in second.state.log_history[-1]) == (not written)
    assert second.optimizer.defaults["betas"] == (0.95, written.get("adam_beta2", 0.99))


@pytest.mark.parametrize("kind", STOCK)
@pytest.mark.parametrize("key", ["learning_rate", "adam_beta1"])
def test_a_written_default_of_stock_arguments_is_refused_with_the_way_to_have_it(key, kind):
    value = float(repr(getattr(kind, key)))
    with pytest.raises(UsageError, match=f'optim_args="{key}={value}".*leave it out'):
        trainer_of(kind(**QUIET, bf16=False, **{key: value}))
    assert trainer_of(kind(**QUIET, bf16=False, **{key: value}), "adamw").create_optimizer()  # it means the same there

    trainer = trainer_of(kind(**QUIET, bf16=False, optim_args=f"{key}={value}"))
    for each in (trainer, trainer_of(pickle.loads(pickle.dumps(trainer.args)), optim=None)):  # as a checkpoint has them
        metrics, built = each.train().metrics, each.optimizer.defaults
        assert {"learning_rate": built["lr"], "adam_beta1": built["betas"][0]}[key] == value
        assert ("peak_learning_rate" in metrics) == (key != "learning_rate")


@pytest.mark.parametrize("kind", [SGDHessTrainingArguments, tf.TrainingArguments])
def test_a_run_that_is_resumed_with_its_own_stored_arguments_goes_on_as_it_did(kind, tmp_path):
    saving = {"output_dir": str(tmp_path), "save_strategy": "steps", "save_steps": 2}
    whole = movement(trainer_of(kind(**QUIET | saving)))
    stored = torch.load(tmp_path / "checkpoint-2" / "training_args.bin", weights_only=False)
    resumed = movement(trainer_of(stored, optim=None), resume_from_checkpoint=tmp_path / "checkpoint-2")
    assert stored.learning_rate is None and torch.equal(resumed, whole)


def said(capsys, checkpoint=None, **options):
    capsys.readouterr()
    make_trainer(zoo.build("bert"), zoo.examples("bert", 8), **options).train(checkpoint)
    return capsys.readouterr().out.splitlines(keepends=True)[0]


@pytest.mark.parametrize(
    ("options", "line"),
    [
        ({"learning_rate": None}, 'sgdhess, hvp="exact" and learning_rate="auto" (the default).'),
        ({"optim": "soaphess"}, 'soaphess, hvp="lookahead" and learning_rate=0.002 (as written).'),
        ({"optim": "muon", "learning_rate": "auto"}, 'muon and learning_rate="auto" (as written).'),
        ({"optim": "adamw_torch", "learning_rate": None}, "adamw_torch and learning_rate=5e-05 (the default)."),
        (
            {"trainer_options": {"optimizer_cls_and_kwargs": (SOAPHess, {"lr": 0.3})}},
            'soaphess, hvp="lookahead" and learning_rate=0.3 (as in the optimizer or scheduler that you built).',
        ),
    ],
)
def test_a_run_says_what_it_decided(options, line, capsys):
    assert said(capsys, **options) == f"Training with {line}\n"


def test_it_says_when_the_checkpoint_decided(tmp_path, capsys):
    said(capsys, learning_rate=0.04, output_dir=tmp_path, save_strategy="steps", save_steps=1)
    assert "=0.04 (as in the checkpoint)" in said(capsys, tmp_path / "checkpoint-1", learning_rate=None)


def test_one_call_of_train_reads_the_options_once_and_adds_one_callback(monkeypatch):
    trainer, calls, read = make_trainer(zoo.build("bert"), zoo.examples("bert", 8)), [], plan._options_in
    monkeypatch.setattr(plan, "_options_in", lambda *given: calls.append(given) or read(*given))
    trainer.train()
    ours = [each for each in trainer.callback_handler.callbacks if type(each).__module__.startswith("hf_sgdhess")]
    assert len(calls) == len(ours) == 1


def test_a_subclass_reads_numbers_while_it_creates_the_optimizer_and_the_arguments_stay_unset():
    class Own(SGDHessTrainer):
        def create_optimizer(self, *_):
            self.seen = (self.args.learning_rate, self.args.adam_beta1)
            return super().create_optimizer()

    trainer = make_trainer(zoo.build("bert"), zoo.examples("bert", 4), 4, Own, optim="soaphess", learning_rate=None)
    trainer.train()
    assert trainer.seen == (5e-5, 0.95) and (trainer.args.learning_rate, trainer.args.adam_beta1) == (None, None)


def test_only_a_stock_trainer_is_stopped_by_our_arguments_and_not_code_that_lists_their_attributes():
    assert dict(inspect.getmembers(SGDHessTrainingArguments(**QUIET)))["place_model_on_device"] is None


def test_a_subclass_with_a_learning_rate_of_its_own_may_name_transformers_default_optimizer():
    kind = dataclasses.make_dataclass("Arguments", [("learning_rate", float, 0.02)], bases=(SGDHessTrainingArguments,))
    assert trainer_of(kind(**QUIET, optim="adamw_torch_fused"), optim=None).create_optimizer().defaults["lr"] == 0.02
