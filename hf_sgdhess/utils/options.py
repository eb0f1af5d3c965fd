"""Dataclass fields that become command-line flags."""

import inspect
import textwrap
from dataclasses import field, fields
from typing import Any, TypeVar

from hf_sgdhess.errors import UsageError

Class = TypeVar("Class", bound=type)


def option(default: Any, description: str) -> Any:
    return field(default=default, metadata={"help": description})


def with_fields_in_docstring(kind: Class) -> Class:
    """End a dataclass's docstring with the help of the fields that this package declares."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("hf_sgdhess")]
    helps = {entry.name: entry.metadata.get("help") for entry in fields(kind)}
    lines = [f"{name}: {helps[name]}" for base in ours for name in inspect.get_annotations(base)]
    wrapped = [textwrap.fill(line, 116, initial_indent=" " * 4, subsequent_indent=" " * 8) for line in lines]
    kind.__doc__ = "\n".join([inspect.cleandoc(kind.__doc__ or ""), "", "Args:", *wrapped])
    return kind


def require_positive(**values: float | None) -> None:
    for name, value in values.items():
        if value is not None and not value > 0:
            raise UsageError(f"{name} must be above 0, got {value}.")
