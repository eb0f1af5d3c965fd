"""`hf-sgdhess demo`."""

from hf_sgdhess.cli.command import Command


def _run(command: Command, argv: list[str]) -> None:
    from hf_sgdhess.demo import run_demo
    from hf_sgdhess.tasks.flags import Flags

    command.parse(Flags([]), argv)
    run_demo()


COMMAND = Command("demo", "Train two small models with SGDHess and with SGD, offline, in about two minutes.", _run)
