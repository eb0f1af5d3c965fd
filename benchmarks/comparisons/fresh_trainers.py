"""Small tasks of other kinds than those on which the constants of `learning_rate="auto"` were chosen."""

import math
from pathlib import Path
from typing import Any

import torch
from datasets import Dataset
from torch import nn
from transformers import AutoModelForCausalLM, AutoModelForSequenceClassification, AutoTokenizer, LlamaConfig
from trl import DPOConfig, DPOTrainer

from benchmarks.comparisons.trainers import MINILM, PYTHIA, Row, Setup, Trainer, e2e_splits, lora_config, shuffled_rows
from hf_sgdhess import SGDHessMixin, SGDHessTrainingArguments


class SGDHessDPOTrainer(SGDHessMixin, DPOTrainer):
    pass


def characters(data: Path, dtype: torch.dtype = torch.float32, **settings: Any) -> Setup:
    """A Llama of two layers and width 48 learns Multi30k's English from scratch, in blocks of 32 bytes."""

    def blocks(split: str) -> list[Row]:
        text = torch.tensor(list((data / f"{split}.en").read_bytes()[:1_000_000])).clamp(max=127)
        return [{"input_ids": block, "labels": block} for block in text.split(32)[:-1]]

    sizes = {"hidden_size": 48, "intermediate_size": 96, "num_hidden_layers": 2, "num_attention_heads": 2}
    trainer = Trainer(
        model_init=lambda: AutoModelForCausalLM.from_config(LlamaConfig(vocab_size=128, **sizes), dtype=dtype),
        args=SGDHessTrainingArguments(
            optim="adamw", per_device_eval_batch_size=100, **{"warmup_steps": 0.1, **settings}
        ),
        train_dataset=blocks("train"),
        eval_dataset=blocks("valid")[:500],
    )
    return Setup(trainer, blocks("test"))


def short_minilm(data: Path, is_regression: bool, examples: int, **settings: Any) -> Setup:
    """MiniLM's first layer, in full, on ten of Banking77's classes or on the logarithm of a question's length."""
    rows, tokenizer = shuffled_rows(data / "train.csv"), AutoTokenizer.from_pretrained(MINILM)
    classes = sorted({row["category"] for row in rows})[:10]
    encoded = [
        {
            **tokenizer(row["text"]),
            "labels": math.log(len(row["text"])) if is_regression else classes.index(row["category"]),
        }
        for row in rows
        if is_regression or row["category"] in classes
    ]

    def load_model() -> nn.Module:
        labels = 1 if is_regression else len(classes)
        model = AutoModelForSequenceClassification.from_pretrained(MINILM, num_labels=labels, num_hidden_layers=1)
        model.base_model.embeddings.requires_grad_(False)
        return model

    trainer = Trainer(
        model_init=load_model,
        args=SGDHessTrainingArguments(optim="adamw", warmup_steps=0.1, **settings),
        train_dataset=encoded[500 : 500 + examples],
        eval_dataset=encoded[:500],
        processing_class=tokenizer,
    )
    return Setup(trainer, None)


def preferences(data: Path, **settings: Any) -> Setup:
    """pythia-14m with LoRA learns by DPO to prefer a restaurant's own description to that of another."""

    def pairs(rows: list[Row]) -> Dataset:
        neighbours = zip(rows, [*rows[1:], rows[0]], strict=True)
        return Dataset.from_list(
            [{"prompt": row["mr"] + "\n", "chosen": row["ref"], "rejected": other["ref"]} for row, other in neighbours]
        )

    train, validation, _ = e2e_splits(data, validation_rows=64, test_rows=0)
    trainer = SGDHessDPOTrainer(
        AutoModelForCausalLM.from_pretrained(PYTHIA, dtype=torch.float32, attn_implementation="eager"),
        args=DPOConfig(bf16=False, gradient_checkpointing=False, warmup_steps=0.1, use_cpu=True, **settings),
        optim="adamw",
        train_dataset=pairs(train[:500]),
        eval_dataset=pairs(validation),
        peft_config=lora_config("CAUSAL_LM"),
    )
    return Setup(trainer, None)
