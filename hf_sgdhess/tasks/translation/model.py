"""Builds or loads the sequence-to-sequence model."""

import dataclasses
from typing import Any

import torch
from torch import nn
from transformers import AutoModelForSeq2SeqLM, PreTrainedModel

from hf_sgdhess.errors import UsageError
from hf_sgdhess.tasks.adapters import LoraArguments, with_lora
from hf_sgdhess.tasks.models import ModelArguments, explaining_bad_architecture
from hf_sgdhess.tasks.pretrained import LoadedModel, Pretrained
from hf_sgdhess.utils.flags import key_values

# fairseq's transformer_iwslt_de_en. Marian's own defaults are ten times as large.
_MARIAN_DEFAULTS = {
    "d_model": 512,
    **dict.fromkeys(("encoder_layers", "decoder_layers"), 6),
    **dict.fromkeys(("encoder_ffn_dim", "decoder_ffn_dim"), 1024),
    **dict.fromkeys(("encoder_attention_heads", "decoder_attention_heads"), 4),
    "activation_function": "relu",
    "scale_embedding": True,
}


def trained_translator(pretrained: Pretrained, tokenizer: Any, config: Any = None) -> LoadedModel:
    """The model as it was saved, for scoring. The embeddings grow only if an adapter holds new tokens."""
    adapter = pretrained.adapter
    has_new_tokens = adapter is not None and any(len(tokenizer) in x.shape for x in adapter.weights.values())
    loaded = pretrained.load(AutoModelForSeq2SeqLM, config, tokens=len(tokenizer) if has_new_tokens else 0)
    pretrained.require_complete(loaded)
    if tokenizer.vocab_size > (rows := len(loaded.model.get_input_embeddings().weight)):
        raise UsageError(
            f"The tokenizer has {tokenizer.vocab_size:,} tokens, and {pretrained.name} has embeddings for {rows:,}. "
            "Name the model's own tokenizer with --tokenizer_name."
        )
    return loaded


def translator_to_train(pretrained: Pretrained, tokenizer: Any, config: Any, lora: LoraArguments) -> LoadedModel:
    known_tokens = getattr(config, "vocab_size", len(tokenizer))  # loading raises it
    loaded = pretrained.load(AutoModelForSeq2SeqLM, config, tokens=len(tokenizer), trainable=True)
    pretrained.warn_of_random_weights(loaded.random)
    new_tokens = list(range(known_tokens, len(tokenizer)))
    loaded.remarks += [f"with {len(new_tokens):,} new tokens"] if new_tokens else []
    if pretrained.adapter is None and lora.lora_r:
        options: dict[str, Any] = {"task_type": "SEQ_2_SEQ_LM", "revision": pretrained.base.model_revision}
        if new_tokens:
            options["trainable_token_indices"] = dict.fromkeys(_token_layers(loaded.model), new_tokens)
        loaded.model = with_lora(loaded.model, lora, trained_whole=loaded.random, **options)
    return loaded


def _token_layers(model: PreTrainedModel) -> list[str]:
    """The embedding, and the head unless it is tied to that."""
    inputs, outputs = model.get_input_embeddings(), model.get_output_embeddings()
    layers = [inputs] if outputs.weight is inputs.weight else [inputs, outputs]
    return [name for name, module in model.named_modules() if module in layers]


def new_translator(args: ModelArguments, tokenizer: Any) -> LoadedModel:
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
    return LoadedModel(model)


@torch.no_grad()
def _initialise_like_fairseq(model: PreTrainedModel) -> None:
    """Initialise as the paper's model does: Xavier, and N(0, 1/width) for embeddings. N(0, 0.02²) suits only Adam."""
    for name, module in model.named_modules():
        if isinstance(module, nn.Linear) and module is not model.lm_head:
            gain = 2**-0.5 if name.endswith(("q_proj", "k_proj", "v_proj")) else 1.0
            nn.init.xavier_uniform_(module.weight, gain)
        elif isinstance(module, nn.Embedding) and "position" not in name:
            nn.init.normal_(module.weight, std=module.embedding_dim**-0.5)
            module.weight[model.config.pad_token_id] = 0
