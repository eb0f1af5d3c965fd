"""Builds or loads the sequence-to-sequence model."""

import dataclasses
from typing import Any

import torch
from torch import nn
from transformers import AutoModelForSeq2SeqLM, PreTrainedModel

from hf_sgdhess.tasks.models import ModelArguments, explaining_bad_architecture, key_values

# fairseq's transformer_iwslt_de_en. Marian's own defaults are ten times as large.
_MARIAN_DEFAULTS = {
    "d_model": 512,
    **dict.fromkeys(("encoder_layers", "decoder_layers"), 6),
    **dict.fromkeys(("encoder_ffn_dim", "decoder_ffn_dim"), 1024),
    **dict.fromkeys(("encoder_attention_heads", "decoder_attention_heads"), 4),
    "activation_function": "relu",
    "scale_embedding": True,
}


def build_model(args: ModelArguments, tokenizer: Any) -> PreTrainedModel:
    if args.model_name_or_path is not None:
        model = args.load(AutoModelForSeq2SeqLM, config=args.build_config("marian"), **args.model_options)
        if len(tokenizer) > model.get_input_embeddings().num_embeddings:
            model.resize_token_embeddings(len(tokenizer))
        return model
    if args.config_name is None and args.model_type in (None, "marian"):
        overrides = {**_MARIAN_DEFAULTS, **key_values(args.config_overrides, "config_overrides")}
        args = dataclasses.replace(args, config_overrides=overrides)
    start = tokenizer.pad_token_id if tokenizer.bos_token_id is None else tokenizer.bos_token_id
    config = args.build_config(
        "marian",
        vocab_size=len(tokenizer),
        decoder_vocab_size=len(tokenizer),
        pad_token_id=tokenizer.pad_token_id,
        eos_token_id=tokenizer.eos_token_id,
        bos_token_id=tokenizer.bos_token_id,
        decoder_start_token_id=start,
    )
    if hasattr(config, "forced_eos_token_id"):
        config.forced_eos_token_id = None
    with explaining_bad_architecture():
        model = AutoModelForSeq2SeqLM.from_config(
            config, trust_remote_code=args.trust_remote_code, **args.model_options
        )
    if config.model_type == "marian":
        _initialise_like_fairseq(model)
    return model


@torch.no_grad()
def _initialise_like_fairseq(model: PreTrainedModel) -> None:
    """transformers' N(0, 0.02²) for all weights suits Adam. The paper's model has Xavier's, and N(0, 1/width)."""
    for name, module in model.named_modules():
        if isinstance(module, nn.Linear) and module is not model.lm_head:
            gain = 2**-0.5 if name.endswith(("q_proj", "k_proj", "v_proj")) else 1.0
            nn.init.xavier_uniform_(module.weight, gain)
        elif isinstance(module, nn.Embedding) and "position" not in name:
            nn.init.normal_(module.weight, std=module.embedding_dim**-0.5)
            module.weight[model.config.pad_token_id] = 0
