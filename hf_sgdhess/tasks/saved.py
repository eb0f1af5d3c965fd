"""A trained model, with the flags that it carries: what `evaluate`, `translate` and `classify` start from."""

from dataclasses import dataclass
from typing import Any

import torch
from accelerate import PartialState
from transformers import AutoConfig

from hf_sgdhess.data.languages import distance
from hf_sgdhess.errors import UsageError
from hf_sgdhess.options import option
from hf_sgdhess.tasks.arguments import require_positive
from hf_sgdhess.tasks.flags import build
from hf_sgdhess.tasks.models import PretrainedArguments, read_notes
from hf_sgdhess.tasks.progress import silence_other_bars

_ONLY_FOR_ITS_LANGUAGE = {
    "source_lang": ("source_lang_code", "source_prefix"),
    "target_lang": ("target_lang_code", "source_prefix", "bleu_tokenize"),
}


@dataclass
class InferenceArguments:
    per_device_eval_batch_size: int = option(32, "By default what training used.")
    generation_max_length: int | None = option(
        None, "Most tokens in a translation. By default twice the source's + 20."
    )
    use_cpu: bool = option(False, "Leave the GPUs alone.")
    disable_tqdm: bool = option(False, "Show no progress bar.")

    def __post_init__(self) -> None:
        require_positive(
            per_device_eval_batch_size=self.per_device_eval_batch_size, generation_max_length=self.generation_max_length
        )


@dataclass(frozen=True)
class SavedModel:
    source: PretrainedArguments
    config: Any
    values: dict[str, Any]  # its own flags, with the user's on top
    state: PartialState

    @classmethod
    def open(cls, flags: dict[str, Any]) -> "SavedModel":
        source, args = build(PretrainedArguments, flags), build(InferenceArguments, flags)
        if source.model_name_or_path is None:
            raise UsageError("Name the model with --model_name_or_path.")
        silence_other_bars(not args.disable_tqdm)
        config = source.load(AutoConfig)
        values = {**_still_valid(read_notes(config), flags), **flags}
        state = PartialState(cpu=args.use_cpu or not torch.accelerator.is_available())
        return cls(build(PretrainedArguments, values), config, values, state)

    def load(self, auto_class: Any) -> Any:
        return self.source.load(auto_class, **self.source.model_options).to(self.state.device)


def _still_valid(notes: dict[str, Any], flags: dict[str, Any]) -> dict[str, Any]:
    """A new language drops what was saved for the old one."""
    outdated: set[str] = set()
    for flag, keys in _ONLY_FOR_ITS_LANGUAGE.items():
        if flags.get(flag) and notes.get(flag) and distance(flags[flag], notes[flag]) > 2:
            outdated.update(key for key in keys if notes.get(key) != "none")  # that is about the text, not its language
    # Before `pixel_bits` was noted, every deep image was taken to use all 16.
    return ({"pixel_bits": 16} if notes else {}) | {key: value for key, value in notes.items() if key not in outdated}
