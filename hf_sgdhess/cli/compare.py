"""`hf-sgdhess compare`."""

from hf_sgdhess.cli import shared_flags
from hf_sgdhess.cli.command import Command

_FLAGS = {
    "Comparison": {
        "--config RECIPE": "A shipped recipe or a YAML file; or else --task translation|image",
        "--arms ARM...": "A full study, such as: soaphess adamw adamw:length=2 muon:time_of=soaphess",
        "--seeds N...": "0, or with --arms 0 1 2. The search uses the first",
        "--tries N": "Learning rates that a search tries (3, or with --arms 4)",
        "--max_minutes X": "Stop after this long, and report the runs that finished",
        "--output_dir DIR": "Repeat the command to continue from the runs that it holds",
        "--do_predict": "Score the final runs on the test split too",
    },
    "Data": {
        **shared_flags.DATA,
        **shared_flags.TEXT,
    },
    "LoRA": shared_flags.LORA,
    "Training": shared_flags.LENGTH,
}


def _run(command: Command, argv: list[str]) -> None:
    from hf_sgdhess.compare.from_recipe import compare

    compare(argv, command.description)


COMMAND = Command(
    "compare",
    "Find out which optimizer trains a recipe best. By default that takes about five trainings.",
    _run,
    "--config RECIPE [--flag value ...]",
    _FLAGS,
)
