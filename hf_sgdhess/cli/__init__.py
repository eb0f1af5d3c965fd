"""The `hf-sgdhess` command. Each of its commands has a file, and imports what is slow only when it runs."""

import io
import logging
import sys
import time
import warnings
from collections.abc import Sequence
from typing import Any

from hf_sgdhess import __version__
from hf_sgdhess.cli import classify, compare, demo, doctor, evaluate, ranks, train, translate, trl
from hf_sgdhess.cli.standard_output import checked_output
from hf_sgdhess.errors import DivergenceError, UsageError
from hf_sgdhess.utils.writing import ONLY_FROM_WRITING, writing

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
    for stream in (sys.stdout, sys.stderr):
        # A console's encoding may lack β, or the characters of the user's text.
        if isinstance(stream, io.TextIOWrapper) and stream.errors == "strict":
            stream.reconfigure(errors="backslashreplace")
    if not ranks.is_first_rank():  # say each thing once
        logging.getLogger("hf_sgdhess").setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(), checked_output():
            warnings.showwarning = _show_warning
            return _run(*(sys.argv[1:] if argv is None else argv) or ["--help"])
    except (UsageError, DivergenceError) as error:
        ranks.report(f"error: {error}")
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        if ranks.is_first_rank():
            print("Interrupted. Repeat the command to resume from what was saved.", file=sys.stderr)
        return 130
    except RuntimeError as error:
        if not ranks.has_lost_a_rank(error):
            raise
        ranks.report_lost_rank()
        return 1


def _run(command: str, *argv: str) -> int:
    if command in ("-h", "--help", "--version"):
        print(f"hf-sgdhess {__version__}" if command == "--version" else _USAGE)
        return 0
    if command not in COMMANDS:
        raise UsageError(f"unknown command {command!r}.\n{_USAGE}")
    if {"-h", "--help"} & set(argv):
        print(COMMANDS[command].help())
        return 0
    try:
        status = COMMANDS[command].run(COMMANDS[command], list(argv))
    except OSError as error:  # from a place that nothing else watches, such as the folder for temporary files
        if error.errno not in ONLY_FROM_WRITING:
            raise
        with writing(error.filename or "a file", "then repeat the command"):
            raise
    _leave_process_group()
    return status or 0


def _leave_process_group() -> None:
    import torch.distributed as dist

    if dist.is_available() and dist.is_initialized():
        dist.barrier()
        dist.destroy_process_group()
        time.sleep(0.1)  # gloo's threads need the interpreter to free their last tensors, and abort if it has gone


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if ranks.is_first_rank():
        print(f"warning: {message}", file=sys.stderr)
