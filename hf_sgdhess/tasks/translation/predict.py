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
from typing import Any

from transformers import AutoModelForSeq2SeqLM, AutoTokenizer

from hf_sgdhess.data import TranslationDataArguments
from hf_sgdhess.data.lines import read_lines
from hf_sgdhess.errors import UsageError
from hf_sgdhess.options import option
from hf_sgdhess.tasks.flags import Flags, build
from hf_sgdhess.tasks.models import PretrainedArguments
from hf_sgdhess.tasks.saved import InferenceArguments, SavedModel
from hf_sgdhess.tasks.translation.arguments import DecodingArguments
from hf_sgdhess.tasks.translation.text_form import TextForm
from hf_sgdhess.tasks.translation.translator import Translator

_BATCHES_AT_ONCE = 32  # sorted by length together


@dataclass
class TranslateArguments:
    source_lang: str | None = option(None, "The language to translate from. By default the model's.")
    target_lang: str | None = option(None, "The language to translate into. By default the model's.")
    encoding: str | None = option(None, "The code page of input that is not Unicode, such as cp1252.")
    as_written: bool = option(False, "Neither tokenize nor lower-case the input, and leave the output as it comes.")


def translate_flags() -> Flags:
    return Flags([PretrainedArguments, TranslateArguments, DecodingArguments, InferenceArguments])


def translate(flags: dict[str, Any], file: str | None) -> Iterator[str]:
    """One line for each line."""
    saved = SavedModel.open(flags)
    if not saved.config.is_encoder_decoder:
        raise UsageError(f"{saved.source.model_name_or_path} is no translation model. For images, use classify.")
    args, inference = build(TranslateArguments, saved.values), build(InferenceArguments, saved.values)
    encoding = TranslationDataArguments(encoding=args.encoding).encoding
    form = TextForm() if args.as_written else TextForm.from_notes(saved.values)
    with _as_file(file) as path:
        for _ in read_lines(path, encoding):  # a fault in the last line should not leave half of the output
            pass
        decoding, model = build(DecodingArguments, saved.values), saved.load(AutoModelForSeq2SeqLM)
        sizes = (inference.per_device_eval_batch_size, inference.generation_max_length)
        translator = Translator(saved.source.load(AutoTokenizer), decoding, args.source_lang, args.target_lang, *sizes)
        translator.warn_of_missing_prefix(saved.config)
        lines, cut = (line.strip() for line in read_lines(path, encoding)), 0
        while chunk := list(islice(lines, _BATCHES_AT_ONCE * inference.per_device_eval_batch_size)):
            sources = translator.encoded(
                model, [form.prepared(line, args.source_lang or "en") for line in chunk if line]
            )
            outputs = translator.translations(model, sources)
            cut += sum(output.was_cut or output.source_was_cut for output in outputs)
            texts = (form.finished(output.text, args.target_lang or "en") for output in outputs)
            yield from (next(texts) if line else "" for line in chunk)
    if cut:
        warnings.warn(f"{cut} lines or their translations were cut off. Give one sentence a line.", stacklevel=2)


@contextmanager
def _as_file(file: str | None) -> Iterator[Path]:
    """Telling the encoding takes a second look at the bytes, which a pipe does not allow."""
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
