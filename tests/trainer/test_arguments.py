"""Choosing an optimizer by name."""

import copy
import dataclasses
import json
import pickle

import pytest
import torch
import transformers as tf
import yaml

import hf_sgdhess as hs
from hf_sgdhess import SGDHessTrainer, SGDHessTrainingArguments, UsageError
from hf_sgdhess.optim.baselines import SOAP
from hf_sgdhess.optim.muon import Muon
from hf_sgdhess.trainer.registry import OPTIMIZERS
from tests.trainer import zoo
from tests.trainer.running import QUIET, make_trainer, movement, weights

CLASSES = {
    "sgdhess": (hs.SGDHess, 0.01),
    "sgdhess_normalized": (hs.NormalizedSGDHess, 0.002),
    "sgdhess_adaptive": (hs.AdaptiveSGDHess, 0.002),
    "adamhess": (hs.AdamHess, 5e-5),
    "soaphess": (hs.SOAPHess, 5e-5),
    "muon": (Muon, 5e-5),
    "soap": (SOAP, 5e-5),
    "sgd": (torch.optim.SGD, 0.01),
    "nesterov": (torch.optim.SGD, 0.01),
    "adam": (torch.optim.Adam, 5e-5),
    "nadam": (torch.optim.NAdam, 5e-5),
    "adamw_torch": (torch.optim.AdamW, 5e-5),
    "adafactor": (tf.Adafactor, 5e-5),
}
OPTIONS = {"momentum": 0.8, "dampening": 0.5, "correction": 0.25, "max_momentum_norm": 3.0, "hvp": "extrapolate"}


def optimizer_for(args, **options):
    return SGDHessTrainer(zoo.build("lstm"), args, **options).create_optimizer()


def assert_has_options(optimizer):
    assert type(optimizer) is hs.SGDHess
    assert {**optimizer.param_groups[0], "hvp": optimizer.hvp}.items() >= OPTIONS.items()


@pytest.mark.parametrize("name", CLASSES)
def test_each_name_gives_its_class_and_default_rate(name):
    for optimizer in (
        optimizer_for(SGDHessTrainingArguments(**QUIET, optim=name)),
        optimizer_for(SGDHessTrainingArguments(**QUIET), optim=name),
        optimizer_for(tf.TrainingArguments(**QUIET), optim=name),
    ):
        assert (type(optimizer), optimizer.param_groups[0]["lr"]) == CLASSES[name]


def test_stock_arguments_with_the_default_optimizer_are_refused_with_both_ways_to_choose():
    args = tf.TrainingArguments(**QUIET, learning_rate=0.2)
    with pytest.raises(UsageError, match=r'optim="sgdhess" or optim="adamw_torch_fused".*SGDHessTrainingArguments\('):
        optimizer_for(args)
    optimizer = optimizer_for(args, optim="sgdhess")
    assert (type(optimizer), optimizer.defaults["lr"], args.optim) == (hs.SGDHess, 0.2, type(args).optim)
    assert type(optimizer_for(args, optim="adamw_torch_fused")) is torch.optim.AdamW
    assert type(optimizer_for(tf.TrainingArguments(**QUIET, optim="adagrad"))) is torch.optim.Adagrad


