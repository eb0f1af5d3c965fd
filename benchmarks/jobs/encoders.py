"""Jobs in which a pretrained text encoder predicts labels: classes, tags, numbers or masked words."""

import math
from pathlib import Path
from typing import Any

import torch
from transformers import (
    AutoModelForMaskedLM,
    AutoModelForSequenceClassification,
    AutoModelForTokenClassification,
    AutoTokenizer,
    DataCollatorForLanguageModeling,
    DataCollatorForTokenClassification,
)

from benchmarks.jobs import data as sources
from benchmarks.jobs.job import Arguments, Row, Setup, accuracy, trainer_for, with_lora

_SLOTS = ("name", "near", "food", "area", "eatType")


def _encoded(tokenizer: Any, texts: list[Any], labels: list[Any]) -> list[Row]:
    batch = tokenizer(texts)
    return [{key: batch[key][index] for key in batch} | {"labels": label} for index, label in enumerate(labels)]


def intents(data: Path, arguments: Arguments, lora: bool = False, classes: int = 77, examples: int = 4000) -> Setup:
    """MiniLM, with a new head, classifies Banking77's questions."""
    rows = sources.questions(data)
    names = sorted({row["category"] for row in rows})[:classes]
    rows = [row for row in rows if row["category"] in names][: 500 + examples]
    tokenizer = AutoTokenizer.from_pretrained(sources.MINILM)
    encoded = _encoded(tokenizer, [row["text"] for row in rows], [names.index(row["category"]) for row in rows])
    model = AutoModelForSequenceClassification.from_pretrained(sources.MINILM, num_labels=classes)
    if lora:
        model = with_lora(model, "SEQ_CLS")
    parts = {"processing_class": tokenizer, "compute_metrics": accuracy}
    return Setup(trainer_for(model, arguments, encoded[500:], encoded[:500], **parts))


def same_intent(data: Path, arguments: Arguments) -> Setup:
    """A reranker, whose head is trained already, learns whether two questions have the same intent."""
    pairs = sources.question_pairs(data)[:700]
    texts = [(first, pairs[index - index % 2][1]) for index, (first, _) in enumerate(pairs)]
    return _reranker(texts, 400, False, arguments)


def _reranker(texts: list[tuple[str, str]], held_out: int, lora: bool, arguments: Arguments) -> Setup:
    """Every other pair of texts belongs together, beginning with the first."""
    tokenizer = AutoTokenizer.from_pretrained(sources.RERANKER)
    encoded = _encoded(tokenizer, texts, [[1.0 - index % 2] for index in range(len(texts))])
    model = AutoModelForSequenceClassification.from_pretrained(
        sources.RERANKER, problem_type="multi_label_classification"
    )
    model.base_model.embeddings.requires_grad_(False)
    if lora:
        model = with_lora(model, "SEQ_CLS")

    def sign_accuracy(output: Any) -> dict[str, float]:
        return {"metric": float(((output.predictions > 0) == (output.label_ids > 0.5)).mean())}

    parts = {"processing_class": tokenizer, "compute_metrics": sign_accuracy}
    return Setup(trainer_for(model, arguments, encoded[held_out:], encoded[:held_out], **parts))


def ratings(data: Path, arguments: Arguments) -> Setup:
    """A sentiment model with LoRA, whose head is trained already, tells whether a restaurant's rating is good."""
    is_good = {"low": 0, "1 out of 5": 0, "average": 0, "3 out of 5": 0, "high": 1, "5 out of 5": 1}
    tokenizer = AutoTokenizer.from_pretrained(sources.SENTIMENT)
    splits = []
    for rows in sources.restaurants(data, 1000, 400):
        rated = [row for row in rows if "customer rating" in row["facts"]]
        labels = [is_good[row["facts"]["customer rating"]] for row in rated]
        splits.append(_encoded(tokenizer, [row["text"] for row in rated], labels))
    model = with_lora(AutoModelForSequenceClassification.from_pretrained(sources.SENTIMENT), "SEQ_CLS")
    train, validation = splits
    return Setup(trainer_for(model, arguments, train, validation, processing_class=tokenizer, compute_metrics=accuracy))


def cuisines(data: Path, arguments: Arguments, lora: bool = True) -> Setup:
    """A BERT of two layers, with a new head, reads a restaurant's kind of food from its description."""
    tokenizer = AutoTokenizer.from_pretrained(sources.TINY_BERT)
    splits = sources.restaurants(data, 2000, 400)
    names = sorted({row["facts"].get("food", "") for rows in splits for row in rows})
    train, validation = (
        _encoded(tokenizer, [row["text"] for row in rows], [names.index(row["facts"].get("food", "")) for row in rows])
        for rows in splits
    )
    model = AutoModelForSequenceClassification.from_pretrained(sources.TINY_BERT, num_labels=len(names))
    if lora:
        model = with_lora(model, "SEQ_CLS")
    parts = {"processing_class": tokenizer, "compute_metrics": accuracy}
    return Setup(trainer_for(model, arguments, train, validation, **parts))


