"""Translation: from text pairs to a model and its batches."""

import dataclasses
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.compute as pc
from accelerate import PartialState
from datasets import Dataset, IterableDataset
from datasets.fingerprint import Hasher
from torch import Tensor
from transformers import GenerationConfig
from transformers.trainer_utils import unwrap_peft_model

from hf_sgdhess.data.arguments import TranslationDataArguments
from hf_sgdhess.data.languages import language_of, shortest_code
from hf_sgdhess.data.storage import Cache, digest
from hf_sgdhess.data.subsets import iterate
from hf_sgdhess.data.text.load import load_translation
from hf_sgdhess.tasks.batches import Rows
from hf_sgdhess.tasks.pretrained import LoadedModel, Pretrained
from hf_sgdhess.tasks.task import Settings, Task
from hf_sgdhess.tasks.translation.arguments import DecodingArguments, TranslationArguments
from hf_sgdhess.tasks.translation.bpe import train_bpe
from hf_sgdhess.tasks.translation.model import new_translator, trained_translator, translator_to_train
from hf_sgdhess.tasks.translation.scoring import TranslationScorer
from hf_sgdhess.tasks.translation.text_form import TextForm
from hf_sgdhess.tasks.translation.tokenizer import load_tokenizer
from hf_sgdhess.tasks.translation.translator import encoder_inputs, padded, position_limit
from hf_sgdhess.trainer.arguments import Seq2SeqSGDHessTrainingArguments
from hf_sgdhess.trainer.repairs.loss_weighting.target_counts import IGNORED_LABEL
from hf_sgdhess.utils.markdown import code

_SNIPPET = """\
from transformers import AutoModelForSeq2SeqLM, AutoTokenizer{imports}

tokenizer = AutoTokenizer.from_pretrained({place!r}{options})
{loading}

sentence = "Your sentence."
inputs = tokenizer({text}, return_tensors="pt")
print(tokenizer.decode(model.generate(**inputs)[0], skip_special_tokens=True))
"""
_TOKENIZER_OPTIONS = ("src_lang", "tgt_lang", "legacy_behaviour", "split_special_tokens", "truncation_side")


