"""Translates sentences in batches, each as it would be translated alone."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from transformers import LogitsProcessor, LogitsProcessorList, PreTrainedModel

from hf_sgdhess.arithmetic.tensors import is_sharded
from hf_sgdhess.data.languages import bleu_language
from hf_sgdhess.errors import UsageError
from hf_sgdhess.tasks.scoring import batches_by_length, map_batches
from hf_sgdhess.tasks.translation.arguments import DecodingArguments
from hf_sgdhess.tasks.translation.prefixes import default_prefix
from hf_sgdhess.tasks.translation.sentences import pieces_of
from hf_sgdhess.tasks.translation.tokenizer import set_languages
from hf_sgdhess.tasks.translation.unknown_text import unknown_in, unreadable_text

MAX_SOURCE_TOKENS = 1024  # for a model without a limit on positions, such as T5, whose memory grows with their square
_SHORT_SOURCE = 32  # tokens. If its translation fills the model, pieces would not help
_RUN_TOKENS = 8


class Translation(NamedTuple):
    text: str
    was_cut: bool
    lacks_room: bool = False  # it was cut though it was not repeating itself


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
        if unknown_in(self.tokenizer, [prefix]).unreadable:
            raise unreadable_text("the prefix", prefix)
        self.prefix: str = prefix

    def summary(self) -> dict[str, str]:
        return {"prefix": repr(self.prefix)} if self.prefix else {}

    def encoded(self, model: PreTrainedModel, texts: Iterable[str]) -> list[list[int]]:
        prefixed = [self.prefix + text for text in texts]
        return self.tokenizer(prefixed, truncation=True, max_length=token_limit(model))["input_ids"] if prefixed else []

    def translations(self, model: PreTrainedModel, texts: Sequence[str]) -> list[Translation]:
        """A text that is too long for the model, or whose translation is, is translated in pieces."""
        limit = token_limit(model)
        whole = self.encoded(model, texts)
        fitting = [row for row, ids in enumerate(whole) if len(ids) < limit]
        outputs = dict(zip(fitting, self._generated(model, [whole[row] for row in fitting]), strict=True))
        short = len(self.encoded(model, [""])[0]) + _SHORT_SOURCE
        groups = {}
        for row, ids in enumerate(whole):
            if row not in outputs or (outputs[row].lacks_room and len(ids) > short and not self.max_length):
                groups[row] = pieces_of(texts[row], partial(self._fits, model, min(limit // 2, len(ids) - 1)))
        if any(len(group) < 2 for group in groups.values()):
            raise UsageError(f"The prefix {self.prefix!r:.100} leaves no room for the text. Shorten --source_prefix.")
        pieces = [piece for group in groups.values() for piece in group]
        parts = iter(self.translations(model, pieces) if pieces else ())
        outputs |= {row: self.joined(list(islice(parts, len(group)))) for row, group in groups.items()}
        return [outputs[row] for row in range(len(texts))]

    def _fits(self, model: PreTrainedModel, tokens: int, text: str) -> bool:
        return len(self.encoded(model, [text])[0]) <= tokens

    def _generated(self, model: PreTrainedModel, sources: list[list[int]], room: int = 1) -> list[Translation]:
        """Translate with a short limit, which ends a loop soon. What only lacked room is done again with more."""
        if not sources:
            return []
        most = token_limit(model) - 1
        limits = [self.max_length or min(room * (2 * len(ids) + 20), most) for ids in sources]
        work = partial(self._translations, model, sources, limits)
        outputs = self._in_batches(model, [room * len(ids) for ids in sources], work)
        again = [
            row for row, each in enumerate(outputs) if each.lacks_room and limits[row] < most and not self.max_length
        ]
        for row, longer in zip(again, self._generated(model, [sources[row] for row in again], 4 * room), strict=True):
            outputs[row] = longer
        return outputs

    def joined(self, parts: list[Translation]) -> Translation:
        space = "" if bleu_language(self.target_lang or "") in ("zh", "ja") else " "
        return Translation(space.join(part.text for part in parts if part.text), any(part.was_cut for part in parts))

    def _in_batches(self, model: PreTrainedModel, lengths: list[int], work: Any) -> list[Any]:
        return map_batches(model, batches_by_length(lengths, self.batch_size), work, self.progress)

    def _inputs(self, model: PreTrainedModel, sources: list[list[int]]) -> dict[str, Tensor]:
        return {
            name: value.to(model.device) for name, value in encoder_inputs(sources, self.tokenizer.pad_token_id).items()
        }

    def _translations(
        self, model: PreTrainedModel, sources: list[list[int]], wanted: list[int], rows: list[int]
    ) -> list[Translation]:
        # A limit for each sentence, so that an output does not depend on what else is in its batch.
        limits = [min(wanted[row], (position_limit(model) or wanted[row] + 1) - 1) for row in rows]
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
            was_cut = len(ids) + 1 >= limit
            outputs.append(Translation(text, was_cut, was_cut and not _repeats_itself(ids)))
        return outputs


def _repeats_itself(ids: list[int]) -> bool:
    """Whether most of the output's runs of tokens have come before, as when a model is caught in a loop."""
    runs = [tuple(ids[start : start + _RUN_TOKENS]) for start in range(len(ids) - _RUN_TOKENS + 1)]
    return 2 * len(set(runs)) <= len(runs)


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


def padded(sequences: Iterable[list[int]], value: int) -> torch.Tensor:
    rows = list(sequences)
    table = np.full((len(rows), max(map(len, rows))), value, dtype=np.int64)
    for index, row in enumerate(rows):
        table[index, : len(row)] = row
    return torch.from_numpy(table)
