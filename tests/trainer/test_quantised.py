"""QLoRA, against LoRA on the same weights without their quantisation."""

import pytest
import torch
import transformers as tf
from peft import LoraConfig, get_peft_model, prepare_model_for_kbit_training

from tests.trainer import zoo
from tests.trainer.running import make_trainer, relative_gap

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    torch.manual_seed(0)
    sizes = {"hidden_size": 64, "intermediate_size": 128, "num_hidden_layers": 1, "num_attention_heads": 2}
    tf.LlamaForCausalLM(tf.LlamaConfig(vocab_size=zoo.VOCABULARY, **sizes)).save_pretrained(
        path := tmp_path_factory.mktemp("llama")
    )
    return path


def trained(folder, is_quantised, resume=None, **options):
    config = tf.BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4", bnb_4bit_compute_dtype=torch.float32)
    model = tf.AutoModelForCausalLM.from_pretrained(
        folder, quantization_config=config, dtype=torch.float32, device_map="cpu"
    )
    if is_quantised:
        model = prepare_model_for_kbit_training(model, gradient_checkpointing_kwargs={"use_reentrant": False})
    else:
        model = model.dequantize().float()
    torch.manual_seed(0)
    model = get_peft_model(model, LoraConfig(r=4, target_modules="all-linear"))
    assert any(param.dtype == torch.uint8 for param in model.parameters()) == is_quantised

    def adapter():
        return torch.cat([param.detach().flatten() for param in model.parameters() if param.requires_grad])

    start = adapter()
    make_trainer(model, zoo.examples("llama", 24), optim="soaphess", learning_rate="auto", **options).train(resume)
    return adapter() - start


def test_with_checkpointing_it_takes_the_steps_of_the_dequantised_model_and_resumes(folder, tmp_path):
    whole = trained(folder, True, output_dir=tmp_path, save_strategy="steps", save_steps=3)
    assert relative_gap(whole, trained(folder, False)) < 1e-3
    assert torch.equal(trained(folder, True, tmp_path / "checkpoint-3"), whole)
