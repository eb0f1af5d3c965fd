"""What `AutoLearningRate` takes a model's weights for, and the limits that follow."""

import math

import pytest
import torch
import transformers as tf
from peft import LoraConfig, PromptTuningConfig, get_peft_model
from torch import nn

from hf_sgdhess import CifarResNetConfig, CifarResNetForImageClassification
from hf_sgdhess.optim.auto.limits import Gradients, Setting, limits_of
from hf_sgdhess.optim.auto.weights import Description, described
from tests.hub import published
from tests.trainer import zoo

MINILM = "sentence-transformers/all-MiniLM-L6-v2"


def kind_of(model, part=None):
    params = [param for param in (part or model).parameters() if param.requires_grad]
    return described(params, part is not None, model).kind


@pytest.mark.slow
def test_a_published_body_is_told_from_a_new_one_and_its_head_is_new():
    model = tf.AutoModelForSequenceClassification.from_pretrained(published(MINILM), num_labels=1)
    assert (kind_of(model), kind_of(model, model.classifier)) == ("pretrained", "new head")
    assert kind_of(tf.AutoModel.from_config(model.config)) == "new"


def test_adapters_prompts_and_batch_norm_are_recognised():
    prompt = PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=2)
    assert kind_of(get_peft_model(zoo.build("llama"), LoraConfig(target_modules="all-linear"))) == "adapter"
    assert kind_of(get_peft_model(zoo.build("llama"), prompt)) == "tables"
    assert kind_of(CifarResNetForImageClassification(CifarResNetConfig(depth=8))) == "new with BatchNorm"


def test_a_conformers_few_batch_norms_do_not_get_it_a_resnets_learning_rate():
    sizes = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 32}
    assert kind_of(tf.Wav2Vec2ConformerModel(tf.Wav2Vec2ConformerConfig(conv_dim=[8] * 7, **sizes))) == "new"


@pytest.mark.parametrize("layers", [1, 2, 17, 33, 48])
def test_an_adapters_size_is_that_of_its_width_however_many_layers_it_has(layers):
    base = nn.Sequential(*(nn.Linear(64, 64) for _ in range(layers)))
    model = get_peft_model(base, LoraConfig(r=2, target_modules=list(map(str, range(layers)))))
    assert described([param for param in model.parameters() if param.requires_grad], False, model).size == 1 / 8


@pytest.mark.parametrize(
    ("kind", "head", "labels"),
    [("bert", "classifier", 3), ("bert", "classifier", 1), ("llama", "score", 3)],
    ids=["with biases", "a ranker, whose bias stays zero", "without biases"],
)
def test_a_head_that_was_trained_and_saved_is_not_new(kind, head, labels, tmp_path):
    sizes = {"hidden_size": 64, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}
    torch.manual_seed(0)
    tf.AutoModel.from_config(tf.AutoConfig.for_model(kind, vocab_size=9, **sizes)).save_pretrained(tmp_path / "body")
    model = tf.AutoModelForSequenceClassification.from_pretrained(tmp_path / "body", num_labels=labels)
    assert kind_of(model, getattr(model, head)) == "new head"
    for param in getattr(model, head).parameters():
        param.data += 1e-4 * torch.randn_like(param) * (param.numel() > 1)
    model.save_pretrained(tmp_path / "whole")
    model = tf.AutoModelForSequenceClassification.from_pretrained(tmp_path / "whole")
    assert kind_of(model, getattr(model, head)) == "trained head"


def test_a_layer_is_new_as_torch_creates_it():
    torch.manual_seed(0)
    assert kind_of(None, layer := nn.Linear(64, 5)) == "new head"
    layer.weight.data += 0.01 * torch.randn(5, 64)
    assert kind_of(None, layer) == "trained head"


@pytest.mark.parametrize(
    ("kind", "setting", "evenness", "ceiling", "bound"),
    [
        ("pretrained", Setting(100), 1, 0.25 / 1024, "the ceiling"),
        ("pretrained", Setting(100, epochs=6), 1, 0.25 / 4096, "repeated examples"),
        ("pretrained", Setting(100), 0.5, 0.25 / 4096, "single examples"),
        ("adapter", Setting(100, stays_near=True), 1, 0.009 / 32, "preference tuning"),
        ("adapter", Setting(100, highest=1e-3), 1, 1e-3, "max_learning_rate"),
        ("new", Setting(8000, epochs=50), 1, 0.045 / 32, "long run"),
        ("new with BatchNorm", Setting(100, momentum_gain=100), 1, 0.04, "the ceiling"),
    ],
)
def test_the_ceilings_are_the_manuals(kind, setting, evenness, ceiling, bound):
    highest = limits_of(Description(kind, 1024, 1 / 32), setting, Gradients(steps=1000, evenness=evenness)).highest
    assert math.isclose(highest.peak, ceiling) and highest.bound.endswith(bound)


@pytest.mark.parametrize(("width", "gain", "highest"), [(128, 10, 0.5), (128, 100, 0.05), (512, 10, 0.125)])
def test_the_small_gradients_of_a_collapsing_model_do_not_raise_the_ceiling_of_sgd(width, gain, highest):
    """The sizes are those of a Transformer of width 128, which stalls at a learning rate of 1."""
    for recent in (2e-4, 2e-5):
        gradients = Gradients(steps=1000, recent=recent, largest=1e-3)
        limits = limits_of(Description("new", width, width**-0.5), Setting(1000, momentum_gain=gain), gradients)
        assert limits.highest.peak == pytest.approx(highest)
