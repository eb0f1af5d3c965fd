"""`hf-sgdhess train-translation` and `train-image`."""

from hf_sgdhess.cli import shared_flags
from hf_sgdhess.cli.command import Command
from hf_sgdhess.cli.start_up import slow_imports

_USAGE = "[--config RECIPE] [--flag value ...]"
_RUN = {
    "--output_dir DIR": "Repeat the command to resume what it holds",
    "--overwrite_output_dir": "Replace an earlier run",
    "--do_predict": "Score the test split too",
    "--model_name_or_path NAME": "Fine-tune this folder or hub model",
    "--config_overrides a=1,b=2": "Change the architecture",
    "--seed N": "For the weights, the order and dropout",
    "--eval_steps, --save_steps N": "How often to validate, and to save",
    "--push_to_hub": "Upload the model and its card",
}
_TRAINING = {
    "LoRA": shared_flags.LORA,
    "Optimizer": {
        "--optim NAME": "sgdhess, soaphess, adamhess, adamw, nesterov, muon, ...",
        "--learning_rate X": "A number, or auto. By default the recipe's, or else the optimizer's",
        "--hvp NAME": "The Hessian-vector product: exact, extrapolate or lookahead",
        "--correction X": "The weight of the Hessian-vector product; 0 turns it off",
        "--momentum, --weight_decay X": "As usual",
        "--max_grad_norm X": "Clip the corrected gradient; 0 for no limit",
    },
    "Training": shared_flags.LENGTH,
}
_TRANSLATION = {
    "Run": {"--config RECIPE": "translation_small, translation_lora, iwslt14_de_en, ..., or a YAML file", **_RUN},
    "Data": shared_flags.DATA | shared_flags.TEXT,
    **_TRAINING,
    "Translation": {
        "--total_batch_tokens, --max_tokens N": "Tokens in a step, or on each device, in place of a batch size",
        "--num_beams N": "The beam width",
        "--bleu_tokenize NAME": "sacreBLEU's tokenizer; none for tokenized text",
    },
}
_IMAGE = {
    "Run": {"--config RECIPE": "cifar10_resnet20, image_lora, imagenet_resnet18, ..., or a YAML file", **_RUN},
    "Data": shared_flags.DATA,
    **_TRAINING,
    "Images": {
        "--label_column_name NAME": "The classes' column in a table or label file",
        "--skip_corrupt_images, --skip_missing_images": "Leave out images that cannot be decoded, or are absent",
        "--image_size N": "The side of the square that the model sees",
        "--augmentation NAME": "pad_crop_flip, resized_crop_flip or none",
    },
}


def _run(command: Command, argv: list[str]) -> None:
    with slow_imports():
        from hf_sgdhess.tasks import output
        from hf_sgdhess.tasks.progress import silence_other_bars
        from hf_sgdhess.tasks.recipes import TASKS, Recipe, RecipeArguments, build_settings, training_flags
        from hf_sgdhess.tasks.train import train

    task = TASKS[command.name.removeprefix("train-")]
    if len(argv) == 1 and argv[0].endswith((".json", ".yaml")):  # as transformers' example scripts take it
        argv = ["--config", *argv]
    flags = command.parse(training_flags(task, RecipeArguments), argv)
    recipe = Recipe.read(flags.pop("config", None), task)
    settings = build_settings(task, recipe.without_replaced_data(recipe.with_flags(flags), flags))
    silence_other_bars(not settings.training.disable_tqdm)
    results = train(task, settings)
    if settings.training.process_index == 0:
        print(f"\n{output.summary(results)}\n\nSaved in {settings.training.output_dir}")


TRANSLATION = Command("train-translation", "Train or fine-tune a translation model.", _run, _USAGE, _TRANSLATION)
IMAGE = Command("train-image", "Train or fine-tune an image classifier.", _run, _USAGE, _IMAGE)
