"""From each command's flags to the code that does its work."""

import datasets
import torch.distributed as dist
import transformers
from accelerate import PartialState

from hf_sgdhess.cli import COMMANDS
from hf_sgdhess.demo import run_demo
from hf_sgdhess.tasks import output
from hf_sgdhess.tasks.flags import Flags
from hf_sgdhess.tasks.recipes import TASKS, Recipe, RecipeArguments, build_settings, training_flags
from hf_sgdhess.tasks.train import train


def train_translation(argv: list[str]) -> None:
    _train("translation", argv)


def train_image(argv: list[str]) -> None:
    _train("image", argv)


def evaluate(argv: list[str]) -> None:
    from hf_sgdhess.tasks.evaluation import evaluate_model, evaluation_flags  # importing evaluate takes seconds

    results = evaluate_model(evaluation_flags().parse(argv, "hf-sgdhess evaluate", COMMANDS["evaluate"]))
    PartialState().print(output.summary(results))


def compare(argv: list[str]) -> None:
    from hf_sgdhess.compare import command  # and so does matplotlib

    command.compare(argv, COMMANDS["compare"])


def demo(argv: list[str]) -> None:
    Flags([]).parse(argv, "hf-sgdhess demo", COMMANDS["demo"])
    run_demo()


def doctor(argv: list[str]) -> int:
    from hf_sgdhess.doctor.report import DoctorArguments, examine

    flags = Flags([DoctorArguments]).parse(argv, "hf-sgdhess doctor", COMMANDS["doctor"])
    return 0 if examine(DoctorArguments(**flags)) else 1


def leave_process_group() -> None:
    if dist.is_available() and dist.is_initialized():
        dist.barrier()
        dist.destroy_process_group()


def _train(name: str, argv: list[str]) -> None:
    task, command = TASKS[name], f"train-{name}"
    flags = training_flags(task, RecipeArguments).parse(argv, f"hf-sgdhess {command}", COMMANDS[command])
    recipe = Recipe.read(flags.pop("config", None), task)
    settings = build_settings(task, recipe.under(flags))
    if settings.training.disable_tqdm:
        datasets.disable_progress_bars()
        transformers.logging.disable_progress_bar()
    results = train(task, settings)
    if settings.training.process_index == 0:
        print(f"\n{output.summary(results)}\n\nSaved in {settings.training.output_dir}")
