"""Translation: from text pairs to a model and its batches."""

import dataclasses
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.compute as pc
from datasets import Dataset, IterableDataset
from torch import Tensor
from transformers import AutoTokenizer, GenerationConfig

from hf_sgdhess.data import TranslationDataArguments, load_translation
from hf_sgdhess.tasks.batches import Budget, Rows, padded
from hf_sgdhess.tasks.task import Settings, Task
from hf_sgdhess.tasks.translation.arguments import DecodingArguments, TranslationArguments
from hf_sgdhess.tasks.translation.model import build_model
from hf_sgdhess.tasks.translation.scoring import TranslationScorer, encoder_inputs, position_limit
from hf_sgdhess.tasks.translation.tokenizer import train_bpe
from hf_sgdhess.tasks.waiting import first_on_each_machine
from hf_sgdhess.trainer.arguments import Seq2SeqSGDHessTrainingArguments
from hf_sgdhess.trainer.targets import IGNORED_LABEL


class TranslationTask(Task):
    name = "translation"
    hub_task = "translation"
    metric = "bleu"
    metrics = ("loss", "bleu", "chrf")
    predictions_file = "generated_predictions.txt"
    argument_classes = (TranslationDataArguments, TranslationArguments, Seq2SeqSGDHessTrainingArguments)

    def __init__(self, settings: Settings, checkpoint: Path | None = None) -> None:
        args, options, data_args = settings.training, settings.task, settings.data
        with first_on_each_machine():
            data = load_translation(data_args, settings.splits)
        self.splits, self.counts = dict(data.splits), dict(data.counts)
        if source := checkpoint or options.tokenizer_name or settings.model.model_name_or_path:
            self.processor = settings.model.load(AutoTokenizer, source)
        else:
            self.processor = train_bpe(self.splits["train"], options.bpe_merges, options.bleu_tokenize == "none")
        self.model = build_model(settings.model, self.processor)
        if args.generation_config is not None:
            self.model.generation_config = settings.model.load(GenerationConfig, args.generation_config)

        decoding = {entry.name: getattr(options, entry.name) for entry in dataclasses.fields(DecodingArguments)}
        decoding["num_beams"] = options.num_beams or args.generation_num_beams
        shared = {
            "source_lang": data_args.source_lang,
            "target_lang": data_args.target_lang,
            "generation_max_length": args.generation_max_length,
        }
        self.scorer = scorer = TranslationScorer(
            self.processor,
            DecodingArguments(**decoding),
            data_args.source_lang,
            data_args.target_lang,
            args.per_device_eval_batch_size,
            args.generation_max_length,
            progress=not args.disable_tqdm,
        )
        self._note_scoring(settings, {**decoding, **shared, "prepare_iwslt14": data_args.prepare_iwslt14})
        self._set_generation_defaults(decoding["num_beams"], scorer.language_options, options.max_target_length)
        self.scores_fully_while_training = args.predict_with_generate
        self.collate = partial(_collate, self.processor.pad_token_id)
        by_sentences = "per_device_train_batch_size" in settings.given and "max_tokens" not in settings.given
        self._max_tokens = None if by_sentences else options.max_tokens
        if "train" in self.splits:
            with first_on_each_machine():
                self.splits["train"] = self._tokenized(self.splits["train"], options)

    def budget(self, examples: int, share: float, drop_last: bool) -> Budget:
        return Budget(examples, None if self._max_tokens is None else int(self._max_tokens * share), drop_last)

    def _set_generation_defaults(self, beams: int | None, languages: dict[str, int], length: int) -> None:
        """For those who call `generate` on the saved model, which would otherwise stop after 20 tokens."""
        config = self.model.generation_config
        config.update(**languages, num_beams=beams or config.num_beams, use_cache=True, _from_model_config=False)
        if config.max_length is None and config.max_new_tokens is None:
            config.max_length = min(length, position_limit(self.model) or length)

    def _tokenized(self, pairs: Dataset | IterableDataset, options: TranslationArguments) -> Dataset | IterableDataset:
        wanted = (options.max_source_length, options.max_target_length)
        limits = [min(length, position_limit(self.model) or length) for length in wanted]
        encode = partial(_encode, self.processor, options.source_prefix, limits[0], limits[1])
        encoded = pairs.map(encode, batched=True, remove_columns=["source", "target"])
        if isinstance(encoded, Dataset):
            self.counts["pairs_at_length_limit"] = pc.sum(encoded.data.column("at_limit")).as_py()
        return encoded.remove_columns("at_limit")


def _encode(tokenizer: Any, prefix: str, source_limit: int, target_limit: int, rows: Rows) -> Rows:
    prefixed = [prefix + text for text in rows["source"]]
    sources = tokenizer(prefixed, truncation=True, max_length=source_limit)["input_ids"]
    targets = tokenizer(text_target=rows["target"], truncation=True, max_length=target_limit)["input_ids"]
    sizes = [(len(source), len(target)) for source, target in zip(sources, targets, strict=True)]
    return {
        "input_ids": sources,
        "labels": targets,
        "length": [max(size) for size in sizes],
        "at_limit": [source == source_limit or target == target_limit for source, target in sizes],
    }


def _collate(pad: int, rows: Rows, random: np.random.Generator) -> dict[str, Tensor]:
    return {**encoder_inputs(rows["input_ids"], pad), "labels": padded(rows["labels"], IGNORED_LABEL)}
