"""The `hf-sgdhess` command."""

import logging
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from hf_sgdhess.errors import DivergenceError, UsageError

COMMANDS = {
    "demo": "Train two small models with SGDHess and with SGD, offline, in about two minutes.",
    "train-translation": "Train or fine-tune a translation model.",
    "train-image": "Train or fine-tune an image classifier.",
    "evaluate": "Score a saved or hub model on a data set.",
    "doctor": "Check the optimizers on these devices and ranks, offline, in about a minute.",
    "compare": "Tune several optimizers on a recipe, repeat the best over seeds, and report.",
}
_USAGE = "usage: hf-sgdhess COMMAND [--help] [--flag value ...]\n\n" + "\n".join(
    f"  {name:<20}{description}" for name, description in COMMANDS.items()
)


def main(argv: Sequence[str] | None = None) -> int:
    command, *rest = (sys.argv[1:] if argv is None else argv) or ["--help"]
    if command in ("-h", "--help"):
        print(_USAGE)
        return 0
    if command not in COMMANDS:
        print(f"error: unknown command {command!r}.\n{_USAGE}", file=sys.stderr)
        return 2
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
        print("Interrupted. Repeat the command to go on from what was saved.", file=sys.stderr)
        return 130


def _run(command: str, argv: list[str]) -> int:
    # Imported here, so that the list of commands appears without a wait for torch.
    from hf_sgdhess import commands

    status = getattr(commands, command.replace("-", "_"))(argv)
    commands.leave_process_group()
    return status or 0


def _is_first_rank() -> bool:
    return os.environ.get("LOCAL_RANK", "0") == "0"


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if _is_first_rank():
        print(f"warning: {message}", file=sys.stderr)