def test_without_any_arguments_the_optimizer_is_sgdhess(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert type(SGDHessTrainer(zoo.build("lstm")).create_optimizer()) is hs.SGDHess


@pytest.mark.parametrize("kind", [SGDHessTrainingArguments, hs.Seq2SeqSGDHessTrainingArguments])
def test_options_survive_command_line_yaml_and_json(kind, tmp_path):
    parser = tf.HfArgumentParser(kind)
    flags = [word for key, value in OPTIONS.items() for word in (f"--{key}", str(value))]
    (args,) = parser.parse_args_into_dataclasses(["--output_dir", str(tmp_path), *flags])
    (tmp_path / "a.json").write_text(args.to_json_string())
    (tmp_path / "a.yaml").write_text(yaml.safe_dump(json.loads(args.to_json_string())))
    for again in (
        args,
        dataclasses.replace(args),
        *parser.parse_json_file(tmp_path / "a.json"),
        *parser.parse_yaml_file(tmp_path / "a.yaml"),
    ):
        assert_has_options(optimizer_for(again))


def test_optim_args_sets_the_same_options():
    text = ", ".join(f"{key}={value}" for key, value in OPTIONS.items())
    assert_has_options(optimizer_for(SGDHessTrainingArguments(**QUIET, optim_args=text, momentum=0.1)))
    assert_has_options(optimizer_for(tf.TrainingArguments(**QUIET, optim_args=text), optim="sgdhess"))
    adam = optimizer_for(
        SGDHessTrainingArguments(**QUIET, optim="adamhess", adam_beta1=0.7, optim_args="adam_beta2=0.9")
    )
    assert adam.defaults["betas"] == (0.7, 0.9)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, ((0.95, 0.99), "lookahead", 10)),
        ({"hvp": "exact", "adam_beta1": 0.9, "refresh_interval": 3}, ((0.9, 0.99), "exact", 3)),
        ({"momentum": 0.8, "adam_beta2": 0.999}, ((0.8, 0.999), "lookahead", 10)),
        ({"optim_args": "hvp=exact,adam_beta2=0.999,refresh_interval=3"}, ((0.95, 0.999), "exact", 3)),
    ],
)
def test_soaphess_has_its_own_defaults_and_what_is_set_wins(options, expected):
    named = SGDHessTrainingArguments(**QUIET, **options, optim="soaphess")
    optimizers = [optimizer_for(named), optimizer_for(dataclasses.replace(named))]
    if "refresh_interval" not in str(options):  # which the default optimizer would refuse
        optimizers.append(optimizer_for(SGDHessTrainingArguments(**QUIET, **options), optim="soaphess"))
    for optimizer in optimizers:
        assert (optimizer.defaults["betas"], optimizer.hvp, optimizer.defaults["refresh_interval"]) == expected


@pytest.mark.filterwarnings("error:optim=")
@pytest.mark.parametrize("name", ["sgdhess", "adamhess", "adamw", "adafactor"])
def test_an_unset_beta_is_none_and_follows_the_optimizer_through_every_copy(name):
    args = SGDHessTrainingArguments(**QUIET, optim=name, adam_beta2=0.999)
    for again in (args, dataclasses.replace(args), copy.deepcopy(args), pickle.loads(pickle.dumps(args))):
        assert (again.hvp, again.adam_beta1, again.adam_beta2) == (None, None, 0.999)
        assert optimizer_for(again, optim="soaphess").defaults["betas"] == (0.95, 0.999)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_every_option_in_a_signature_of_ours_has_a_field_and_is_read_as_its_type(name):
    info = OPTIMIZERS[name]
    if info.optimizer.__module__.startswith("hf_sgdhess"):
        others = {"params", "lr", "betas", "eps", "weight_decay", "seed", "embeddings_and_heads"}
        assert info.defaults.keys() - others <= set(info.options)
        assert info.is_ours == ("correction" in info.defaults)
    assert info.betas == info.defaults.get("betas", info.betas) and info.hvp == info.defaults.get("hvp", info.hvp)
    written = {key: value for key, value in info.defaults.items() if key in info.options}
    text = ",".join(f"{key}={value}" for key, value in written.items())
    _, options = SGDHessTrainer.get_optimizer_cls_and_kwargs(
        SGDHessTrainingArguments(**QUIET, optim=name, optim_args=text)
    )
    assert {key: options.get(key) for key in written} == written
    assert all(type(options[key]) is int for key in ("rank", "max_side", "refresh_interval") if key in written)


@pytest.mark.parametrize("kind", [SGDHessTrainingArguments, tf.TrainingArguments])
def test_a_subclasss_defaults_count_as_set(kind):
    @dataclasses.dataclass
    class Arguments(kind):
        momentum: float = 0.7
        adam_beta2: float = 0.98

    assert optimizer_for(Arguments(**QUIET), optim="soaphess").defaults["betas"] == (0.7, 0.98)


