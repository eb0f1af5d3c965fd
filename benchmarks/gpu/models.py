"""Models with random weights, built directly on the device, and random examples for them."""

from typing import Any

import torch
from torch import Tensor
from transformers import (
    AutoModelForCausalLM,
    BertConfig,
    BertForTokenClassification,
    LlamaConfig,
    MarianConfig,
    MarianMTModel,
    ViTConfig,
    ViTForImageClassification,
)

from benchmarks.gpu.setting import Setting
from hf_sgdhess.tasks.image.resnet import CifarResNetConfig, CifarResNetForImageClassification

_SIZES = ("hidden_size", "intermediate_size", "num_hidden_layers", "num_attention_heads", "num_key_value_heads")
_LLAMAS = {  # those sizes, and the vocabulary
    "tiny": (32, 64, 1, 2, 1, 256),
    "124M": (768, 2048, 17, 12, 12, 256),
    "1B": (2048, 8192, 16, 32, 8, 128256),
    "8B": (4096, 14336, 32, 32, 8, 128256),
}


def llama(setting: Setting, size: str, dtype: torch.dtype = torch.float32, **options: Any) -> Any:
    sizes = dict(zip((*_SIZES, "vocab_size"), _LLAMAS["tiny" if setting.tiny else size], strict=True))
    config = LlamaConfig(**sizes, tie_word_embeddings=size == "1B", use_cache=False, **options)
    with torch.device(setting.device):
        return AutoModelForCausalLM.from_config(config, dtype=dtype)


def resnet20(setting: Setting) -> Any:
    return CifarResNetForImageClassification(CifarResNetConfig(depth=8 if setting.tiny else 20, num_labels=10))


def iwslt_transformer(setting: Setting) -> Any:
    width, layers = (16, 1) if setting.tiny else (512, 6)
    sizes = {"layers": layers, "attention_heads": 4, "ffn_dim": 2 * width}
    stacks = {f"{stack}_{name}": size for stack in ("encoder", "decoder") for name, size in sizes.items()}
    tokens = {"vocab_size": 256 if setting.tiny else 10_000, "pad_token_id": 1, "decoder_start_token_id": 1}
    with torch.device(setting.device):
        return MarianMTModel(MarianConfig(d_model=width, **tokens, **stacks))


def bert(setting: Setting) -> Any:
    with torch.device(setting.device):
        return BertForTokenClassification(BertConfig(num_labels=256, **_encoder_sizes(setting)))


def vit(setting: Setting) -> Any:
    side = 32 if setting.tiny else 224
    with torch.device(setting.device):
        return ViTForImageClassification(ViTConfig(num_labels=10, image_size=side, **_encoder_sizes(setting)))


def _encoder_sizes(setting: Setting) -> dict[str, int]:
    """A configuration's own sizes are those of the base model."""
    return dict(zip(_SIZES[:4], _LLAMAS["tiny"], strict=False)) if setting.tiny else {}


def texts(count: int, length: int) -> list[dict[str, Tensor]]:
    return [{"input_ids": row, "labels": row} for row in torch.randint(2, 256, (count, length))]


def images(count: int, side: int) -> list[dict[str, Tensor]]:
    return [{"pixel_values": image, "labels": torch.randint(10, ())} for image in torch.randn(count, 3, side, side)]
