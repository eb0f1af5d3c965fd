"""`hf-sgdhess train-translation` and `train-image`."""

from hf_sgdhess.cli.command import Command


def _run(command: Command, argv: list[str]) -> None:
    import datasets
    import transformers

    from hf_sgdhess.tasks import output
    from hf_sgdhess.tasks.recipes import TASKS, Recipe, RecipeArguments, build_settings, training_flags
    from hf_sgdhess.tasks.train import train

    task = TASKS[command.name.removeprefix("train-")]
    flags = command.parse(training_flags(task, RecipeArguments), argv)
    recipe = Recipe.read(flags.pop("config", None), task)
    settings = build_settings(task, recipe.under(flags))
    if settings.training.disable_tqdm:
        datasets.disable_progress_bars()
        transformers.logging.disable_progress_bar()
    results = train(task, settings)
    if settings.training.process_index == 0:
        print(f"\n{output.summary(results)}\n\nSaved in {settings.training.output_dir}")


TRANSLATION = Command("train-translation", "Train or fine-tune a translation model.", _run)
IMAGE = Command("train-image", "Train or fine-tune an image classifier.", _run)
