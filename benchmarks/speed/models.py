"""The benchmark's models, each with one random batch."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from transformers import (
    DistilBertConfig,
    DistilBertForSequenceClassification,
    GPT2Config,
    GPT2LMHeadModel,
    LlamaConfig,
    LlamaForCausalLM,
    MarianConfig,
    MarianMTModel,
    MixtralConfig,
    MixtralForCausalLM,
    ResNetConfig,
    ResNetForImageClassification,
    ViTConfig,
    ViTForImageClassification,
    WhisperConfig,
    WhisperForConditionalGeneration,
)

from hf_sgdhess.tasks.image.resnet import CifarResNetConfig, CifarResNetForImageClassification

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
VOCABULARY = 8000

Workload = tuple[nn.Module, dict[str, Tensor]]


def _images(count: int, side: int) -> dict[str, Tensor]:
    return {"pixel_values": torch.randn(count, 3, side, side), "labels": torch.randint(10, (count,))}


def _resnet20(layout: torch.memory_format = torch.contiguous_format) -> Workload:
    model = CifarResNetForImageClassification(CifarResNetConfig(depth=20, num_labels=10))
    batch = _images(128, 32)
    batch["pixel_values"] = batch["pixel_values"].contiguous(memory_format=layout)
    return model.to(memory_format=layout), batch


def _hf_resnet() -> Workload:
    config = ResNetConfig(layer_type="basic", depths=[2] * 4, hidden_sizes=[64, 128, 256, 512], num_labels=10)
    return ResNetForImageClassification(config), _images(8, 112)


def _marian(pairs: int = 48, length: int = 24) -> Workload:
    sizes = {"layers": 3, "attention_heads": 4, "ffn_dim": 1024}
    stacks = {f"{stack}_{name}": size for stack in ("encoder", "decoder") for name, size in sizes.items()}
    config = MarianConfig(vocab_size=VOCABULARY, d_model=256, pad_token_id=1, decoder_start_token_id=1, **stacks)
    source, target = torch.randint(2, VOCABULARY, (2, pairs, length))
    mask = torch.arange(length) < torch.randint(length // 2, length + 1, (pairs, 1))
    return MarianMTModel(config), {"input_ids": source, "attention_mask": mask.long(), "labels": target}


def _llama(sequences: int = 4, length: int = 256, **sizes: int) -> Workload:
    sizes = {"hidden_size": 256, "intermediate_size": 688, "num_hidden_layers": 4, "num_attention_heads": 4, **sizes}
    config = LlamaConfig(vocab_size=VOCABULARY, max_position_embeddings=length, use_cache=False, **sizes)
    tokens = torch.randint(VOCABULARY, (sequences, length))
    return LlamaForCausalLM(config), {"input_ids": tokens, "labels": tokens}


def _distilbert(sequences: int, length: int = 128) -> Workload:
    model = DistilBertForSequenceClassification(config := DistilBertConfig())
    tokens = torch.randint(config.vocab_size, (sequences, length))
    return model, {"input_ids": tokens, "labels": torch.randint(2, (sequences,))}


def _distilgpt2_with_lora() -> Workload:
    from peft import LoraConfig, get_peft_model  # An optional dependency.

    model = GPT2LMHeadModel(config := GPT2Config(n_layer=6, use_cache=False))
    tokens = torch.randint(config.vocab_size, (4, 128))
    adapter = LoraConfig(r=16, target_modules="all-linear", fan_in_fan_out=True)
    return get_peft_model(model, adapter), {"input_ids": tokens, "labels": tokens}


def _vit() -> Workload:
    config = ViTConfig(
        image_size=32,
        patch_size=4,
        hidden_size=192,
        intermediate_size=768,
        num_hidden_layers=4,
        num_attention_heads=3,
        num_labels=10,
    )
    return ViTForImageClassification(config), _images(32, 32)


def _vit_small() -> Workload:
    config = ViTConfig(hidden_size=384, intermediate_size=1536, num_attention_heads=6, num_labels=10)
    return ViTForImageClassification(config), _images(2, 224)


def _whisper_tiny() -> Workload:
    config = WhisperConfig(max_source_positions=250, use_cache=False)  # five seconds of sound
    batch = {"input_features": torch.randn(2, 80, 500), "labels": torch.randint(config.vocab_size, (2, 24))}
    return WhisperForConditionalGeneration(config), batch


def _experts() -> Workload:
    sizes = {"hidden_size": 384, "intermediate_size": 768, "num_hidden_layers": 4}
    config = MixtralConfig(
        vocab_size=VOCABULARY, num_attention_heads=6, num_key_value_heads=2, use_cache=False, **sizes
    )
    tokens = torch.randint(VOCABULARY, (8, 64))
    return MixtralForCausalLM(config), {"input_ids": tokens, "labels": tokens}


MODELS: dict[str, Callable[[], Workload]] = {
    "resnet20": _resnet20,
    "resnet20-channels-last": lambda: _resnet20(torch.channels_last),
    "hf-resnet18": _hf_resnet,
    "marian": _marian,
    "llama": _llama,
    "vit": _vit,
}
# These run only where a section or the user names them.
LARGE_MODELS: dict[str, Callable[[], Workload]] = {
    "distilbert-256": lambda: _distilbert(8, 32),
    "distilbert-512": lambda: _distilbert(4),
    "distilbert-2048": lambda: _distilbert(16),
    "distilgpt2-lora-512": _distilgpt2_with_lora,
    "marian-2048": lambda: _marian(64, 32),
    "llama-100m": lambda: _llama(1, 16, hidden_size=768, intermediate_size=2048, num_hidden_layers=13),
    "vit-small": _vit_small,
    "resnet50": lambda: (ResNetForImageClassification(ResNetConfig(num_labels=10)), _images(8, 112)),
    "whisper-tiny": _whisper_tiny,
    "experts": _experts,
}


@dataclass(frozen=True)
class Setting:
    """A model and a precision. With `tokens`, the model is Llama on one sequence of that length."""

    model: str
    precision: str = "fp32"
    tokens: int | None = None
    examples: int | None = None  # a cut of the batch

    def build(self) -> Workload:
        torch.manual_seed(0)
        model, batch = _llama(1, self.tokens) if self.tokens else {**MODELS, **LARGE_MODELS}[self.model]()
        return model.to(DEVICE).train(), {name: tensor[: self.examples].to(DEVICE) for name, tensor in batch.items()}
