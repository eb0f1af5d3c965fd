"""Jobs in which a model writes text: causal language models and translation."""

from collections import Counter
from pathlib import Path
from typing import Any, Literal

import sacrebleu
import torch
from datasets import Dataset
from peft import IA3Config, PromptTuningConfig, get_peft_model
from transformers import (
    AutoConfig,
    AutoModelForCausalLM,
    AutoModelForSeq2SeqLM,
    AutoTokenizer,
    DataCollatorForSeq2Seq,
    MarianConfig,
)
from trl import SFTConfig, SFTTrainer

from benchmarks.jobs import data as sources
from benchmarks.jobs.job import Arguments, Row, Setup, for_trl, lora_config, trainer_for, with_lora
from hf_sgdhess import SGDHessMixin

_ADAPTERS = {
    "lora": lora_config("CAUSAL_LM"),
    "ia3": IA3Config(task_type="CAUSAL_LM"),
    "prompt": PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=8),
}
_PAD, _END, _UNKNOWN = range(3)


class SGDHessSFTTrainer(SGDHessMixin, SFTTrainer):
    pass


def pythia() -> Any:
    """It is stored in fp16, and its attention scores are too large for the fused kernel's gradient on a CPU."""
    return AutoModelForCausalLM.from_pretrained(sources.PYTHIA, dtype=torch.float32, attn_implementation="eager")


def descriptions(
    data: Path, arguments: Arguments, adapter: Literal["lora", "ia3", "prompt"] | None = None, examples: int = 1000
) -> Setup:
    """pythia-14m learns to write E2E's descriptions of restaurants."""
    tokenizer = AutoTokenizer.from_pretrained(sources.PYTHIA)
    tokenizer.pad_token = tokenizer.eos_token
    train, validation = (
        [{"input_ids": ids, "labels": ids} for ids in tokenizer([row["text"] for row in rows]).input_ids]
        for rows in sources.restaurants(data, examples, 100)
    )
    model = pythia() if adapter is None else get_peft_model(pythia(), _ADAPTERS[adapter])
    return Setup(trainer_for(model, arguments, train, validation, data_collator=DataCollatorForSeq2Seq(tokenizer)))


def chats(data: Path, arguments: Arguments) -> Setup:
    """SmolLM2-135M-Instruct with LoRA describes a restaurant from its facts, under trl's `SFTTrainer`."""
    train, validation = (
        Dataset.from_list(
            [{"prompt": sources.listed_facts(row) + ":", "completion": " " + row["text"]} for row in rows]
        )
        for rows in sources.restaurants(data, 100, 40)
    )
    model = AutoModelForCausalLM.from_pretrained(sources.SMOLLM2, dtype=torch.float32)
    parts = {"train_dataset": train, "eval_dataset": validation, "peft_config": lora_config("CAUSAL_LM")}
    return Setup(SGDHessSFTTrainer(model, **for_trl(SFTConfig, arguments), **parts))


def _blocks(ids: list[int], length: int) -> list[Row]:
    return [{"input_ids": block, "labels": block} for block in torch.tensor(ids).split(length)[:-1]]


def talks(data: Path, arguments: Arguments) -> Setup:
    """distilgpt2 reads TED talks. It knows such text, so it has little to gain."""
    tokenizer = AutoTokenizer.from_pretrained(sources.DISTILGPT2)
    train, validation = (
        _blocks(tokenizer(" ".join(sources.lines(data / "iwslt14" / name, 2000)), verbose=False).input_ids, 32)
        for name in ("train.en", "valid.en")
    )
    model = AutoModelForCausalLM.from_pretrained(sources.DISTILGPT2)
    return Setup(trainer_for(model, arguments, train, validation[::24][:48]))


