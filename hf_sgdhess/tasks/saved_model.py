"""A trained model with its saved flags. `evaluate`, `translate` and `classify` start from one."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
from accelerate import PartialState

from hf_sgdhess.errors import UsageError
from hf_sgdhess.tasks.arguments import WAIT_SECONDS
from hf_sgdhess.tasks.models import PretrainedArguments, read_notes
from hf_sgdhess.tasks.pretrained import LoadedModel, Pretrained, still_valid
from hf_sgdhess.tasks.progress import silence_other_bars
from hf_sgdhess.utils.flags import build
from hf_sgdhess.utils.options import option, require_positive


@dataclass
class InferenceArguments:
    per_device_eval_batch_size: int = option(32, "By default what training used. Long sentences get smaller batches.")
    generation_max_length: int | None = option(None, "Most tokens in a translation. By default as many as it needs.")
    use_cpu: bool = option(False, "Run on the CPU even if there is a GPU.")
    disable_tqdm: bool = option(False, "Show no progress bar.")

    def __post_init__(self) -> None:
        require_positive(
            per_device_eval_batch_size=self.per_device_eval_batch_size, generation_max_length=self.generation_max_length
        )


@dataclass(frozen=True)
class SavedModel:
    pretrained: Pretrained
    values: dict[str, Any]  # its own flags, with the user's on top
    state: PartialState

    @classmethod
    def open(cls, flags: dict[str, Any]) -> "SavedModel":
        source, args = build(PretrainedArguments, flags), build(InferenceArguments, flags)
        if source.model_name_or_path is None:
            raise UsageError("Name the model with --model_name_or_path.")
        silence_other_bars(not args.disable_tqdm)
        pretrained = Pretrained.open(source)
        values = {**still_valid(read_notes(pretrained.config), flags), **flags}
        state = PartialState(
            cpu=args.use_cpu or not torch.accelerator.is_available(), timeout=timedelta(seconds=WAIT_SECONDS)
        )
        return cls(pretrained.with_options(build(PretrainedArguments, values)), values, state)

    @property
    def translates(self) -> bool:
        return bool(self.pretrained.config.is_encoder_decoder)

    def warn_of_unused(self, flags: dict[str, Any], other_tasks: Iterable[str]) -> None:
        kind = "a translation model" if self.translates else "an image classifier"
        for name in sorted(flags.keys() & set(other_tasks)):
            warnings.warn(f"--{name} has no effect on {kind}.", stacklevel=2)

    def on_device(self, loaded: LoadedModel) -> Any:
        return loaded.model.to(self.state.device)