@pytest.mark.parametrize("kind", [SGDHessTrainingArguments, tf.TrainingArguments])
def test_a_subclasss_own_field_called_rank_is_not_taken_for_the_option(kind):
    args = dataclasses.make_dataclass("Arguments", [("rank", int, 8)], bases=(kind,))(**QUIET)
    assert type(optimizer_for(args, optim="sgdhess")) is hs.SGDHess
    assert optimizer_for(args, optim="soaphess").defaults["rank"] == 16
    assert optimizer_for(SGDHessTrainingArguments(**QUIET, optim="soaphess", rank=8)).defaults["rank"] == 8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optim": "sgdhes"}, "Did you mean 'sgdhess'.*sgdhess_adaptive.*adamw_torch"),
        ({"optim_args": "momentun=0.9"}, "Did you mean 'momentum'.*max_momentum_norm"),
        ({"optim": "sgd", "optim_args": "momentun=0.9"}, "nesterov"),
        ({"optim_args": "momentum=high"}, "momentum must be a number"),
        ({"hvp": "approximate"}, "exact, extrapolate"),
        ({"momentum": 1.0}, r"momentum must be in \[0, 1\)"),
        ({"offset": 2.0}, "sgdhess has no option offset"),
        ({"optim": "soaphess", "refresh_interval": 0}, r"refresh_interval must be a whole number in \[1, inf\)"),
        ({"optim": "soaphess", "optim_args": "max_side=1.5"}, "max_side must be a whole number"),
        ({"optim": "soaphess", "optim_args": "rank=1.5"}, "rank must be a whole number"),
        ({"hvp": "lookahead"}, "for soaphess and adamhess"),
        ({"optim": "adamhess", "max_side": 8}, "adamhess has no option max_side"),
        ({"optim": "muon", "momentum": 1.0}, r"momentum must be in \[0, 1\)"),
        ({"deepspeed": {"zero_optimization": {"stage": 2}}}, "DeepSpeed.*DDP"),
    ],
)
def test_mistakes_name_the_valid_choices(options, message):
    with pytest.raises(UsageError, match=message):
        SGDHessTrainingArguments(**QUIET, **options)


@pytest.mark.parametrize("warmup", [0, 2])
@pytest.mark.parametrize("kind", [hs.SGDHess, hs.NormalizedSGDHess, hs.AdaptiveSGDHess, hs.AdamHess, hs.SOAPHess])
def test_a_stock_trainer_refuses_the_methods_that_need_our_backward_pass(kind, warmup):
    model = zoo.build("bert")
    before = weights(model)
    args = tf.TrainingArguments(**{**QUIET, "lr_scheduler_type": "linear"}, warmup_steps=warmup, max_steps=1)
    optimizer = kind(model.parameters(), 0.1, hvp="extrapolate" if kind is hs.SOAPHess else "exact")
    trainer = tf.Trainer(model, args, train_dataset=zoo.examples("bert", 8), optimizers=(optimizer, None))
    with pytest.raises(UsageError, match="SGDHessTrainer"):
        trainer.train()
    assert torch.equal(weights(model), before)


def test_an_optimizer_object_or_class_trains_as_its_name_does():
    data, model = zoo.examples("bert", 12), zoo.build("bert")
    by_name = movement(make_trainer(zoo.build("bert"), data, hvp="extrapolate"))
    options = {"lr": 0.05, "hvp": "extrapolate"}
    given = {"optimizers": (hs.SGDHess(model.parameters(), **options), None)}
    assert torch.equal(movement(make_trainer(model, data, trainer_options=given)), by_name)
    given = {"optimizer_cls_and_kwargs": (hs.SGDHess, options)}
    assert torch.equal(movement(make_trainer(zoo.build("bert"), data, trainer_options=given)), by_name)


def test_the_seq2seq_trainer_trains_and_generates():
    data = zoo.examples("marian", 8)
    args = hs.Seq2SeqSGDHessTrainingArguments(
        **QUIET, learning_rate=0.01, per_device_train_batch_size=4, predict_with_generate=True, generation_max_length=6
    )
    trainer = hs.Seq2SeqSGDHessTrainer(zoo.build("marian"), args, train_dataset=data)
    assert torch.equal(movement(trainer), movement(make_trainer(zoo.build("marian"), data, learning_rate=0.01)))
    assert trainer.predict(data).predictions[:, 0].tolist() == [2] * 8


def test_the_mixin_must_come_first():
    with pytest.raises(UsageError, match="must come first"):
        type("Wrong", (tf.Trainer, hs.SGDHessMixin), {})


def test_the_model_card_names_the_real_optimizer(tmp_path):
    args = tf.TrainingArguments(**{**QUIET, "output_dir": tmp_path}, optim_args="momentum=0.8", learning_rate=0.03)
    trainer = SGDHessTrainer(zoo.build("bert"), args, train_dataset=zoo.examples("bert", 8), optim="sgdhess_normalized")
    trainer.train()
    trainer.create_model_card()
    card = (tmp_path / "README.md").read_text()
    assert all(line in card for line in ("optim: sgdhess_normalized", "momentum: 0.8", "hvp: exact", "correction: 1.0"))
    assert "adam" not in card.lower()
