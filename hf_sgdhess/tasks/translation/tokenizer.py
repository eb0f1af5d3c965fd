"""A model's own tokenizer or a new BPE, and the language settings of multilingual tokenizers."""

import warnings
from collections.abc import Iterator
from typing import Any

from accelerate import PartialState
from accelerate.utils import broadcast_object_list
from datasets import Dataset, IterableDataset
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors, trainers
from transformers import AutoTokenizer, PreTrainedTokenizerFast

from hf_sgdhess.data.languages import closest
from hf_sgdhess.errors import UsageError
from hf_sgdhess.tasks.models import PretrainedArguments
from hf_sgdhess.tasks.pretrained import Pretrained

_SPECIAL = {"pad_token": "<pad>", "eos_token": "</s>", "bos_token": "<s>"}
_STREAMED_PAIRS = 1_000_000
_TOKENIZER_FILES = ("tokenizer_config.json", "tokenizer.json")
_FEWEST_TOKENS = 5  # without its files, transformers builds a tokenizer of the special tokens and one or two more


def load_tokenizer(source: PretrainedArguments, pretrained: Pretrained | None, name: Any) -> Any:
    """Load the tokenizer that `name` gives, or else the model's."""
    holder = source.at(name) if name or pretrained is None else pretrained.holder_of(*_TOKENIZER_FILES)
    fix = "Name the model's tokenizer with --tokenizer_name, or save it beside the model."
    try:
        tokenizer = holder.load(AutoTokenizer)
    except UsageError as error:
        raise UsageError(f"{error} {fix}") from error
    except (TypeError, AttributeError):  # some classes go on to open a file whose name is None
        tokenizer = None
    if tokenizer is None or len(tokenizer) - len(tokenizer.added_tokens_decoder) < _FEWEST_TOKENS:
        raise UsageError(f"{holder.model_name_or_path} has no tokenizer files. {fix}")
    if tokenizer.pad_token_id is None or tokenizer.eos_token_id is None:
        raise UsageError(f"The tokenizer of {holder.model_name_or_path} lacks a padding or an end token. {fix}")
    end = getattr(pretrained and pretrained.config, "eos_token_id", None)
    if name and isinstance(end, int) and end != tokenizer.eos_token_id:
        warnings.warn(f"The tokenizer {name} ends a sentence with another token than the model. {fix}", stacklevel=2)
    return tokenizer


def train_bpe(pairs: Dataset | IterableDataset, merges: int, already_tokenized: bool) -> PreTrainedTokenizerFast:
    """Train a byte-level BPE, so that no text is unknown and decoding gives back what was written."""
    tokenizer = Tokenizer(models.BPE())
    byte_level = pre_tokenizers.ByteLevel(add_prefix_space=True, use_regex=not already_tokenized)
    # Moses has already split off the punctuation, and its entities (&apos;s) should stay whole.
    tokenizer.pre_tokenizer = (
        pre_tokenizers.Sequence([pre_tokenizers.WhitespaceSplit(), byte_level]) if already_tokenized else byte_level
    )
    tokenizer.decoder = decoders.Sequence([decoders.ByteLevel(), decoders.Strip(" ", 1, 0)])
    if PartialState().is_main_process:
        alphabet, special = pre_tokenizers.ByteLevel.alphabet(), list(_SPECIAL.values())
        size = len(special) + len(alphabet) + merges
        trainer = trainers.BpeTrainer(
            vocab_size=size, special_tokens=special, initial_alphabet=alphabet, show_progress=False
        )
        tokenizer.train_from_iterator(_texts(pairs), trainer)
    tokenizer = Tokenizer.from_str(broadcast_object_list([tokenizer.to_str()])[0])
    tokenizer.post_processor = processors.TemplateProcessing(
        single="$A </s>", special_tokens=[("</s>", tokenizer.token_to_id("</s>"))]
    )
    return PreTrainedTokenizerFast(
        tokenizer_object=tokenizer,
        model_input_names=["input_ids", "attention_mask"],
        split_special_tokens=True,
        **_SPECIAL,
    )


def set_languages(tokenizer: Any, source: str | None, target: str | None) -> dict[str, int]:
    """Tell a multilingual tokenizer the languages. Returns what `generate` needs to write the target language."""
    if not hasattr(tokenizer, "src_lang"):
        return {}
    tokenizer.src_lang = _language_code(tokenizer, source, "source")
    tokenizer.tgt_lang = _language_code(tokenizer, target, "target")
    first, *rest = tokenizer(text_target="")["input_ids"]
    if not rest:
        return {}
    # mBART ends a target with its language, and starts decoding from it. Its successors begin with it.
    return {"decoder_start_token_id": rest[-1]} if first == tokenizer.eos_token_id else {"forced_bos_token_id": first}


def _language_code(tokenizer: Any, language: str | None, side: str) -> str:
    codes = list(getattr(tokenizer, "lang_code_to_id", None) or tokenizer.all_special_tokens)
    matches = closest(codes, language or "")
    if len(matches) != 1:
        raise UsageError(
            f"This multilingual tokenizer has no single code for the {side} language {language!r}. "
            f"Give --{side}_lang_code, as one of: {', '.join(matches or codes)[:300]}."
        )
    return str(matches[0])


def _texts(pairs: Dataset | IterableDataset) -> Iterator[list[str]]:
    for rows in (pairs.take(_STREAMED_PAIRS) if isinstance(pairs, IterableDataset) else pairs).iter(1000):
        yield rows["source"] + rows["target"]
