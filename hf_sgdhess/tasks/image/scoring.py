"""Classifies a split and scores it."""

from dataclasses import dataclass
from functools import partial

import torch.nn.functional as F
from datasets import Dataset
from transformers import PreTrainedModel

from hf_sgdhess.tasks.image.transforms import ImageCollator
from hf_sgdhess.tasks.scoring import Scores, map_batches


@dataclass
class ImageScorer:
    collator: ImageCollator
    batch_size: int
    progress: bool = True

    def __call__(self, model: PreTrainedModel, images: Dataset, loss_only: bool = False) -> Scores:
        work = partial(self._classify, model, images)
        ranked, losses = zip(*map_batches(model, range(len(images)), self.batch_size, work, self.progress), strict=True)
        scores = Scores({"samples": len(images)}, [classes[0] for classes in ranked])
        if "label" in images.column_names:
            scores.references = list(images["label"])
            scores.metrics["loss"] = sum(losses) / len(losses)
        if scores.references is not None and not loss_only:
            from hf_sgdhess.tasks.image.metrics import RankedAccuracy  # importing evaluate takes seconds

            scores.metrics |= RankedAccuracy(keep_in_memory=True).compute(
                predictions=ranked, references=scores.references
            )
        return scores

    def _classify(self, model: PreTrainedModel, images: Dataset, rows: list[int]) -> list[tuple[list[int], float]]:
        batch = self.collator(images[rows])
        logits = model(pixel_values=batch["pixel_values"].to(model.device, model.dtype)).logits.float().cpu()
        losses = F.cross_entropy(logits, batch["labels"], reduction="none") if "labels" in batch else logits[:, 0] * 0
        return list(zip(logits.topk(min(5, logits.shape[1])).indices.tolist(), losses.tolist(), strict=True))
