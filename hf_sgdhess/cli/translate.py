"""`hf-sgdhess translate`."""

from hf_sgdhess.cli import shared_flags
from hf_sgdhess.cli.command import Command
from hf_sgdhess.cli.standard_output import write_lines
from hf_sgdhess.cli.start_up import slow_imports
from hf_sgdhess.errors import UsageError

_FLAGS = {
    "Usual flags": {
        **shared_flags.MODEL,
        "--source_lang, --target_lang CODE": "For a multilingual model. By default as in training",
        "--num_beams N": "The beam width. By default as in training",
        "--encoding NAME": "The code page of input that is not Unicode, such as cp1252",
        "--as_written": "Neither tokenize nor lower-case the input, even if training's text was",
        "--split_sentences false": "Translate each line whole",
        "--source_prefix, --tokenizer_name TEXT": "By default the model's own",
        **shared_flags.INFERENCE,
    },
}


def _run(command: Command, argv: list[str]) -> None:
    with slow_imports():
        from hf_sgdhess.tasks.translation.predict import translate, translate_flags

    flags, files = command.parse_with_paths(translate_flags(), argv)
    if len(files) > 1:
        raise UsageError(f"translate takes one file, and was given {len(files)}. Join them, or run it for each.")
    write_lines(translate(flags, files[0] if files else None))


COMMAND = Command(
    "translate", "Translate a file or standard input, line by line.", _run, "--model_name_or_path DIR [FILE]", _FLAGS
)
