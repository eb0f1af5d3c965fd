"""The exact product of published models in each precision, against PyTorch's own in float64, on real inputs."""

import io
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import pyarrow.parquet
import torch
import transformers as tf
from PIL import Image
from torch import Tensor, nn

from hf_sgdhess.curvature.checks.differences import KeepFloat64
from hf_sgdhess.curvature.checks.precision import product_along, relative_error, step_and_product
from hf_sgdhess.curvature.checks.self_check import trainable, with_copies_in
from hf_sgdhess.curvature.second_order_mode import twice_differentiable

MODELS = {
    "EleutherAI/pythia-14m": tf.AutoModelForCausalLM,
    "distilbert/distilgpt2": tf.AutoModelForCausalLM,
    "HuggingFaceTB/SmolLM2-135M-Instruct": tf.AutoModelForCausalLM,
    "sentence-transformers/all-MiniLM-L6-v2": tf.AutoModelForSequenceClassification,
    "distilbert/distilbert-base-uncased": tf.AutoModelForSequenceClassification,
    "google-t5/t5-small": tf.AutoModelForSeq2SeqLM,
    "google/flan-t5-small": tf.AutoModelForSeq2SeqLM,
    "facebook/dinov2-small": tf.AutoModelForImageClassification,
    "microsoft/resnet-50": tf.AutoModelForImageClassification,
    "google/vit-base-patch16-224": tf.AutoModelForImageClassification,
}
_TOKENS = 64  # a shorter row than a head is wide does not reach the rule for attention
_ALLOWED_RATIO = 5  # two roundings of the same product differ by chance


def report(data: Path, only: list[str]) -> int:
    """Print a Markdown table. Return the number of cells in which the rules are worse than PyTorch."""
    print("| model | float32 | bf16 autocast | the type that it loads in |\n|---|---|---|---|")
    wrong = 0
    for name in (name for name in MODELS if any(part in name for part in only)):
        cells = []
        for label, ours, pytorchs in _errors(name, data):
            wrong += ours > _ALLOWED_RATIO * pytorchs
            cells.append(f"{label}{_rounded(ours)} ({_rounded(pytorchs)})")
        print(f"| {name.partition('/')[2]} | {' | '.join([*cells, 'float32'][:3])} |", flush=True)
    return wrong


def _errors(name: str, data: Path) -> Iterator[tuple[str, float, float]]:
    """For each precision, the relative error with the rules and without."""
    torch.manual_seed(0)
    model, batch = MODELS[name].from_pretrained(name), _batch(name, data)
    stored = model.dtype
    for module in model.modules():  # no dropout, but the statistics of the batch
        module.training = isinstance(module, nn.BatchNorm2d)

    def loss(autocast: bool = False) -> Tensor:
        inputs = {key: value.to(model.dtype) if value.is_floating_point() else value for key, value in batch.items()}
        with torch.autocast("cpu", torch.bfloat16) if autocast else nullcontext():
            return model(**inputs).loss

    def error(dtype: torch.dtype, autocast: bool, rules: bool) -> float:
        with with_copies_in(dtype, model), twice_differentiable(rules):
            return relative_error(product_along(step, trainable(model), loss(autocast)), expected)

    with with_copies_in(torch.float64, model), KeepFloat64(), twice_differentiable(rules=False):
        step, expected = step_and_product(trainable(model), loss)
    for autocast in (False, True):
        yield "", error(torch.float32, autocast, True), error(torch.float32, autocast, False)
    if stored != torch.float32:
        yield f"{str(stored).removeprefix('torch.')}: ", error(stored, False, True), error(stored, False, False)


def _batch(name: str, data: Path) -> dict[str, Any]:
    if MODELS[name] is tf.AutoModelForImageClassification:
        rows = pyarrow.parquet.read_table(data / "cifar10" / "test.parquet").slice(0, 2).to_pylist()
        images = [Image.open(io.BytesIO(row["img"]["bytes"])).convert("RGB") for row in rows]
        return {**tf.AutoImageProcessor.from_pretrained(name)(images, return_tensors="pt"), "labels": torch.arange(2)}
    tokenizer = tf.AutoTokenizer.from_pretrained(name)
    english, german = (
        tokenizer(" ".join(lines[:12]), truncation=True, max_length=_TOKENS, return_tensors="pt").input_ids
        for lines in (_lines(data / "multi30k", language) for language in ("en", "de"))
    )
    labels = {tf.AutoModelForCausalLM: english, tf.AutoModelForSeq2SeqLM: german}
    return {"input_ids": english, "labels": labels.get(MODELS[name], torch.tensor([1]))}


def _lines(folder: Path, language: str) -> list[str]:
    return (folder / f"train.{language}").read_text(encoding="utf-8").splitlines()


def _rounded(error: float) -> str:
    return f"{error:.0e}".replace("e-0", "e-") if error < 0.01 else f"{error:.2g}"