def characters(
    data: Path, arguments: Arguments, kind: str = "llama", language: str = "en", dtype: torch.dtype = torch.float32
) -> Setup:
    """A language model of two layers and width 48 learns Multi30k from scratch, in blocks of 32 bytes."""
    train, validation = (
        _blocks(list((data / "multi30k" / f"{split}.{language}").read_bytes()[:size]), 32)
        for split, size in (("train", 600_000), ("valid", 16_000))
    )
    sizes = {"hidden_size": 48, "intermediate_size": 96, "num_hidden_layers": 2, "num_attention_heads": 2}
    model = AutoModelForCausalLM.from_config(AutoConfig.for_model(kind, vocab_size=256, **sizes), dtype=dtype)
    return Setup(trainer_for(model, arguments, train, validation))


def _sentence_pairs(data: Path, split: str, count: int) -> list[tuple[str, str]]:
    english, german = (sources.lines(data / "multi30k" / f"{split}.{language}", count) for language in ("en", "de"))
    return [pair for pair in zip(english, german, strict=True) if len(pair[0].split()) <= 12]


def new_translator(data: Path, arguments: Arguments) -> Setup:
    """A Transformer of 1+1 layers and width 64 learns German to English from scratch, word by word."""
    train, validation = (
        [[text.lower().replace(".", " .").split() for text in pair] for pair in _sentence_pairs(data, split, count)]
        for split, count in (("train", 29_000), ("valid", 500))
    )
    counts = Counter(word for pair in train for words in pair for word in words)
    vocabulary = ["<pad>", "</s>", "<unk>", *(word for word, _ in counts.most_common(1997))]
    numbers = {word: number for number, word in enumerate(vocabulary)}

    def collate(pairs: list[list[list[str]]]) -> Row:
        english, german = (
            [torch.tensor([*(numbers.get(word, _UNKNOWN) for word in pair[side]), _END]) for pair in pairs]
            for side in (0, 1)
        )
        ids = torch.nn.utils.rnn.pad_sequence(german, batch_first=True, padding_value=_PAD)
        labels = torch.nn.utils.rnn.pad_sequence(english, batch_first=True, padding_value=-100)
        return {"input_ids": ids, "attention_mask": ids != _PAD, "labels": labels}

    sizes = {"layers": 1, "ffn_dim": 128, "attention_heads": 4}
    settings: dict[str, Any] = {f"{side}_{key}": sizes[key] for side in ("encoder", "decoder") for key in sizes}
    settings |= {
        "pad_token_id": _PAD,
        "decoder_start_token_id": _PAD,
        "eos_token_id": _END,
        "forced_eos_token_id": _END,
    }
    config = MarianConfig(vocab_size=len(vocabulary), d_model=64, scale_embedding=True, dropout=0, **settings)
    model = AutoModelForSeq2SeqLM.from_config(config)

    def bleu() -> float:
        batch = collate(validation)
        outputs = model.eval().generate(batch["input_ids"], attention_mask=batch["attention_mask"], max_new_tokens=16)
        texts = [" ".join(vocabulary[number] for number in row if number > _END) for row in outputs.tolist()]
        references = [" ".join(pair[0]) for pair in validation]
        return sacrebleu.corpus_bleu(texts, [references], tokenize="none", force=True).score

    return Setup(trainer_for(model, arguments, train, validation, data_collator=collate), bleu)


def t5_translator(data: Path, arguments: Arguments) -> Setup:
    """t5-small with LoRA translates Multi30k's captions into German."""
    tokenizer = AutoTokenizer.from_pretrained(sources.T5)
    model: Any = with_lora(AutoModelForSeq2SeqLM.from_pretrained(sources.T5), "SEQ_2_SEQ_LM")
    pad = DataCollatorForSeq2Seq(tokenizer)
    validation = _sentence_pairs(data, "valid", 130)

    def collate(pairs: list[tuple[str, str]]) -> Any:
        return pad([tokenizer(f"translate English to German: {pair[0]}", text_target=pair[1]) for pair in pairs])

    def bleu() -> float:
        batch = collate(validation)
        del batch["labels"]
        texts = tokenizer.batch_decode(model.eval().generate(**batch, max_new_tokens=28), skip_special_tokens=True)
        return sacrebleu.corpus_bleu(texts, [[pair[1] for pair in validation]]).score

    train = _sentence_pairs(data, "train", 2000)
    return Setup(trainer_for(model, arguments, train, validation, data_collator=collate), bleu)
