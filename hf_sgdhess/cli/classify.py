"""`hf-sgdhess classify`."""

from hf_sgdhess.cli import shared_flags
from hf_sgdhess.cli.command import Command
from hf_sgdhess.cli.standard_output import write_lines
from hf_sgdhess.cli.start_up import slow_imports
from hf_sgdhess.errors import UsageError

_FLAGS = {
    "Usual flags": {
        **shared_flags.MODEL,
        "--skip_corrupt_images": "Leave out images that cannot be decoded, and do not stop",
        **shared_flags.INFERENCE,
    },
}


def _run(command: Command, argv: list[str]) -> None:
    with slow_imports():
        from hf_sgdhess.tasks.image.predict import classify, classify_flags

    flags, places = command.parse_with_paths(classify_flags(), argv)
    if not places:
        raise UsageError("Name the images to classify: files, or folders of them.")
    write_lines(classify(flags, places))


COMMAND = Command(
    "classify", "Print path, class and probability for each image.", _run, "--model_name_or_path DIR PATH...", _FLAGS
)
