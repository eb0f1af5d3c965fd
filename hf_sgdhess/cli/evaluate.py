"""`hf-sgdhess evaluate`."""

from hf_sgdhess.cli import shared_flags
from hf_sgdhess.cli.command import Command
from hf_sgdhess.cli.start_up import slow_imports

_FLAGS = {
    "Usual flags": {
        **shared_flags.MODEL,
        "--dataset_name NAME": "A folder, an archive or a hub id",
        "--validation_file, --test_file PATH": "One split",
        "--do_predict": "Score the test split, and not the validation split",
        "--max_eval_samples, --max_predict_samples N": "Use at most so many",
        "--output_dir DIR": "Where to write the results and predictions",
        "--metrics NAME...": "More metrics of the evaluate library, such as ter",
        **shared_flags.INFERENCE,
    },
    "Translation": {
        **shared_flags.TEXT,
        "--num_beams N": "The beam width. By default as in training",
        "--bleu_tokenize NAME": "sacreBLEU's tokenizer; none for tokenized text",
    },
}


def _run(command: Command, argv: list[str]) -> None:
    with slow_imports():
        from accelerate import PartialState

        from hf_sgdhess.tasks import output
        from hf_sgdhess.tasks.evaluation import evaluate_model, evaluation_flags

    results = evaluate_model(command.parse(evaluation_flags(), argv))
    PartialState().print(output.summary(results))


COMMAND = Command(
    "evaluate", "Score a saved or hub model on a data set.", _run, "--model_name_or_path DIR [--flag value ...]", _FLAGS
)
