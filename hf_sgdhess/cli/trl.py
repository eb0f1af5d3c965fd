"""`hf-sgdhess trl`."""

from hf_sgdhess.cli.command import Command


def _run(command: Command, argv: list[str]) -> None:
    from hf_sgdhess.stacks.trl_scripts import run_script

    run_script(argv)


COMMAND = Command(
    "trl",
    "Run trl's own script for SFT or DPO, with an optimizer of this package.",
    _run,
    "{sft,dpo} --config FILE [--optim NAME] [--learning_rate X] [trl's flags]",
)
