"""The `hf-sgdhess` command. Each of its commands has a file, and imports what is slow only when it runs."""

import io
import logging
import os
import sys
import time
import warnings
from collections.abc import Sequence
from typing import Any

from hf_sgdhess import __version__
from hf_sgdhess.cli import classify, compare, demo, doctor, evaluate, train, translate, trl
from hf_sgdhess.errors import DivergenceError, UsageError

_ALL = (
    demo.COMMAND,
    train.TRANSLATION,
    train.IMAGE,
    evaluate.COMMAND,
    translate.COMMAND,
    classify.COMMAND,
    compare.COMMAND,
    trl.COMMAND,
    doctor.COMMAND,
)
COMMANDS = {command.name: command for command in _ALL}
_USAGE = "usage: hf-sgdhess COMMAND [--help] [--flag value ...]\n       hf-sgdhess --version\n\n" + "\n".join(
    f"  {command.name:<20}{command.description}" for command in _ALL
)


def main(argv: Sequence[str] | None = None) -> int:
    command, *rest = (sys.argv[1:] if argv is None else argv) or ["--help"]
    for stream in (sys.stdout, sys.stderr):
        # A console's encoding may lack β, or the characters of the user's text.
        if isinstance(stream, io.TextIOWrapper) and stream.errors == "strict":
            stream.reconfigure(errors="backslashreplace")
    if command in ("-h", "--help", "--version"):
        print(f"hf-sgdhess {__version__}" if command == "--version" else _USAGE)
        return 0
    if command not in COMMANDS:
        print(f"error: unknown command {command!r}.\n{_USAGE}", file=sys.stderr)
        return 2
    if {"-h", "--help"} & set(rest):
        print(COMMANDS[command].help())
        return 0
    if not _is_first_rank():  # say each thing once
        logging.getLogger("hf_sgdhess").setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return _run(command, rest)
    except (UsageError, DivergenceError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        print("Interrupted. Repeat the command to resume from what was saved.", file=sys.stderr)
        return 130


def _run(command: str, argv: list[str]) -> int:
    status = COMMANDS[command].run(COMMANDS[command], argv)
    _leave_process_group()
    return status or 0


def _leave_process_group() -> None:
    import torch.distributed as dist

    if dist.is_available() and dist.is_initialized():
        dist.barrier()
        dist.destroy_process_group()
        time.sleep(0.1)  # gloo's threads need the interpreter to free their last tensors, and abort if it has gone


def _is_first_rank() -> bool:
    return os.environ.get("LOCAL_RANK", "0") == "0"


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if _is_first_rank():
        print(f"warning: {message}", file=sys.stderr)
