"""Finds text that a tokenizer cannot read, since it turns its characters into the unknown token."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from hf_sgdhess.errors import UsageError

_FEW, _MANY = 0.01, 0.1
_FIX = (
    "Use a model that was trained on this language, or add the characters to the tokenizer and name it with "
    "--tokenizer_name."
)


class Unknown(NamedTuple):
    """How much of some sentences is unknown to a tokenizer."""

    tokens: int
    of_tokens: int
    unreadable: list[int]  # the positions of the sentences that lose most of their letters


def unknown_in(tokenizer: Any, texts: Sequence[str], are_targets: bool = False) -> Unknown:
    """Count letters too: a whole sentence in another script may be a single unknown token."""
    unknown = tokenizer.unk_token_id
    if unknown in (None, tokenizer.eos_token_id) or not texts:
        return Unknown(0, 0, [])
    encoded = tokenizer(**{"text_target" if are_targets else "text": list(texts)}, verbose=False)["input_ids"]
    unreadable = [
        row
        for row, ids in enumerate(encoded)
        if unknown in ids and 2 * _letters(tokenizer.decode(ids, skip_special_tokens=True)) < _letters(texts[row])
    ]
    return Unknown(sum(ids.count(unknown) for ids in encoded), sum(map(len, encoded)), unreadable)


def require_readable(tokenizer: Any, texts: Sequence[str], what: str, are_targets: bool) -> Unknown:
    """Refuse a sample of a split if much of it is unknown."""
    found = unknown_in(tokenizer, texts, are_targets)
    if found.tokens > _MANY * found.of_tokens:
        raise UsageError(_share_message(tokenizer, found, what))
    if len(found.unreadable) > _FEW * len(texts):
        raise unreadable_text(f"{len(found.unreadable) / len(texts):.0%} of {what}", texts[found.unreadable[0]])
    return found


def warn_of_unknown(tokenizer: Any, found: Unknown, what: str) -> bool:
    """Warn of a small share of unknown tokens, and return whether there was a warning."""
    is_notable = found.tokens > _FEW * found.of_tokens
    if is_notable:
        warnings.warn(_share_message(tokenizer, found, what), stacklevel=2)
    return is_notable


def unreadable_text(what: str, example: str) -> UsageError:
    return UsageError(f"The tokenizer cannot read {what}: most letters of {example[:60]!r} are unknown to it. {_FIX}")


def _share_message(tokenizer: Any, found: Unknown, what: str) -> str:
    return (
        f"{found.tokens / found.of_tokens:.0%} of the tokens of {what} are {tokenizer.unk_token}, since their "
        "characters are unknown to the tokenizer. The model can neither read nor write them, and its loss looks better "
        f"than it is. {_FIX}"
    )


def _letters(text: str) -> int:
    return sum(map(str.isalpha, text))