def relevance(data: Path, arguments: Arguments) -> Setup:
    """A reranker with LoRA, whose head is trained already, learns whether two captions are translations."""
    english, german = (sources.lines(data / "multi30k" / f"train.{language}", 4000) for language in ("en", "de"))
    pairs = [pair for pair in zip(english, german, strict=True) if len(pair[1].split()) <= 7][:450]
    texts = [(first, pairs[index - index % 2][1]) for index, (first, _) in enumerate(pairs)]
    return _reranker(texts, 200, True, arguments)


def lengths(data: Path, arguments: Arguments) -> Setup:
    """MiniLM's first two layers predict the logarithm of a question's length in characters."""
    texts = [row["text"] for row in sources.questions(data)[:2500]]
    tokenizer = AutoTokenizer.from_pretrained(sources.MINILM)
    encoded = _encoded(tokenizer, texts, [math.log(len(text)) for text in texts])
    model = AutoModelForSequenceClassification.from_pretrained(sources.MINILM, num_labels=1, num_hidden_layers=2)
    model.base_model.embeddings.requires_grad_(False)
    return Setup(trainer_for(model, arguments, encoded[500:], encoded[:500], processing_class=tokenizer))


def _tagger(name: str, splits: list[list[tuple[list[str], list[int]]]], lora: bool, arguments: Arguments) -> Setup:
    """`splits` holds sentences as words and their tags."""
    tokenizer = AutoTokenizer.from_pretrained(name)
    encoded = []
    for sentences in splits:
        batch = tokenizer([words for words, _ in sentences], is_split_into_words=True)
        labels = [
            [-100 if word is None else tags[word] for word in batch.word_ids(index)]
            for index, (_, tags) in enumerate(sentences)
        ]
        encoded.append([{"input_ids": ids, "labels": tags} for ids, tags in zip(batch.input_ids, labels, strict=True)])
    count = 1 + max(max(tags) for _, tags in splits[0])
    model = AutoModelForTokenClassification.from_pretrained(name, num_labels=count)
    if lora:
        model = with_lora(model, "TOKEN_CLS", exclude_modules=["classifier"])
    parts = {"data_collator": DataCollatorForTokenClassification(tokenizer), "compute_metrics": accuracy}
    return Setup(trainer_for(model, arguments, encoded[0], encoded[1], **parts))


def capitals(data: Path, arguments: Arguments) -> Setup:
    """An uncased BERT of two layers tags the German words that begin with a capital."""
    splits = [
        [(line.split(), [int(word[0].isupper()) for word in line.split()]) for line in sources.lines(path, count)]
        for path, count in ((data / "multi30k" / "train.de", 4000), (data / "multi30k" / "valid.de", 400))
    ]
    return _tagger(sources.TINY_BERT, splits, False, arguments)


def slots(data: Path, arguments: Arguments) -> Setup:
    """MiniLM with LoRA tags the words of a description that state one of the restaurant's facts."""

    def tagged(row: Row) -> tuple[list[str], list[int]]:
        facts = row["facts"]
        tags = {word: tag for tag, slot in enumerate(_SLOTS, 1) for word in facts.get(slot, "").lower().split()}
        words = row["text"].split()
        return words, [tags.get(word.lower().strip(".,"), 0) for word in words]

    splits = [list(map(tagged, rows)) for rows in sources.restaurants(data, 1000, 200)]
    return _tagger(sources.MINILM, splits, True, arguments)


def _masked_words(name: str, train: list[str], validation: list[str], arguments: Arguments) -> Setup:
    tokenizer = AutoTokenizer.from_pretrained(name)
    masking = DataCollatorForLanguageModeling(tokenizer)
    rows = [{"input_ids": ids} for ids in tokenizer(train).input_ids]
    with torch.random.fork_rng():
        torch.manual_seed(0)
        masked = masking([{"input_ids": ids} for ids in tokenizer(validation).input_ids])
    held_out = [{key: masked[key][index] for key in masked} for index in range(len(validation))]

    def collate(examples: list[Row]) -> Any:
        """Every run is scored on the same masks."""
        return tokenizer.pad(examples, return_tensors="pt") if "labels" in examples[0] else masking(examples)

    model = AutoModelForMaskedLM.from_pretrained(name)
    return Setup(trainer_for(model, arguments, rows, held_out, data_collator=collate))


def masked_questions(data: Path, arguments: Arguments) -> Setup:
    """DistilBERT is adapted to Banking77's questions, by masked words."""
    texts = [row["text"] for row in sources.questions(data) if 8 <= len(row["text"].split()) <= 10]
    return _masked_words(sources.DISTILBERT, texts[150:1000], texts[:150], arguments)


def masked_descriptions(data: Path, arguments: Arguments) -> Setup:
    """A BERT of two layers is adapted to E2E's descriptions, by masked words."""
    train, validation = ([row["text"] for row in rows] for rows in sources.restaurants(data, 2000, 200))
    return _masked_words(sources.TINY_BERT, train, validation, arguments)
