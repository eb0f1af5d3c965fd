"""Every trained weight is saved, and comes back. `scripts/sweep.py` tries all architectures."""

from functools import partial

import peft
import pytest
import torch
import transformers as tf
from packaging.version import Version
from peft import LoraConfig, PeftModel, get_peft_model
from safetensors.torch import load_file, save_file
from torch import nn

from benchmarks.hvp_coverage import architectures
from benchmarks.hvp_coverage.round_trips import round_trip, verdict_on_round_trip
from hf_sgdhess import SGDHessTrainer, UsageError
from tests.hub import published
from tests.trainer import zoo
from tests.trainer.running import make_trainer, movement, weights
from tests.versions import from_transformers

SAVING = {"save_strategy": "steps", "save_steps": 1}
SAMPLE = [
    ("ViTForImageClassification", False),  # renamed
    ("ViTForImageClassification", True),
    ("MixtralForCausalLM", False),  # its experts are saved one by one
    ("MarianMTModel", False),  # its positions are not saved
    ("ResNetForImageClassification", True),  # BatchNorm's statistics are no part of an adapter
    ("IBertForMaskedLM", True),  # nor are other buffers
]


@pytest.mark.parametrize(("name", "lora"), SAMPLE)
def test_an_architecture_resumes_and_reloads_to_the_bit(name, lora):
    assert verdict_on_round_trip(dict(architectures.problems())[name], lora) == ("right", "")


@pytest.mark.slow
def test_a_published_checkpoint_resumes_and_reloads_to_the_bit(tmp_path):
    ids = torch.tensor([[510, 2586, 310, 247, 1175, 15]])
    round_trip(
        tf.GPTNeoXForCausalLM,
        published("EleutherAI/pythia-14m"),
        {"input_ids": ids, "labels": ids},
        tmp_path,
        lora=False,
    )
    assert "embed_out.weight" in load_file(tmp_path / "saved" / "model.safetensors")  # in memory it is `lm_head`


def assert_resumes(build, data, folder, **options):
    whole = make_trainer(build(), data, output_dir=folder, **SAVING, **options)
    resumed, moved = make_trainer(build(), data, **options), movement(whole)
    assert moved.any() and torch.equal(movement(resumed, resume_from_checkpoint=folder / "checkpoint-1"), moved)
    return resumed


def test_a_checkpoint_whose_experts_lie_in_different_files(tmp_path):
    def build():
        torch.manual_seed(0)
        model = dict(architectures.problems())["MixtralForCausalLM"]()[0]
        model.save_pretrained = partial(model.save_pretrained, max_shard_size=3000)
        return model

    assert_resumes(build, zoo.examples("llama", 8), tmp_path, optim="adamw")
    assert len(list(tmp_path.glob("checkpoint-1/model-*.safetensors"))) > 12


@from_transformers("5.27", "an older ViT has other names")
def test_a_model_whose_layers_were_replaced_after_loading(tmp_path):
    def build():
        model = zoo.build("vit")
        attention = model.vit.layers[0].attention
        attention.q_proj = nn.Sequential(attention.q_proj, nn.Linear(8, 8).double())
        return model

    assert_resumes(build, zoo.examples("vit", 8), tmp_path)


@pytest.mark.parametrize("saver", [SGDHessTrainer, tf.Trainer])
def test_a_compiled_model_resumes_and_is_saved_under_its_own_names(saver, tmp_path):
    def trainer(**options):
        model, data = torch.compile(zoo.build("vit"), backend="eager"), zoo.examples("vit", 8)
        return make_trainer(model, data, optim="adamw_torch", remove_unused_columns=False, **options)

    with torch.compiler.set_stance("force_eager"):
        (whole := trainer(trainer_class=saver, output_dir=tmp_path, **SAVING)).train()
        (resumed := trainer()).train(tmp_path / "checkpoint-1")
    resumed.save_model(tmp_path / "saved")
    torch.testing.assert_close(
        weights(tf.ViTForImageClassification.from_pretrained(tmp_path / "saved")), weights(whole.model)
    )


@pytest.mark.parametrize(("name", "file"), [("vit", "model"), ("lora", "adapter_model")])
def test_a_trained_weight_that_a_checkpoint_lacks_is_an_error_and_a_frozen_one_is_not(name, file, tmp_path):
    data = zoo.examples(name, 8)
    make_trainer(zoo.build(name), data, output_dir=tmp_path, **SAVING).train()
    saved = load_file(path := tmp_path / "checkpoint-1" / f"{file}.safetensors")
    lost = next(key for key in saved if key.endswith(("classifier.bias", "lora_B.weight")))
    save_file({key: value for key, value in saved.items() if key != lost}, path)
    with pytest.raises(UsageError, match=f"checkpoint-1 lacks the trained weight {lost.removesuffix('.weight')}"):
        make_trainer(zoo.build(name), data).train(tmp_path / "checkpoint-1")
    if name == "vit":
        (tmp_path / "checkpoint-1" / "optimizer.pt").unlink()
        (model := zoo.build(name)).classifier.bias.requires_grad_(False)
        assert make_trainer(model, data).train(tmp_path / "checkpoint-1").global_step == 2


