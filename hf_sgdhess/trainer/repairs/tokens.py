"""Keeps the hub's access tokens out of the files and logs that show the training arguments."""

import copy
from typing import Any

from transformers import TrainingArguments


class _Unsaved(str):
    """Text that is copied as usual, and pickled as None."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    def __copy__(self) -> "_Unsaved":
        return self

    def __deepcopy__(self, memo: Any) -> "_Unsaved":
        return self


def keep_tokens_out_of_files(args: TrainingArguments) -> None:
    """transformers masks `hub_token` in logs, but pickles it into `training_args.bin`."""
    if isinstance(args.hub_token, str):
        args.hub_token = _Unsaved(args.hub_token)


def without_loading_tokens(args: TrainingArguments) -> TrainingArguments:
    """Drop the `token` of fields such as trl's `model_init_kwargs`, which nothing masks. It has served by now."""
    holders = {name: value for name, value in vars(args).items() if isinstance(value, dict) and "token" in value}
    if holders:
        args = copy.copy(args)
        for name, options in holders.items():
            setattr(args, name, {key: value for key, value in options.items() if key != "token"})
    return args
