"""Dataclass fields that become command-line flags."""

from dataclasses import field
from typing import Any

from hf_sgdhess.errors import UsageError


def option(default: Any, description: str) -> Any:
    return field(default=default, metadata={"help": description})


def require_positive(**values: float | None) -> None:
    for name, value in values.items():
        if value is not None and not value > 0:
            raise UsageError(f"{name} must be above 0, got {value}.")
