"""Classifies a split and scores it."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import torch.nn.functional as F
from transformers import PreTrainedModel

from hf_sgdhess.tasks.image.transforms import ImageCollator
from hf_sgdhess.tasks.scoring import Scores, batches_by_length, map_batches

if TYPE_CHECKING:
    from datasets import Dataset

Reader = Callable[[list[int]], dict[str, list[Any]]]  # from row numbers to their columns

_PIXELS_ON_A_CPU = 224 * 224  # in a batch. The activations of a larger one fall out of the cache
_BREAKS = re.compile("[\t-\r\x1c-\x1e\x85\u2028\u2029]")
_FORMULA = re.compile(r'(?![+-]?[\d.]+$)[\s"]*[=+@-]')


@dataclass
class ImageScorer:
    collator: ImageCollator
    batch_size: int
    progress: bool = True

    def __call__(self, model: PreTrainedModel, images: "Dataset", loss_only: bool = False) -> Scores:
        ranked, losses, details = self._results(model, len(images), images.__getitem__)
        scores = Scores({"samples": len(images)}, [classes[0] for classes in ranked], details=list(details))
        if "label" in images.column_names:
            scores.references = list(images["label"])
            scores.metrics["loss"] = sum(losses) / len(losses)
        if scores.references is not None and not loss_only:
            from hf_sgdhess.tasks.image.metrics import RankedAccuracy  # importing evaluate takes seconds

            scores.metrics |= RankedAccuracy(keep_in_memory=True).compute(
                predictions=ranked, references=scores.references
            )
        return scores

    def predictions(self, model: PreTrainedModel, records: list[dict[str, Any]]) -> Scores:
        """Classify images that have no labels."""
        ranked, _, details = self._results(model, len(records), lambda rows: {"image": [records[row] for row in rows]})
        return Scores({}, [classes[0] for classes in ranked], details=list(details))

    def prediction_files(self, model: PreTrainedModel, scores: Scores) -> dict[str, list[str]]:
        classes = [on_one_line(model.config.id2label[index]) for index in scores.predictions]
        return {"predictions.txt": classes, "predictions.tsv": prediction_rows(model, scores, for_spreadsheets=True)}

    def _results(self, model: PreTrainedModel, count: int, read: Reader) -> Iterator[tuple[Any, ...]]:
        size = self.batch_size
        if model.device.type == "cpu":
            size = min(size, max(1, _PIXELS_ON_A_CPU // math.prod(self.collator.size)))
        batches = batches_by_length([1] * count, size)
        return zip(*map_batches(model, batches, partial(self._classify, model, read), self.progress), strict=True)

    def _classify(self, model: PreTrainedModel, read: Reader, rows: list[int]) -> list[tuple[Any, ...]]:
        """For each image: the likeliest classes, the loss, and its name with the first class's probability."""
        records = read(rows)
        batch = self.collator(records)
        logits = model(pixel_values=batch["pixel_values"].to(model.device, model.dtype)).logits.float().cpu()
        labels = batch.get("labels", logits.argmax(1))
        # As in transformers' pipeline, such a model's classes do not exclude each other.
        if model.config.problem_type == "multi_label_classification" or logits.shape[1] == 1:
            truth = F.one_hot(labels, logits.shape[1]).float()
            chances, losses = (
                logits.sigmoid(),
                F.binary_cross_entropy_with_logits(logits, truth, reduction="none").sum(1),
            )
        else:
            chances, losses = logits.softmax(1), F.cross_entropy(logits, labels, reduction="none")
        names = [record["path"] or f"row {row + 1}" for record, row in zip(records["image"], rows, strict=True)]
        details = zip(names, chances.amax(1).tolist(), strict=True)
        return list(zip(logits.topk(min(5, logits.shape[1])).indices.tolist(), losses.tolist(), details, strict=True))


def prediction_rows(model: PreTrainedModel, scores: Scores, *, for_spreadsheets: bool = False) -> list[str]:
    """Return lines of path, class and probability, separated by tabs."""

    def cell(text: str) -> str:
        text = ("'" if for_spreadsheets and _FORMULA.match(text) else "") + on_one_line(text)
        return '"{}"'.format(text.replace('"', '""')) if for_spreadsheets and '"' in text else text

    named = zip(scores.details, (model.config.id2label[index] for index in scores.predictions), strict=True)
    return [f"{cell(path)}\t{cell(name)}\t{chance:.4f}" for (path, chance), name in named]


def on_one_line(name: str) -> str:
    """The name with its tabs and line breaks written as \\t, \\n and so on."""
    return _BREAKS.sub(lambda found: found[0].encode("unicode_escape").decode(), name)
