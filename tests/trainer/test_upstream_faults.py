"""Each test shows a fault of the stock `Trainer` that `trainer/repairs/` mends. When one fails, delete that repair.

The faults of FSDP need ranks, and are in tests/tasks/test_cluster.py.
"""

from unittest import mock

import pytest
import torch
import transformers as tf
from peft import LoraConfig, get_peft_model
from safetensors.torch import load_file
from torch import nn

from tests.trainer import zoo
from tests.trainer.running import make_trainer, movement, relative_gap, weights
from tests.versions import from_transformers

pytestmark = from_transformers("5.27", "the repairs are for the newest release")
SAVING = {"save_strategy": "steps", "save_steps": 1}


def stock(model, data, batch=4, trainer_class=tf.Trainer, **options):
    return make_trainer(model, data, batch, trainer_class, optim="sgd", **options)


def saved_names(folder, file="model"):
    return load_file(folder / "checkpoint-1" / f"{file}.safetensors").keys()


def test_weights_that_are_saved_under_other_names_are_not_resumed(tmp_path):
    data = zoo.examples("vit", 8)
    whole = movement(stock(zoo.build("vit"), data, output_dir=tmp_path, **SAVING))
    resumed = movement(stock(zoo.build("vit"), data), resume_from_checkpoint=str(tmp_path / "checkpoint-1"))
    assert relative_gap(resumed, whole) > 0.1


def test_a_checkpoint_that_lacks_a_trained_weight_is_no_error(tmp_path):
    data = zoo.examples("bert", 8)
    stock(zoo.build("bert"), data, output_dir=tmp_path, **SAVING).train()
    (tmp_path / "checkpoint-1" / "optimizer.pt").unlink()
    model = zoo.build("bert")
    model.added = nn.Parameter(torch.ones(1))
    assert stock(model, data).train(str(tmp_path / "checkpoint-1")).global_step == 2


def test_marians_positions_are_trained_and_not_saved(tmp_path):
    zoo.build("marian").save_pretrained(tmp_path / "base")
    model = tf.MarianMTModel.from_pretrained(tmp_path / "base")
    before = weights(model.model.encoder.embed_positions)
    stock(model, zoo.examples("marian", 4), output_dir=tmp_path, **SAVING).train()
    assert not torch.equal(weights(model.model.encoder.embed_positions), before)
    assert "model.encoder.embed_positions.weight" not in saved_names(tmp_path)


@pytest.mark.parametrize("add", [get_peft_model, tf.PreTrainedModel.add_adapter])
def test_a_head_that_is_trained_beside_an_adapter_is_not_saved(add, tmp_path):
    model = zoo.build("bert")
    model = add(model, LoraConfig(r=2)) or model
    model.classifier.requires_grad_(True)
    stock(model, zoo.examples("bert", 4), output_dir=tmp_path, **SAVING).train()
    assert all("lora_" in name for name in saved_names(tmp_path, "adapter_model"))


def test_a_trained_weight_outside_the_model_is_not_saved(tmp_path):
    model, outside = zoo.build("bert"), nn.Parameter(torch.full((3,), 0.123))
    given = {"optimizers": (torch.optim.SGD([*model.parameters(), outside], 0.1), None)}
    stock(model, zoo.examples("bert", 4), output_dir=tmp_path, trainer_options=given, **SAVING).train()
    value = outside.detach().numpy().tobytes()
    assert not any(value in path.read_bytes() for path in (tmp_path / "checkpoint-1").iterdir())


def test_a_compiled_model_is_saved_under_the_names_of_its_wrapper(tmp_path):
    model = torch.compile(zoo.build("bert"), backend="eager")
    stock(model, []).save_model(tmp_path / "checkpoint-1")
    assert all(name.startswith("_orig_mod.") for name in saved_names(tmp_path))


def test_a_later_machine_saves_no_weights_with_save_on_each_node(tmp_path):
    trainer = stock(zoo.build("bert"), [], save_on_each_node=True)
    with mock.patch.multiple(
        torch.distributed, is_initialized=lambda: True, get_rank=lambda *_: 1, barrier=mock.Mock()
    ):
        trainer.save_model(tmp_path)
    assert (tmp_path / "training_args.bin").exists() and not (tmp_path / "model.safetensors").exists()


def test_the_hubs_token_is_saved_with_the_arguments(tmp_path):
    stock(zoo.build("bert"), [], hub_token="hf_secret").save_model(tmp_path)
    assert b"hf_secret" in (tmp_path / "training_args.bin").read_bytes()


def test_a_token_for_loading_the_model_is_logged():
    import trl

    assert "hf_secret" in trl.SFTConfig(bf16=False, model_init_kwargs={"token": "hf_secret"}).to_json_string()


def test_accumulation_differs_from_one_batch():
    data = zoo.examples("marian", 4)
    split = movement(stock(zoo.build("marian"), data, 1, gradient_accumulation_steps=4))
    assert relative_gap(split, movement(stock(zoo.build("marian"), data))) > 0.1


def test_label_smoothing_leaves_a_decoder_without_inputs():
    with pytest.raises(ValueError, match="decoder_input"):
        stock(zoo.build("marian"), zoo.examples("marian", 4), label_smoothing_factor=0.1).train()


def test_the_validation_loss_grows_with_the_ranks():
    trainer, batch = stock(zoo.build("marian"), []), tf.default_data_collator(zoo.examples("marian", 4))
    alone = trainer.prediction_step(trainer.model.eval(), dict(batch), True)[0]
    with mock.patch.object(type(trainer.accelerator), "num_processes", 2):
        assert trainer.prediction_step(trainer.model, dict(batch), True)[0] == 2 * alone
