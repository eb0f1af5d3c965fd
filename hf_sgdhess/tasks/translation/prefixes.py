"""The prefix that tells a model such as T5 in which direction to translate."""

import math
import re
import warnings
from typing import Any

from hf_sgdhess.data.languages import closest, distance
from hf_sgdhess.tasks.models import read_notes

_TASK = re.compile(r"translation_(\w+)_to_(\w+)")


def default_prefix(config: Any, tokenizer: Any, source: str | None, target: str | None) -> str:
    """Return the prefix when neither a flag nor the saved flags give one. Warns if nothing sets the direction."""
    listed = {
        match.groups(): task["prefix"]
        for name, task in (getattr(config, "task_specific_params", None) or {}).items()
        if (match := _TASK.fullmatch(name)) and task.get("prefix")
    }
    fitting = {text for (start, end), text in listed.items() if _fits(start, source) and _fits(end, target)}
    if len(fitting) == 1:
        return str(fitting.pop())
    # Marian models with several target languages have a token for each, such as >>fra<<.
    codes = {token.strip("<>"): token for token in getattr(tokenizer, "supported_language_codes", None) or ()}
    if len(found := closest(list(codes), target or "")) == 1:
        return f"{codes[found[0]]} "
    if known := [*listed.values(), *(codes.values() if len(codes) > 1 else ())]:
        warnings.warn(
            "This model was trained with a prefix before each source, and may not translate without one. Give "
            f"--source_prefix; it lists {', '.join(map(repr, known[:10]))}.",
            stacklevel=2,
        )
    elif (notes := read_notes(config)) and not hasattr(tokenizer, "src_lang"):
        warnings.warn(
            f"This model was trained from {notes.get('source_lang')} into {notes.get('target_lang')}, and no prefix "
            f"tells it to translate from {source} into {target}. If it takes one, give --source_prefix.",
            stacklevel=2,
        )
    return str(getattr(config, "prefix", None) or "")


def _fits(listed: str, wanted: str | None) -> bool:
    return wanted is None or distance(listed, wanted) < math.inf
