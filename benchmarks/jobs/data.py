"""Reads the data sets of the jobs and the comparisons, and names their models."""

import csv
import io
import random
import re
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import torch
from PIL import Image
from torch import Tensor

from benchmarks.jobs.job import Row

MINILM = "sentence-transformers/all-MiniLM-L6-v2"
RERANKER = "cross-encoder/ms-marco-MiniLM-L6-v2"
TINY_BERT = "google/bert_uncased_L-2_H-128_A-2"
DISTILBERT = "distilbert/distilbert-base-uncased"
SENTIMENT = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
PYTHIA = "EleutherAI/pythia-14m"
DISTILGPT2 = "distilbert/distilgpt2"
SMOLLM2 = "HuggingFaceTB/SmolLM2-135M-Instruct"
T5 = "google-t5/t5-small"
RESNET18 = "microsoft/resnet-18"
DINOV2 = "facebook/dinov2-small"


def shuffled_rows(*paths: Path) -> list[Row]:
    rows = [row for path in paths for row in csv.DictReader(path.read_text(encoding="utf-8").splitlines(True))]
    return random.Random(0).sample(rows, len(rows))


def questions(data: Path) -> list[Row]:
    """Banking77's training questions of up to 12 words, shuffled. Short ones waste little on padding."""
    return [row for row in shuffled_rows(data / "banking77" / "train.csv") if len(row["text"].split()) <= 12]


def question_pairs(data: Path) -> list[tuple[str, str]]:
    """Each question, with the one before it that has the same intent."""
    last: dict[str, str] = {}
    pairs = []
    for row in questions(data):
        if row["category"] in last:
            pairs.append((row["text"], last[row["category"]]))
        last[row["category"]] = row["text"]
    random.Random(0).shuffle(pairs)
    return pairs


def e2e_splits(folder: Path, validation_rows: int, test_rows: int) -> tuple[list[Row], list[Row], list[Row]]:
    """E2E's development and test sets, pooled. Each list of facts has several rows, so the split is by facts."""
    rows = shuffled_rows(folder / "devset.csv", folder / "testset_w_refs.csv")
    facts = sorted({row["mr"] for row in rows})
    split_of = dict.fromkeys(facts[::10], "validation") | dict.fromkeys(facts[5::10], "test")
    train, validation, test = (
        [row for row in rows if split_of.get(row["mr"], "train") == split] for split in ("train", "validation", "test")
    )
    return train, validation[:validation_rows], test[:test_rows]


def restaurants(data: Path, train_rows: int, validation_rows: int) -> list[list[Row]]:
    """Training and validation rows of E2E with short descriptions, in `text`. `facts` has the facts by name."""
    splits = e2e_splits(data / "e2e", validation_rows=10_000, test_rows=0)[:2]
    short = [[row for row in rows if len(row["ref"].split()) <= 22] for rows in splits]
    return [
        [{"text": row["ref"], "facts": dict(re.findall(r"(\w[\w ]*)\[(.*?)\]", row["mr"]))} for row in rows[:count]]
        for rows, count in zip(short, (train_rows, validation_rows), strict=True)
    ]


def listed_facts(row: Row) -> str:
    return ", ".join(row["facts"].values())


def lines(path: Path, count: int) -> list[str]:
    return path.read_text(encoding="utf-8").splitlines()[:count]


def cifar10(data: Path, count: int) -> tuple[Tensor, Tensor]:
    """Normalized images from the training set, in a fixed random order, and their labels."""
    table = pq.read_table(data / "cifar10" / "train.parquet")
    table = table.take(random.Random(0).sample(range(len(table)), count))
    pixels = np.stack([np.asarray(Image.open(io.BytesIO(image["bytes"]))) for image in table["img"].to_pylist()])
    images = torch.from_numpy(pixels).permute(0, 3, 1, 2).contiguous() / 255
    return (images - 0.47) / 0.25, torch.tensor(table["label"].to_pylist())
