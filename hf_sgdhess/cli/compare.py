"""`hf-sgdhess compare`."""

from hf_sgdhess.cli.command import Command


def _run(command: Command, argv: list[str]) -> None:
    from hf_sgdhess.compare.command import compare

    compare(argv, command.description)


COMMAND = Command("compare", "Tune several optimizers on a recipe, repeat the best over seeds, and report.", _run)
