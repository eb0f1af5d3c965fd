"""A model's own tokenizer, and the language settings of multilingual tokenizers."""

import warnings
from typing import Any

from transformers import AutoTokenizer

from hf_sgdhess.data.languages import closest
from hf_sgdhess.errors import UsageError
from hf_sgdhess.tasks.models import PretrainedArguments
from hf_sgdhess.tasks.pretrained import Pretrained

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
