"""`hf-sgdhess demo`."""

from pathlib import Path

from hf_sgdhess.cli.command import Command


def _run(command: Command, argv: list[str]) -> None:
    from hf_sgdhess.demo import run_demo
    from hf_sgdhess.utils.flags import Flags

    command.parse(Flags([]), argv)
    run_demo(Path("runs", "demo"))


COMMAND = Command("demo", "Compare five optimizers on a tiny language model, offline, in about a minute.", _run)
