"""Translation: from text pairs to a model and its batches."""

import dataclasses
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.compute as pc
from datasets import Dataset, IterableDataset
from torch import Tensor
from transformers import AutoTokenizer, GenerationConfig, PreTrainedModel

from hf_sgdhess.data import TranslationDataArguments, load_translation
from hf_sgdhess.data.languages import language_of, shortest_code
from hf_sgdhess.markdown import code
from hf_sgdhess.tasks.batches import Budget, Rows, padded
from hf_sgdhess.tasks.scoring import Scores
from hf_sgdhess.tasks.task import Settings, Task
from hf_sgdhess.tasks.translation.arguments import DecodingArguments, TranslationArguments
from hf_sgdhess.tasks.translation.model import build_model
from hf_sgdhess.tasks.translation.scoring import TranslationScorer
from hf_sgdhess.tasks.translation.text_form import TextForm
from hf_sgdhess.tasks.translation.tokenizer import train_bpe
from hf_sgdhess.tasks.translation.translator import encoder_inputs, position_limit
from hf_sgdhess.tasks.waiting import first_on_each_machine
from hf_sgdhess.trainer.arguments import Seq2SeqSGDHessTrainingArguments
from hf_sgdhess.trainer.targets import IGNORED_LABEL

_SNIPPET = """\
from transformers import AutoModelForSeq2SeqLM, AutoTokenizer

tokenizer = AutoTokenizer.from_pretrained({place!r}{options})
model = AutoModelForSeq2SeqLM.from_pretrained({place!r})

sentence = "Your sentence."
inputs = tokenizer({text}, return_tensors="pt")
print(tokenizer.decode(model.generate(**inputs)[0], skip_special_tokens=True))
"""


class TranslationTask(Task):
    name = "translation"
    hub_task = "translation"
    metric = "bleu"
    metrics = ("loss", "bleu", "chrf")
    argument_classes = (TranslationDataArguments, TranslationArguments, Seq2SeqSGDHessTrainingArguments)

    def __init__(self, settings: Settings, checkpoint: Path | None = None) -> None:
        args, options, data_args = settings.training, settings.task, settings.data
        with first_on_each_machine():
            data = load_translation(data_args, settings.splits)
        self.splits, self.counts = dict(data.splits), dict(data.counts)
        self.summary, self._direction = data.summary, (data_args.source_lang, data_args.target_lang)
        self.languages = [shortest_code(name) for name in self._direction if language_of(name)]
        self._form = TextForm.of_pairs(data.splits["train"]) if "train" in data.splits else TextForm()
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
        self.scorer = self._translator = TranslationScorer(
            self.processor,
            DecodingArguments(**decoding),
            data_args.source_lang,
            data_args.target_lang,
            args.per_device_eval_batch_size,
            args.generation_max_length,
            progress=not args.disable_tqdm,
        )
        self._translator.warn_of_missing_prefix(self.model.config)
        text = {"prepare_iwslt14": data_args.prepare_iwslt14, "text_form": dataclasses.asdict(self._form)}
        self._note_scoring(settings, {**decoding, **shared, **text})
        self._set_generation_defaults(
            decoding["num_beams"], self._translator.language_options, options.max_target_length
        )
        self.scores_fully_while_training = args.predict_with_generate
        self.collate = partial(_collate, self.processor.pad_token_id)
        by_sentences = "per_device_train_batch_size" in settings.given and "max_tokens" not in settings.given
        self._max_tokens = None if by_sentences else options.max_tokens
        if "train" in self.splits:
            with first_on_each_machine():
                self.splits["train"] = self._tokenized(self.splits["train"], options)

    def budget(self, examples: int, share: float, drop_last: bool) -> Budget:
        return Budget(examples, None if self._max_tokens is None else int(self._max_tokens * share), drop_last)

    @staticmethod
    def prediction_files(model: PreTrainedModel, scores: Scores) -> dict[str, list[str]]:
        return {"generated_predictions.txt": scores.predictions}

    def describe(self) -> str:
        source, target = map(code, self._direction)
        forms = ["tokenized"] * self._form.source_tokenized + ["lower-case"] * self._form.source_lower_case
        needs = (
            f" It expects {', '.join(forms)} text, which `hf-sgdhess translate` makes of plain text." if forms else ""
        )
        return f"It translates from {source} into {target}.{needs}"

    def snippet(self, place: str) -> str:
        source, prefix = getattr(self.processor, "src_lang", None), self._translator.decoding.source_prefix
        options, text = f", src_lang={source!r}" if source else "", f"{prefix!r} + sentence" if prefix else "sentence"
        return _SNIPPET.format(place=place, options=options, text=text)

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