def test_weights_that_were_unfrozen_beside_an_adapter_are_saved_with_it(tmp_path):
    def build():
        model = get_peft_model(zoo.build("bert"), LoraConfig(r=2))
        model.classifier.requires_grad_(True)
        return model

    resumed = assert_resumes(build, zoo.examples("bert", 8), tmp_path)
    resumed.save_model(tmp_path / "saved")
    assert torch.equal(
        weights(PeftModel.from_pretrained(zoo.build("bert"), tmp_path / "saved", autocast_adapter_dtype=False)),
        weights(resumed.model),
    )


@pytest.mark.skipif(Version(peft.__version__) < Version("0.18.2"), reason="add_adapter needs that peft")
def test_weights_that_were_unfrozen_beside_an_adapter_from_add_adapter_are_saved_with_it(tmp_path):
    def base(folder="base"):
        return tf.BertForSequenceClassification.from_pretrained(tmp_path / folder).eval()

    zoo.build("bert", dtype=torch.float32).save_pretrained(tmp_path / "base")
    model, data = base(), zoo.examples("bert", 8)
    model.add_adapter(LoraConfig(r=2))
    model.classifier.requires_grad_(True)
    trainer = make_trainer(model, data)
    trainer.train()
    trainer.save_model(tmp_path / "saved")
    batch = tf.default_data_collator(data)
    for loaded in (PeftModel.from_pretrained(base(), tmp_path / "saved"), base("saved")):
        assert torch.equal(loaded(**batch).logits, model.eval()(**batch).logits)


def test_an_adapter_that_is_all_that_changed_is_saved_as_peft_saves_it(tmp_path):
    (model := zoo.build("lora")).base_model.model.register_buffer("constant", torch.ones(3))
    make_trainer(model, zoo.examples("lora", 4), output_dir=tmp_path, **SAVING).train()
    assert all("lora_" in key for key in load_file(tmp_path / "checkpoint-1" / "adapter_model.safetensors"))


def test_a_weight_that_belongs_to_the_loss_comes_back(tmp_path):
    class WithTemperature(SGDHessTrainer):
        def create_optimizer(self):
            self.temperature = nn.Parameter(torch.ones((), dtype=torch.float64))
            self.optimizer = torch.optim.SGD([*self.model.parameters(), self.temperature], 0.1)

        def compute_loss(self, model, inputs, **_):
            return nn.functional.cross_entropy(model(**inputs).logits * self.temperature, inputs["labels"])

    data, options = zoo.examples("bert", 8), {"optim": "sgd", "trainer_class": WithTemperature}
    assert_resumes(partial(zoo.build, "bert"), data, tmp_path, **options)

    options |= {"load_best_model_at_end": True, "eval_strategy": "steps", "eval_steps": 1, "output_dir": tmp_path / "b"}
    options |= {"trainer_options": {"eval_dataset": data}, **SAVING}
    one_step, two = (make_trainer(zoo.build("bert"), rows, **options) for rows in (data[:4], data))
    for trainer in (one_step, two):
        trainer.evaluate = lambda trainer=trainer, **_: {"eval_loss": trainer.state.global_step}
        trainer.train()
    assert two.state.global_step == 2 and two.temperature == one_step.temperature != 1


@from_transformers("5.27", "an older release does not train them")
def test_marians_positions_are_not_trained_and_a_checkpoint_that_trained_them_resumes(tmp_path):
    zoo.build("marian").save_pretrained(tmp_path / "base")
    old, new = (tf.MarianMTModel.from_pretrained(tmp_path / "base") for _ in range(2))
    data, positions = zoo.examples("marian", 8), new.model.encoder.embed_positions.weight
    before = positions.detach().clone()
    make_trainer(old, data, optim="adamw_torch", trainer_class=tf.Trainer, output_dir=tmp_path, **SAVING).train()
    assert make_trainer(new, data, optim="adamw").train(tmp_path / "checkpoint-1").global_step == 2
    assert torch.equal(positions, before) and not torch.equal(old.model.encoder.embed_positions.weight, before)
    assert positions.requires_grad  # so the next trainer builds the same optimizer


def test_a_weight_of_another_shape_is_an_error_even_if_it_is_frozen(tmp_path):
    data = zoo.examples("vit", 8)
    make_trainer(zoo.build("vit"), data, output_dir=tmp_path, **SAVING).train()
    (model := zoo.build("vit")).classifier = nn.Linear(8, 5).requires_grad_(False)
    before = weights(model)
    with pytest.raises(UsageError, match=r"classifier.bias in the shape \(3,\), and the model in \(5,\)"):
        make_trainer(model, data).train(tmp_path / "checkpoint-1")
    assert torch.equal(weights(model), before)
