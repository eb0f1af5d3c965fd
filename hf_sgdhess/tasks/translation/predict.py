"""Translates lines of plain text."""

import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

from hf_sgdhess.data.arguments import TranslationDataArguments
from hf_sgdhess.data.files import read_lines
from hf_sgdhess.data.languages import count_words
from hf_sgdhess.errors import UsageError
from hf_sgdhess.tasks.models import PretrainedArguments
from hf_sgdhess.tasks.pretrained import LoadedModel
from hf_sgdhess.tasks.saved_model import InferenceArguments, SavedModel
from hf_sgdhess.tasks.translation.arguments import DecodingArguments, TokenizerArguments
from hf_sgdhess.tasks.translation.model import trained_translator
from hf_sgdhess.tasks.translation.sentences import sentences_of
from hf_sgdhess.tasks.translation.text_form import TextForm
from hf_sgdhess.tasks.translation.tokenizer import load_tokenizer
from hf_sgdhess.tasks.translation.translator import Translator
from hf_sgdhess.tasks.translation.unknown_text import Unknown, unknown_in, unreadable_text, warn_of_unknown
from hf_sgdhess.utils.flags import Flags, build
from hf_sgdhess.utils.options import option

_BATCHES_AT_ONCE = 32  # sorted by length together
_LINES_AT_ONCE = 1000
_LONG_LINE_WORDS, _SHORT_SHARE = 20, 0.5

Kind = TypeVar("Kind", bound=Translator)


@dataclass
class TranslateArguments:
    source_lang: str | None = option(None, "The language to translate from. By default the model's.")
    target_lang: str | None = option(None, "The language to translate into. By default the model's.")
    encoding: str | None = option(None, "The code page of input that is not Unicode, such as cp1252.")
    as_written: bool = option(False, "Neither tokenize nor lower-case the input, and leave the output as it comes.")
    split_sentences: bool = option(True, "Translate a line sentence by sentence, and join the results.")


def translate_flags() -> Flags:
    return Flags([PretrainedArguments, TranslateArguments, DecodingArguments, TokenizerArguments, InferenceArguments])


def load_for_translating(saved: SavedModel, kind: type[Kind], **options: Any) -> tuple[LoadedModel, Kind]:
    pretrained, values, inference = saved.pretrained, saved.values, build(InferenceArguments, saved.values)
    tokenizer = load_tokenizer(pretrained.source, pretrained, values.get("tokenizer_name"))
    loaded = trained_translator(pretrained, tokenizer)
    languages = (values.get("source_lang"), values.get("target_lang"))
    sizes = (inference.per_device_eval_batch_size, inference.generation_max_length)
    return loaded, kind(pretrained.config, tokenizer, build(DecodingArguments, values), *languages, *sizes, **options)


def translate(flags: dict[str, Any], file: str | None) -> Iterator[str]:
    """Yield one line of translation for each line of input."""
    saved = SavedModel.open(flags)
    if not saved.translates:
        raise UsageError(f"{saved.pretrained.name} is not a translation model. For images, use classify.")
    args = build(TranslateArguments, saved.values)
    encoding = TranslationDataArguments(encoding=args.encoding).encoding
    form = TextForm() if args.as_written else TextForm(**saved.values.get("text_form", {}))
    with _as_file(file) as path:
        for _ in read_lines(path, encoding):  # a fault in the last line should not leave half of the output
            pass
        loaded, translator = load_for_translating(saved, Translator)
        _require_readable(translator.tokenizer, form, read_lines(path, encoding), file or "the input")
        work = _LineTranslator(saved.on_device(loaded), translator, form, args.split_sentences)
        lines = (line.strip() for line in read_lines(path, encoding))
        while chunk := list(islice(lines, _BATCHES_AT_ONCE * translator.batch_size)):
            yield from work.translated(chunk)
    if work.cut:
        cause = "reached --generation_max_length" if translator.max_length else "repeated themselves or did not end"
        warnings.warn(f"{work.cut} translations were ended early, since they {cause}.", stacklevel=2)
    if work.shortened:
        warnings.warn(
            f"{work.shortened} paragraphs have a translation of under half their words, so the model may have "
            "dropped a sentence. Leave out --split_sentences false.",
            stacklevel=2,
        )


def _require_readable(tokenizer: Any, form: TextForm, lines: Iterator[str], name: str) -> None:
    """Refuse a line of which the model would see next to nothing, before any is translated."""
    total = Unknown(0, 0, [])
    start = 1
    while chunk := list(islice(lines, _LINES_AT_ONCE)):
        found = unknown_in(tokenizer, [line.lower() for line in chunk] if form.source_lower_case else chunk)
        for row in found.unreadable:
            raise unreadable_text(f"line {start + row} of {name}", chunk[row])
        total = Unknown(total.tokens + found.tokens, total.of_tokens + found.of_tokens, [])
        start += len(chunk)
    warn_of_unknown(tokenizer, total, "the input")


@dataclass
class _LineTranslator:
    """Counts the lines whose translations look incomplete."""

    model: Any
    translator: Translator
    form: TextForm
    splits_sentences: bool
    cut: int = 0
    shortened: int = 0

    def translated(self, lines: list[str]) -> Iterator[str]:
        source, target = self.translator.source_lang or "en", self.translator.target_lang or "en"
        pieces = [(sentences_of(line, source) if self.splits_sentences else [line]) if line else [] for line in lines]
        texts = [self.form.prepared(text, source) for sentences in pieces for text in sentences]
        outputs = iter(self.translator.translations(self.model, texts))
        for line, sentences in zip(lines, pieces, strict=True):
            parts = [
                part._replace(text=self.form.finished(part.text, target)) for part in islice(outputs, len(sentences))
            ]
            text, was_cut, _ = self.translator.joined(parts)
            self.cut += was_cut
            words = count_words(line, source)
            if not self.splits_sentences and words >= _LONG_LINE_WORDS and len(sentences_of(line, source)) > 1:
                self.shortened += count_words(text, target) < _SHORT_SHARE * words
            yield text


@contextmanager
def _as_file(file: str | None) -> Iterator[Path]:
    """Provide the input as a file. Detecting the encoding reads it twice, which a pipe does not allow."""
    if file not in (None, "-") and (not (path := Path(str(file))).exists() or path.is_file() or path.is_dir()):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        with (copy := Path(folder, "standard input")).open("wb") as target:
            if file in (None, "-"):
                shutil.copyfileobj(sys.stdin.buffer, target)
            else:
                target.write(Path(str(file)).read_bytes())
        yield copy
