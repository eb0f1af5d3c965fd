"""The prefix that tells a model such as T5 in which direction to translate."""

import math
import re
from typing import Any

from hf_sgdhess.data.languages import closest, distance, is_common
from hf_sgdhess.tasks.models import read_notes

_TASK = re.compile(r"translation_(\w+)_to_(\w+)")


def default_prefix(config: Any, tokenizer: Any, source: str | None, target: str | None) -> tuple[str, str | None]:
    """Return the prefix when neither a flag nor the saved flags give one, and why the model may lack the direction."""
    listed = {
        match.groups(): task["prefix"]
        for name, task in (getattr(config, "task_specific_params", None) or {}).items()
        if (match := _TASK.fullmatch(name)) and task.get("prefix")
    }
    fitting = {text for (start, end), text in listed.items() if _fits(start, source) and _fits(end, target)}
    if len(fitting) == 1:
        return str(fitting.pop()), None
    # Marian models with several target languages have a token for each, such as >>fra<<.
    codes = {token.strip("<>"): token for token in getattr(tokenizer, "supported_language_codes", None) or ()}
    if len(found := closest(list(codes), target or "")) == 1:
        return f"{codes[found[0]]} ", None
    prefix, direction = str(getattr(config, "prefix", None) or ""), f"from {source} into {target}"
    fix = 'give --source_prefix, or --source_prefix "" for none'
    if known := [*listed.values(), *(codes.values() if len(codes) > 1 else ())]:
        lack = (
            f"none for translating {direction}" if source and target else "--source_lang and --target_lang choose one"
        )
        return (
            prefix,
            f"This model lists the prefixes {', '.join(map(repr, known[:10]))}, and {lack}. For another, {fix}.",
        )
    # Marian's tokenizers name their languages too.
    own = [read_notes(config).get(key) or getattr(tokenizer, key, None) for key in ("source_lang", "target_lang")]
    is_another = any(
        one and other and is_common(one) and is_common(other) and not _fits(one, other)
        for one, other in zip(own, (source, target), strict=True)
    )
    if is_another and not hasattr(tokenizer, "src_lang"):
        return prefix, f"This model was trained from {own[0]} into {own[1]}. If it also translates {direction}, {fix}."
    return prefix, None


def _fits(listed: str, wanted: str | None) -> bool:
    return wanted is None or distance(listed, wanted) < math.inf
