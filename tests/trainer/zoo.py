"""Tiny float64 models, each with examples whose targets are of uneven length."""

import tokenizers
import torch
import torch.nn.functional as F
import transformers as tf
from torch import nn

VOCABULARY = 19
_BART = {
    "vocab_size": VOCABULARY,
    "d_model": 8,
    **dict.fromkeys(("encoder_layers", "decoder_layers"), 1),
    **dict.fromkeys(("encoder_attention_heads", "decoder_attention_heads"), 2),
    **dict.fromkeys(("encoder_ffn_dim", "decoder_ffn_dim"), 12),
    "max_position_embeddings": 16,
    "pad_token_id": 0,
    "eos_token_id": 1,
    "decoder_start_token_id": 2,
    "init_std": 0.3,
}
_BERT = {
    "hidden_size": 8,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "intermediate_size": 12,
    "initializer_range": 0.3,
}


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.lstm = nn.Embedding(VOCABULARY, 6), nn.LSTM(6, 6, batch_first=True)
        self.head, self.unused = nn.Linear(6, 3), nn.Linear(2, 2)
        self.embed.weight.requires_grad_(False)

    def forward(self, input_ids, attention_mask, labels):
        states = self.lstm(self.embed(input_ids))[0] * attention_mask[..., None]
        return {"loss": F.cross_entropy(self.head(states.sum(1)), labels)}


def _bert(p):
    dropouts = {"hidden_dropout_prob": p, "attention_probs_dropout_prob": p}
    return tf.BertForSequenceClassification(tf.BertConfig(vocab_size=VOCABULARY, num_labels=3, **_BERT, **dropouts))


def _gpt2(p):
    sizes = {
        "vocab_size": VOCABULARY,
        "n_embd": 8,
        "n_layer": 1,
        "n_head": 2,
        "n_positions": 16,
        "initializer_range": 0.3,
    }
    return tf.GPT2LMHeadModel(
        tf.GPT2Config(**sizes, resid_pdrop=p, embd_pdrop=p, attn_pdrop=p, bos_token_id=1, eos_token_id=1)
    )


def _llama(p):
    return tf.LlamaForCausalLM(
        tf.LlamaConfig(vocab_size=VOCABULARY, num_key_value_heads=1, attention_dropout=p, **_BERT)
    )


def _lora(p):
    import peft

    return peft.get_peft_model(_llama(p), peft.LoraConfig(r=2, task_type="CAUSAL_LM", init_lora_weights=False))


def _t5(p):
    sizes = {"vocab_size": VOCABULARY, "d_model": 8, "d_kv": 4, "d_ff": 12, "num_layers": 1, "num_heads": 2}
    return tf.T5ForConditionalGeneration(tf.T5Config(**sizes, dropout_rate=p, decoder_start_token_id=2))


def _m2m100(p):
    drops = {"dropout": p, "attention_dropout": p, "encoder_layerdrop": 2 * p, "decoder_layerdrop": 2 * p}
    return tf.M2M100ForConditionalGeneration(
        tf.M2M100Config(**{**_BART, "encoder_layers": 2, "decoder_layers": 2}, **drops)
    )


def _vit(p):
    return tf.ViTForImageClassification(
        tf.ViTConfig(image_size=8, patch_size=4, num_labels=3, hidden_dropout_prob=p, **_BERT)
    )


def _resnet(p):
    sizes = {"embedding_size": 4, "hidden_sizes": [4, 6], "depths": [1, 1], "layer_type": "basic"}
    return tf.ResNetForImageClassification(tf.ResNetConfig(**sizes, num_labels=3))


def _frozen_resnet(p):
    """Batch statistics depend on how a batch is split, so this one keeps its running ones."""
    model = _resnet(p)
    for module in model.modules():
        if isinstance(module, nn.BatchNorm2d):
            module.eval().train = lambda mode=True, module=module: module
    return model


MODELS = {
    "bert": (_bert, "class"),
    "gpt2": (_gpt2, "causal"),
    "llama": (_llama, "causal"),
    "lora": (_lora, "causal"),
    "t5": (_t5, "pairs"),
    "bart": (lambda p: tf.BartForConditionalGeneration(tf.BartConfig(**_BART, dropout=p)), "pairs"),
    "marian": (lambda p: tf.MarianMTModel(tf.MarianConfig(**_BART, dropout=p)), "pairs"),
    "m2m100": (_m2m100, "pairs"),
    "vit": (_vit, "image"),
    "resnet": (_resnet, "image"),
    "frozen_resnet": (_frozen_resnet, "image"),
    "lstm": (lambda p: Recurrent(), "class"),
}


def build(name, dropout=0.0, dtype=torch.float64):
    torch.manual_seed(0)
    return MODELS[name][0](dropout).to(dtype)


def examples(name, count, dtype=torch.float64):
    generator, kind = torch.Generator().manual_seed(1), MODELS[name][1]

    def tokens(pad):
        length = int(torch.randint(2, 8, (), generator=generator))
        return F.pad(torch.randint(3, VOCABULARY, (length,), generator=generator), (0, 7 - length), value=pad)

    rows = []
    for index in range(count):
        if kind == "image":
            rows.append({"pixel_values": torch.randn(3, 8, 8, generator=generator).to(dtype), "labels": index % 3})
            continue
        ids = tokens(0)
        labels = {"class": index % 3, "causal": ids.masked_fill(ids == 0, -100), "pairs": tokens(-100)}[kind]
        rows.append({"input_ids": ids, "attention_mask": ids.ne(0).long(), "labels": labels})
    return rows


def tokenizer():
    """Its words are the numbers of the vocabulary."""
    core = tokenizers.Tokenizer(tokenizers.models.WordLevel({str(index): index for index in range(VOCABULARY)}, "2"))
    core.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    return tf.PreTrainedTokenizerFast(tokenizer_object=core, pad_token="0", eos_token="1")


def sentences(seed):
    ids = torch.randint(3, 10, (8, 4), generator=torch.Generator().manual_seed(seed))
    return ["".join(f" {index}" for index in row) for row in ids.tolist()]
