"""`hf-sgdhess evaluate`."""

from hf_sgdhess.cli.command import Command


def _run(command: Command, argv: list[str]) -> None:
    from accelerate import PartialState

    from hf_sgdhess.tasks import output
    from hf_sgdhess.tasks.evaluation import evaluate_model, evaluation_flags

    results = evaluate_model(command.parse(evaluation_flags(), argv))
    PartialState().print(output.summary(results))


COMMAND = Command("evaluate", "Score a saved or hub model on a data set.", _run)