class TranslationTask(Task):
    name = "translation"
    hub_task = "translation"
    metric = "bleu"
    metrics = ("loss", "bleu", "chrf")
    argument_classes = (TranslationDataArguments, TranslationArguments, Seq2SeqSGDHessTrainingArguments)
    load_data = staticmethod(load_translation)

    def __init__(self, settings: Settings, pretrained: Pretrained | None, checkpoint: Path | None = None) -> None:
        args, options, data_args, self.pretrained = settings.training, settings.task, settings.data, pretrained
        _warn_of_unused_flags(settings)
        data = self.data = self._load_data(load_translation, settings)
        self.splits, self.counts = dict(data.splits), dict(data.counts)
        self._direction = (data_args.source_lang, data_args.target_lang)
        self.languages = [shortest_code(name) for name in self._direction if language_of(name)]
        self._form = TextForm.of_pairs(iterate(data.splits["train"])) if "train" in data.splits else TextForm()
        if pretrained or checkpoint or options.tokenizer_name:
            self.processor = load_tokenizer(settings.model, pretrained, checkpoint or options.tokenizer_name)
        else:
            self.processor = train_bpe(self.splits["train"], options.bpe_merges, options.bleu_tokenize == "none")
        loaded = _model(settings, pretrained, self.processor)
        self.model = loaded.model
        if args.generation_config is not None:
            generation_config = settings.model.at(args.generation_config).load(GenerationConfig)
            unwrap_peft_model(self.model).generation_config = generation_config

        decoding = {entry.name: getattr(options, entry.name) for entry in dataclasses.fields(DecodingArguments)}
        decoding["num_beams"] = options.num_beams or args.generation_num_beams
        shared = {
            "source_lang": data_args.source_lang,
            "target_lang": data_args.target_lang,
            "generation_max_length": args.generation_max_length,
        }
        self.scorer = self._translator = TranslationScorer(
            pretrained and pretrained.config,
            self.processor,
            DecodingArguments(**decoding),
            data_args.source_lang,
            data_args.target_lang,
            args.per_device_eval_batch_size,
            args.generation_max_length,
            progress=not args.disable_tqdm,
            is_training=args.do_train,
        )
        self._translator.check_unknown_tokens_in(self.splits)
        self.summary = self._model_lines(settings, loaded) | self._translator.summary()
        decoding["source_prefix"] = self._translator.prefix
        text = {"prepare_iwslt14": data_args.prepare_iwslt14, "text_form": dataclasses.asdict(self._form)}
        self._note_scoring(settings, {**decoding, **shared, **text}, checkpoint)
        self._set_generation_defaults(
            decoding["num_beams"], self._translator.language_options, options.max_target_length
        )
        self.scores_fully_while_training = args.predict_with_generate
        self.collate = partial(_collate, self.processor.pad_token_id)
        tokens = {"max_tokens": options.max_tokens, "total_batch_tokens": options.total_batch_tokens}
        self.batch_tokens = tokens.get(next(iter(settings.batch_flags), "max_tokens"))
        if "train" in self.splits:
            with PartialState().local_main_process_first():
                self.splits["train"] = self._tokenized(self.splits["train"], options, Cache(data_args.cache_dir))

    def saved_model(self, saved: Pretrained) -> Any:
        return trained_translator(saved, self.processor).model

    def describe(self) -> str:
        source, target = map(code, self._direction)
        forms = ["tokenized"] * self._form.source_tokenized + ["lower-case"] * self._form.source_lower_case
        needs = (
            f" It expects {', '.join(forms)} text, which `hf-sgdhess translate` makes of plain text." if forms else ""
        )
        return f"It translates from {source} into {target}.{needs}"

    def snippet(self, place: str) -> str:
        source, prefix = getattr(self.processor, "src_lang", None), self._translator.prefix
        options, text = f", src_lang={source!r}" if source else "", f"{prefix!r} + sentence" if prefix else "sentence"
        loading = self._loading_code("AutoModelForSeq2SeqLM", place)
        imports = ", GenerationConfig" if "GenerationConfig" in loading else ""
        return _SNIPPET.format(place=place, options=options, text=text, loading=loading, imports=imports)

    def _changes_to_base(self, place: str) -> list[str]:
        has_new_tokens = self.pretrained and len(self.processor) > self.pretrained.base_config.vocab_size
        resizing = ["model.resize_token_embeddings(len(tokenizer))"] if has_new_tokens else []
        return [*resizing, f"model.generation_config = GenerationConfig.from_pretrained({place!r})"]

    def _set_generation_defaults(self, beams: int | None, languages: dict[str, int], length: int) -> None:
        """Save generation settings with the model. A plain `generate` would otherwise stop after 20 tokens."""
        config = self.model.generation_config
        config.update(**languages, num_beams=beams or config.num_beams, use_cache=True, _from_model_config=False)
        if config.max_length is None and config.max_new_tokens is None:
            config.max_length = min(length, position_limit(self.model) or length)

    def _tokenized(
        self, pairs: Dataset | IterableDataset, options: TranslationArguments, cache: Cache
    ) -> Dataset | IterableDataset:
        wanted = (options.max_source_length, options.max_target_length)
        limits = [min(length, position_limit(self.model) or length) for length in wanted]
        encode = partial(_encode, self.processor, self._translator.prefix, limits[0], limits[1])
        apply = partial(pairs.map, encode, batched=True, remove_columns=["source", "target"])
        reason = f"beyond the limits of {limits[0]} source and {limits[1]} target tokens"
        if isinstance(pairs, IterableDataset):
            self.data.account.leave_out(None, "sentence end", reason)
            return apply().remove_columns("at_limit")
        key = [self.data.digests["train"], self.data.held_out, _fingerprint(self.processor), *encode.args[1:]]
        with cache.entry(key) as folder:
            file = str(folder / "tokens.arrow")
            encoded = apply(cache_file_name=file, load_from_cache_file=True, new_fingerprint=digest(key))
        cut = self.counts["pairs_at_length_limit"] = pc.sum(encoded.data.column("at_limit")).as_py()
        self.data.account.leave_out(cut, "sentence end", reason)
        return encoded.remove_columns("at_limit")


def _model(settings: Settings, pretrained: Pretrained | None, tokenizer: Any) -> LoadedModel:
    if pretrained is None:
        return new_translator(settings.model, tokenizer)
    config = settings.model.build_config("marian", pretrained.config)
    if settings.training.do_train:
        return translator_to_train(pretrained, tokenizer, config, settings.lora)
    return trained_translator(pretrained, tokenizer, config)


def _warn_of_unused_flags(settings: Settings) -> None:
    given = {key for key, value in settings.given.items() if value is not None}
    if "bpe_merges" in given and given & {"model_name_or_path", "tokenizer_name"}:
        warnings.warn("--bpe_merges has no effect, since an existing tokenizer is used.", stacklevel=2)


def _fingerprint(tokenizer: Any) -> object:
    """What decides the tokens. Pickling a whole tokenizer, as `datasets` would, can take a second."""
    if not hasattr(tokenizer, "backend_tokenizer"):
        return Hasher.hash(tokenizer)
    options = [getattr(tokenizer, name, None) for name in _TOKENIZER_OPTIONS]
    return [type(tokenizer).__name__, digest([tokenizer.backend_tokenizer.to_str().encode()]), options]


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
