"""What a command declares about itself. Reading it needs no slow import."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hf_sgdhess.utils.flags import Flags


@dataclass(frozen=True)
class Command:
    """`run` is given the command and its arguments, and returns the exit status if that is not 0."""

    name: str
    description: str
    run: Callable[["Command", list[str]], int | None]
    usage: str = ""
    common_flags: dict[str, dict[str, str]] = field(default_factory=dict)  # by heading: each flag's meaning

    def help(self) -> str:
        """The usual flags. Listing all of them takes seconds, since it imports transformers."""
        parser = argparse.ArgumentParser(
            usage=f"hf-sgdhess {self.name} {self.usage}",
            description=self.description,
            epilog="--help-all lists every flag." if self.common_flags else None,
            formatter_class=partial(argparse.HelpFormatter, max_help_position=40, width=120),
            add_help=False,
        )
        for heading, flags in self.common_flags.items():
            group = parser.add_argument_group(heading)
            for flag, meaning in flags.items():
                group.add_argument(flag, action="store_true", help=meaning)
        return parser.format_help()

    def parse(self, flags: "Flags", argv: list[str]) -> dict[str, Any]:
        return flags.parse(argv, f"hf-sgdhess {self.name}", self.description)

    def parse_with_paths(self, flags: "Flags", argv: list[str]) -> tuple[dict[str, Any], list[str]]:
        return flags.parse_with_paths(argv, f"hf-sgdhess {self.name}", self.description)
