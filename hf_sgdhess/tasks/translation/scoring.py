"""Translates a split and scores it against the references as they were written."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from datasets import Dataset
from sacrebleu.metrics import BLEU
from torch import Tensor
from transformers import LogitsProcessor, LogitsProcessorList, PreTrainedModel

from hf_sgdhess.curvature.tensors import is_sharded
from hf_sgdhess.errors import UsageError, abridged
from hf_sgdhess.tasks.batches import padded
from hf_sgdhess.tasks.scoring import Scores, map_batches
from hf_sgdhess.tasks.translation.arguments import DecodingArguments
from hf_sgdhess.tasks.translation.tokenizer import set_languages
from hf_sgdhess.trainer.targets import IGNORED_LABEL


@dataclass
class TranslationScorer:
    tokenizer: Any
    decoding: DecodingArguments
    source_lang: str | None
    target_lang: str | None
    batch_size: int
    max_length: int | None
    progress: bool = True
    intervals: bool = False

    def __post_init__(self) -> None:
        source, target = self.decoding.source_lang_code, self.decoding.target_lang_code
        self.language_options = set_languages(self.tokenizer, source or self.source_lang, target or self.target_lang)
        try:  # now, not after training: some languages' tokenizers are extras
            BLEU(tokenize=self.decoding.bleu_tokenize, trg_lang=self.target_lang or "")
        except (RuntimeError, ImportError, OSError) as error:
            raise UsageError(
                f"sacreBLEU cannot tokenize {self.target_lang}: {abridged(error)} Or set --bleu_tokenize char."
            ) from error

    def __call__(self, model: PreTrainedModel, pairs: Dataset, loss_only: bool = False) -> Scores:
        limit = position_limit(model)
        cut = {"truncation": limit is not None, "max_length": limit}
        sources = self.tokenizer([self.decoding.source_prefix + text for text in pairs["source"]], **cut)["input_ids"]
        order = np.argsort([-len(ids) for ids in sources], kind="stable").tolist()
        over_rows = partial(map_batches, model, order, self.batch_size, progress=self.progress)
        scores = Scores({"samples": len(sources)})
        if "target" in pairs.column_names:
            scores.references = list(pairs["target"])
            targets = self.tokenizer(text_target=scores.references, **cut)["input_ids"]
            losses = over_rows(partial(self._summed_losses, model, sources, targets))
            scores.metrics["loss"] = sum(losses) / sum(map(len, targets))
        if loss_only:
            return scores
        outputs = over_rows(partial(self._translations, model, sources))
        scores.predictions = [text for text, _ in outputs]
        scores.metrics["cut_output_share"] = sum(was_cut for _, was_cut in outputs) / len(outputs)
        scores.metrics["cut_source_share"] = sum(len(ids) == limit for ids in sources) / len(sources)
        if scores.references is not None:
            scores.metrics |= self._quality(scores.predictions, scores.references)
        return scores

    def _quality(self, predictions: list[str], references: list[str]) -> dict[str, Any]:
        from hf_sgdhess.tasks.translation.metrics import TranslationQuality  # importing evaluate takes seconds

        return TranslationQuality(keep_in_memory=True).compute(
            predictions=predictions,
            references=references,
            tokenize=self.decoding.bleu_tokenize,
            lowercase=self.decoding.bleu_lowercase,
            language=self.target_lang or "",
            intervals=self.intervals,
        )

    def _inputs(self, model: PreTrainedModel, sources: list[list[int]]) -> dict[str, Tensor]:
        return {
            name: value.to(model.device) for name, value in encoder_inputs(sources, self.tokenizer.pad_token_id).items()
        }

    def _summed_losses(
        self, model: PreTrainedModel, sources: list[list[int]], targets: list[list[int]], rows: list[int]
    ) -> list[float]:
        labels = padded((targets[row] for row in rows), IGNORED_LABEL).to(model.device)
        logits = model(**self._inputs(model, [sources[row] for row in rows]), labels=labels).logits
        losses = F.cross_entropy(logits.flatten(0, 1).float(), labels.flatten(), reduction="none")
        return losses.view_as(labels).sum(1).tolist()

    def _translations(
        self, model: PreTrainedModel, sources: list[list[int]], rows: list[int]
    ) -> list[tuple[str, bool]]:
        # A limit for each sentence, so that an output does not depend on what else is in its batch.
        limits = [self.max_length or 2 * len(sources[row]) + 20 for row in rows]
        limits = [min(limit, (position_limit(model) or limit + 1) - 1) for limit in limits]
        end = self.tokenizer.eos_token_id
        generated = model.generate(
            **self._inputs(model, [sources[row] for row in rows]),
            **self.language_options,
            num_beams=self.decoding.num_beams or model.generation_config.num_beams or 1,
            max_length=max(limits) + 1,
            max_new_tokens=None,
            do_sample=False,
            use_cache=True,
            logits_processor=LogitsProcessorList([_EndAtLimit(torch.tensor(limits, device=model.device), end)]),
            synced_gpus=any(is_sharded(param) for param in model.parameters()),
        )
        outputs = []
        for ids, limit in zip(generated[:, 1:].tolist(), limits, strict=True):
            ids = ids[: ids.index(end)] if end in ids else ids
            text = self.tokenizer.decode(ids, skip_special_tokens=True, clean_up_tokenization_spaces=False)
            outputs.append((" ".join(text.split()), len(ids) + 1 >= limit))  # one line, whatever the model wrote
        return outputs


class _EndAtLimit(LogitsProcessor):
    def __init__(self, limits: Tensor, end: int) -> None:
        self._limits, self._end = limits, end

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        due = (self._limits <= input_ids.shape[1]).repeat_interleave(len(input_ids) // len(self._limits))
        forced = torch.full_like(scores[0], -torch.inf)
        forced[self._end] = 0
        return torch.where(due[:, None], forced, scores)


def encoder_inputs(sources: list[list[int]], pad: int) -> dict[str, Tensor]:
    return {"input_ids": padded(sources, pad), "attention_mask": padded(([1] * len(ids) for ids in sources), 0)}


def position_limit(model: PreTrainedModel) -> int | None:
    return getattr(model.config, "max_position_embeddings", None)
