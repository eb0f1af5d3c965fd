"""Translates sentences in batches, each as it would be translated alone."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers import LogitsProcessor, LogitsProcessorList, PreTrainedModel

from hf_sgdhess.arithmetic.tensors import is_sharded
from hf_sgdhess.data.languages import bleu_language
from hf_sgdhess.errors import UsageError
from hf_sgdhess.tasks.batches import padded
from hf_sgdhess.tasks.scoring import batches_by_length, map_batches
from hf_sgdhess.tasks.translation.arguments import DecodingArguments
from hf_sgdhess.tasks.translation.prefixes import default_prefix
from hf_sgdhess.tasks.translation.sentences import pieces_of
from hf_sgdhess.tasks.translation.tokenizer import set_languages

MAX_SOURCE_TOKENS = 1024  # for a model without a limit on positions, such as T5, whose memory grows with their square


class Translation(NamedTuple):
    text: str
    was_cut: bool


@dataclass
class Translator:
    config: Any  # the pretrained model's, which may list prefixes
    tokenizer: Any
    decoding: DecodingArguments
    source_lang: str | None
    target_lang: str | None
    batch_size: int
    max_length: int | None
    progress: bool = False
    is_training: bool = False  # then the model may learn a direction that it lacks

    def __post_init__(self) -> None:
        source, target = self.decoding.source_lang_code, self.decoding.target_lang_code
        self.language_options = set_languages(self.tokenizer, source or self.source_lang, target or self.target_lang)
        if (source or target) and not hasattr(self.tokenizer, "src_lang"):
            warnings.warn("The language codes have no effect, since this tokenizer is not multilingual.", stacklevel=2)
        if (prefix := self.decoding.source_prefix) is None:
            prefix, doubt = default_prefix(self.config, self.tokenizer, self.source_lang, self.target_lang)
            if doubt and not self.is_training:
                raise UsageError(doubt)
            if doubt:
                warnings.warn(doubt, stacklevel=2)
        self.prefix: str = prefix

    def summary(self) -> dict[str, str]:
        return {"prefix": repr(self.prefix)} if self.prefix else {}

    def encoded(self, model: PreTrainedModel, texts: Iterable[str]) -> list[list[int]]:
        prefixed = [self.prefix + text for text in texts]
        return self.tokenizer(prefixed, truncation=True, max_length=token_limit(model))["input_ids"] if prefixed else []

    def translations(self, model: PreTrainedModel, texts: Sequence[str]) -> list[Translation]:
        """A text that is too long for the model is translated in pieces, which leave room for a longer translation."""
        limit = token_limit(model)

        def fits(text: str) -> bool:
            return len(self.encoded(model, [text])[0]) <= limit // 2

        whole = self.encoded(model, texts)
        groups = [
            [ids] if len(ids) < limit else self.encoded(model, pieces_of(text, fits))
            for text, ids in zip(texts, whole, strict=True)
        ]
        sources = [ids for group in groups for ids in group]
        outputs = iter(self._in_batches(model, list(map(len, sources)), partial(self._translations, model, sources)))
        return [self.joined(list(islice(outputs, len(group)))) for group in groups]

    def joined(self, parts: list[Translation]) -> Translation:
        space = "" if bleu_language(self.target_lang or "") in ("zh", "ja") else " "
        return Translation(space.join(part.text for part in parts if part.text), any(part.was_cut for part in parts))

    def _in_batches(self, model: PreTrainedModel, lengths: list[int], work: Any) -> list[Any]:
        return map_batches(model, batches_by_length(lengths, self.batch_size), work, self.progress)

    def _inputs(self, model: PreTrainedModel, sources: list[list[int]]) -> dict[str, Tensor]:
        return {
            name: value.to(model.device) for name, value in encoder_inputs(sources, self.tokenizer.pad_token_id).items()
        }

    def _translations(self, model: PreTrainedModel, sources: list[list[int]], rows: list[int]) -> list[Translation]:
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
            text = " ".join(text.split())  # one line, whatever the model wrote
            outputs.append(Translation(text, len(ids) + 1 >= limit))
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


def token_limit(model: PreTrainedModel) -> int:
    return position_limit(model) or MAX_SOURCE_TOKENS


def position_limit(model: PreTrainedModel) -> int | None:
    return getattr(model.config, "max_position_embeddings", None)
