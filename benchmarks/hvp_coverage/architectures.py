"""transformers' architectures with a loss, shrunk by the names of their sizes, on a batch with padding."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
import transformers
from torch import nn
from transformers.models.auto import modeling_auto

from benchmarks.hvp_coverage.verdict import Build

_FAMILIES = ("CAUSAL_LM", "MASKED_LM", "SEQ_TO_SEQ_CAUSAL_LM", "IMAGE_CLASSIFICATION")
_MAX_PARAMETERS = 1_000_000
_SIZES = {
    r".*vocab_size.*": 32,
    r"hidden_size|d_model|n_embd|dim|embed(ding)?_(dim|size)|emb_dim|word_embed_proj_dim": 16,
    r".*intermediate_size.*|.*ffn_(dim|hidden_size)|d_ff|d_inner|n_inner|hidden_dim|dff": 16,
    r"(num|n)_(hidden_|encoder_|decoder_)?layers?|(en|de)coder_layers": 2,
    r"(num|n)_(attention_|key_value_|kv_)?heads?|(en|de)coder_attention_heads": 2,
    r"head_dim|d_kv|d_head|v_head_dim|.*_lora_rank": 8,
    r"qk_(rope|nope)_head_dim|(linear|index|global)_.*head_dim|mamba_d_head": 8,
    r"rotary_dim|.*chunk_size|.*(d_state|state_size)|mamba_n(um)?_heads|linear_num_.*_heads": 4,
    r"mamba_d_ssm": 32,
    r"(num|n)_(local_|routed_)?experts": 4,
    r"num_experts_per_tok": 2,
    r"n_group|topk_group|first_k_dense_replace": 1,
    r"max_position_embeddings|n_positions|image_size": 32,
    r"patch_size": 4,
}
_TOKENS = {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2, "decoder_start_token_id": 1}


def _shrunk(kind: Any) -> Any:
    changes: dict[str, Any] = {}
    for name, value in kind().to_dict().items():
        if name in _TOKENS:
            changes[name] = _TOKENS[name]
        elif type(value) is int:
            changes[name] = min([value, *(size for pattern, size in _SIZES.items() if re.fullmatch(pattern, name))])
        elif name in ("depths", "hidden_sizes") and isinstance(value, list):
            changes[name] = [1 if name == "depths" else 8] * len(value)
    return kind(**changes)


def _build(name: str) -> tuple[nn.Module, dict[str, Any]]:
    kind = getattr(transformers, name)
    config = _shrunk(kind.config_class)
    config.use_cache, config._experts_implementation = False, "eager"  # the grouped kernel has no float64
    with torch.device("meta"):
        if kind(config).num_parameters() > _MAX_PARAMETERS:
            raise ValueError("it has sizes by other names")
    model = kind(config).double()
    with torch.no_grad():  # many layers start at zero, which would hide them
        for param in model.parameters():
            param.add_(0.02 * torch.randn_like(param))
        for table in model.modules():
            if isinstance(table, nn.Embedding) and table.padding_idx is not None:
                table.weight[table.padding_idx] = 0
    if model.main_input_name == "pixel_values":
        return model, {"pixel_values": torch.randn(2, 3, 32, 32).double(), "labels": torch.arange(2)}
    ids = torch.randint(3, 32, (2, 8))
    ids[0, -2:] = 0
    return model, {"input_ids": ids, "attention_mask": ids.ne(0).long(), "labels": ids.masked_fill(ids == 0, -100)}


def problems() -> Iterator[tuple[str, Build]]:
    """One head for each architecture."""
    heads: dict[str, Any] = {}
    for family in _FAMILIES:
        heads |= getattr(modeling_auto, f"MODEL_FOR_{family}_MAPPING_NAMES")
    for name in sorted({head if isinstance(head, str) else head[0] for head in heads.values()}):
        yield name, partial(_build, name)
