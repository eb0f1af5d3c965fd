"""What a command declares about itself. Reading it needs no slow import."""

import os
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hf_sgdhess.utils.flags import Flags

_FLAG_WIDTH = 38


@dataclass(frozen=True)
class Command:
    """`run` is given the command and its arguments, and returns the exit status if that is not 0."""

    name: str
    description: str
    run: Callable[["Command", list[str]], int | None]
    usage: str = ""
    common_flags: str = ""  # in the form of `shared_flags`

    def help(self) -> str:
        lines = [f"usage: hf-sgdhess {self.name} {self.usage}".rstrip(), "", self.description]
        for number, line in enumerate(self.common_flags.splitlines()):
            flag, is_flag, meaning = line.partition(" | ")
            gap = " " * (_FLAG_WIDTH - len(flag)) if len(flag) < _FLAG_WIDTH else "\n" + " " * (_FLAG_WIDTH + 2)
            lines += [""] * (not is_flag or number == 0) + [f"  {flag}{gap}{meaning}" if is_flag else f"{line}:"]
        return "\n".join(lines + ["", "--help-all lists every flag."] * bool(self.common_flags))

    def parse(self, flags: "Flags", argv: list[str]) -> dict[str, Any]:
        return flags.parse(argv, f"hf-sgdhess {self.name}", self.description)

    def parse_with_paths(self, flags: "Flags", argv: list[str]) -> tuple[dict[str, Any], list[str]]:
        return flags.parse_with_paths(argv, f"hf-sgdhess {self.name}", self.description)


def write_lines(lines: Iterable[str]) -> None:
    """Write in UTF-8, whatever the locale. A path that is not valid Unicode keeps its bytes."""
    try:
        for line in lines:
            sys.stdout.buffer.write(f"{line}\n".encode(errors="surrogateescape"))
            sys.stdout.buffer.flush()
    except BrokenPipeError:  # as when piped into `head`. Python would report it again on exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
