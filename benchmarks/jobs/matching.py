"""Jobs whose loss compares two outputs: contrastive learning, distillation and preferences."""

from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from datasets import Dataset
from torch import Tensor, nn
from transformers import AutoModel, AutoModelForSequenceClassification, AutoTokenizer
from trl import DPOConfig, DPOTrainer

from benchmarks.jobs import data as sources
from benchmarks.jobs.job import Arguments, Row, Setup, for_trl, lora_config, trainer_for, with_lora
from benchmarks.jobs.language_models import pythia
from hf_sgdhess import SGDHessMixin

_SIMILARITY_SCALE = 20  # sentence-transformers' default
_TEMPERATURE = 4


class SGDHessDPOTrainer(SGDHessMixin, DPOTrainer):
    pass


def _in_batch_negatives(
    name: str, train: list[Any], validation: list[Any], arguments: Arguments, lora: bool = False, **config: Any
) -> Setup:
    """Each text of a pair has to find the other among those of the batch."""
    tokenizer = AutoTokenizer.from_pretrained(name)
    model = AutoModel.from_pretrained(name, add_pooling_layer=False, **config)
    if lora:
        model = with_lora(model, None)

    def collate(pairs: list[tuple[str, str]]) -> Row:
        texts = [pair[side] for side in (0, 1) for pair in pairs]
        return {**tokenizer(texts, padding=True, return_tensors="pt"), "labels": torch.arange(len(pairs))}

    def similarities(model: nn.Module, batch: Row) -> Tensor:
        states = model(batch["input_ids"], batch["attention_mask"]).last_hidden_state
        first, second = F.normalize((states * batch["attention_mask"][..., None]).sum(1)).chunk(2)
        return _SIMILARITY_SCALE * first @ second.T

    def loss(model: nn.Module, batch: Row) -> Tensor:
        return F.cross_entropy(similarities(model, batch), batch["labels"])

    @torch.no_grad()
    def reciprocal_rank() -> float:
        scores = similarities(model.eval(), collate(validation))
        return float((1 / (scores >= scores.diagonal()[:, None]).sum(1)).mean())

    return Setup(trainer_for(model, arguments, train, validation, loss, data_collator=collate), reciprocal_rank)


def similar_questions(data: Path, arguments: Arguments) -> Setup:
    """MiniLM's first three layers bring questions with one intent together."""
    pairs = sources.question_pairs(data)
    return _in_batch_negatives(sources.MINILM, pairs[250:], pairs[:250], arguments, num_hidden_layers=3)


def facts_and_descriptions(data: Path, arguments: Arguments) -> Setup:
    """A BERT of two layers matches a restaurant's facts with its description."""
    train, validation = (
        [(sources.listed_facts(row), row["text"]) for row in rows] for rows in sources.restaurants(data, 4000, 300)
    )
    return _in_batch_negatives(sources.TINY_BERT, train, validation, arguments)


def halves(data: Path, arguments: Arguments) -> Setup:
    """A BERT of two layers with LoRA matches the first half of a sentence from a talk with its second."""
    sentences = [line.split() for line in sources.lines(data / "iwslt14" / "train.en", 15_000)]
    pairs = [(" ".join(words[:8]), " ".join(words[8:])) for words in sentences if 14 <= len(words) <= 20]
    return _in_batch_negatives(sources.TINY_BERT, pairs[400:], pairs[:400], arguments, lora=True)


def distilled_reranker(data: Path, arguments: Arguments) -> Setup:
    """A reranker's first two layers and its trained head learn the whole model's soft labels. The loss has a floor."""
    tokenizer = AutoTokenizer.from_pretrained(sources.RERANKER)
    teacher = AutoModelForSequenceClassification.from_pretrained(sources.RERANKER)
    student = AutoModelForSequenceClassification.from_pretrained(sources.RERANKER, num_hidden_layers=2)
    student.base_model.embeddings.requires_grad_(False)

    def collate(pairs: list[tuple[str, str]]) -> Row:
        batch = tokenizer(pairs, padding=True, return_tensors="pt")
        with torch.no_grad():
            return {**batch, "labels": (teacher(**batch).logits / _TEMPERATURE).sigmoid()}

    def loss(model: nn.Module, batch: Row) -> Tensor:
        logits = model(**{key: value for key, value in batch.items() if key != "labels"}).logits
        return _TEMPERATURE**2 * F.binary_cross_entropy_with_logits(logits / _TEMPERATURE, batch["labels"])

    pairs = sources.question_pairs(data)
    return Setup(trainer_for(student, arguments, pairs[200:], pairs[:200], loss, data_collator=collate))


def preferences(data: Path, arguments: Arguments) -> Setup:
    """pythia-14m with LoRA learns by DPO to prefer a restaurant's own description to that of another."""

    def pairs(rows: list[Row]) -> Dataset:
        return Dataset.from_list(
            [
                {"prompt": sources.listed_facts(row) + "\n", "chosen": row["text"], "rejected": rows[index - 1]["text"]}
                for index, row in enumerate(rows)
            ]
        )

    train, validation = sources.restaurants(data, 200, 48)
    parts = {"train_dataset": pairs(train), "eval_dataset": pairs(validation), "peft_config": lora_config("CAUSAL_LM")}
    trainer = SGDHessDPOTrainer(pythia(), **for_trl(DPOConfig, arguments), **parts)
    return Setup(trainer, lambda: trainer.state.log_history[-1]["eval_rewards/accuracies"])
