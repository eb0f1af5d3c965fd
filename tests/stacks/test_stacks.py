"""trl's scripts and an adopted trainer, against the same trainer with the mixin. The plugins need their own tools."""

import json
import re
from pathlib import Path

import datasets
import pytest
import torch
import transformers as tf
import trl
import yaml

from hf_sgdhess import SGDHessMixin, SOAPHess, UsageError
from hf_sgdhess.cli import main
from hf_sgdhess.stacks.adoption import adopt
from tests.trainer import zoo
from tests.trainer.running import QUIET, make_trainer, movement, weights

SETTINGS = {"use_cpu": True, "bf16": False, "max_steps": 3, "per_device_train_batch_size": 2, "report_to": "none"}
TEXTS = zoo.sentences(8)
ROWS = {
    "sft": [{"text": text} for text in TEXTS],
    "dpo": [
        {"prompt": a, "chosen": f" {b}", "rejected": f" {c}"}
        for a, b, c in zip(TEXTS, TEXTS[1:], TEXTS[2:], strict=False)
    ],
}


@pytest.mark.slow
@pytest.mark.usefixtures("fresh_accelerate")
@pytest.mark.parametrize(("script", "rate"), [("sft", "auto"), ("sft", None), ("sft", 2e-5), ("dpo", 0.003)])
def test_trls_script_trains_as_its_trainer_does_with_the_mixin(script, rate, tmp_path):
    model, data, written = tmp_path / "model", tmp_path / "data", {} if rate is None else {"learning_rate": rate}
    zoo.build("llama", dtype=torch.float32).save_pretrained(model)
    zoo.tokenizer().save_pretrained(model)
    data.mkdir()
    (data / "train.jsonl").write_text("\n".join(map(json.dumps, ROWS[script])))
    ours = {"model_name_or_path": str(model), "dataset_name": str(data), "optim": "soaphess", "rank": 2, **written}
    (config := tmp_path / "config.yaml").write_text(yaml.safe_dump(SETTINGS | ours))
    assert main(["trl", script, "--config", str(config), "--output_dir", str(tmp_path / "out"), "--max_side", "4"]) == 0

    kind = type("Trainer", (SGDHessMixin, getattr(trl, f"{script.upper()}Trainer")), {})
    options = ",".join(f"{key}={value}" for key, value in {"rank": 2, "max_side": 4, **written}.items())
    args = getattr(trl, f"{script.upper()}Config")(str(tmp_path), optim_args=options, **SETTINGS)
    expected = kind(str(model), args=args, train_dataset=datasets.Dataset.from_list(ROWS[script]), optim="soaphess")
    assert movement(expected).abs().max() > (1e-5 if rate == 2e-5 else 1e-3)
    assert torch.equal(weights(tf.AutoModelForCausalLM.from_pretrained(tmp_path / "out")), weights(expected.model))


@pytest.mark.slow
@pytest.mark.usefixtures("fresh_accelerate")
def test_the_manuals_configuration_trains_an_adapter_with_auto(tmp_path, capsys):
    zoo.build("llama", dtype=torch.float32).save_pretrained(tmp_path / "model")
    zoo.tokenizer().save_pretrained(tmp_path / "model")
    datasets.Dataset.from_list(ROWS["sft"]).to_json(tmp_path / "data" / "train.jsonl")
    folders = {"model_name_or_path": "model", "dataset_name": "data", "output_dir": "out"}
    flags = SETTINGS | {flag: tmp_path / name for flag, name in folders.items()}
    config = Path(__file__).parents[2] / "examples" / "trl_sft.yaml"
    assert main(["trl", "sft", "--config", str(config), *(f"--{key}={value}" for key, value in flags.items())]) == 0
    assert 'soaphess, hvp="lookahead" and learning_rate="auto"' in capsys.readouterr().out
    assert (tmp_path / "out" / "adapter_model.safetensors").exists()


@pytest.mark.parametrize(("flags", "message"), [([], "Name the optimizer"), (["--optim", "soaphes"], "Did you mean")])
def test_a_missing_or_misspelt_optimizer_is_named(flags, message, capsys):
    assert main(["trl", "sft", *flags]) == 2 and message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("num_processes: 2", [], "'num_processes'.*accelerate launch"),
        ("accelerate_config: zero3", [], "'accelerate_config'.*accelerate launch"),
        ("weight_decya: 0.1", [], "'weight_decya'. Did you mean 'weight_decay'"),
        ("", ["--nproc_per_node", "2"], "'nproc_per_node'"),
        ("env: [A]", [], "environment variables"),
    ],
)
def test_a_key_that_trls_script_would_drop_is_refused(text, flags, message, tmp_path, capsys):
    (config := tmp_path / "config.yaml").write_text(f"optim: soaphess\n{text}\n")
    assert main(["trl", "sft", "--config", str(config), *flags]) == 2 and re.search(message, capsys.readouterr().err)


def test_an_adopted_trainer_takes_the_steps_of_ours():
    data, options = zoo.examples("bert", 16), {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 2}
    args = tf.TrainingArguments(**QUIET, **options, optim_args="learning_rate=auto,adam_epsilon=0.001")
    adopt(trainer := tf.Trainer(zoo.build("bert"), args, train_dataset=data), "soaphess")
    ours = make_trainer(zoo.build("bert"), data, optim="soaphess", learning_rate="auto", **options)
    assert torch.equal(movement(trainer), movement(ours))
    with pytest.raises(UsageError, match="another optimizer"):
        adopt(tf.Trainer(zoo.build("bert"), args, optimizer_cls_and_kwargs=(SOAPHess, {})), "soaphess")
