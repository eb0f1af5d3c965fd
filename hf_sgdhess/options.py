"""Dataclass fields that become command-line flags."""

from dataclasses import field
from typing import Any


def option(default: Any, description: str) -> Any:
    return field(default=default, metadata={"help": description})
