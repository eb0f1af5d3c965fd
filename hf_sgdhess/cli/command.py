"""What a command declares about itself. Reading it needs no slow import."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hf_sgdhess.tasks.flags import Flags


@dataclass(frozen=True)
class Command:
    """`run` is given the command and its arguments, and returns the exit status if that is not 0."""

    name: str
    description: str
    run: Callable[["Command", list[str]], int | None]

    def parse(self, flags: "Flags", argv: list[str]) -> dict[str, Any]:
        return flags.parse(argv, f"hf-sgdhess {self.name}", self.description)
