"""Scores a saved or hub model, without training."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from transformers import AutoModelForImageClassification, AutoModelForSeq2SeqLM, AutoTokenizer
from transformers.models.auto.image_processing_auto import AutoImageProcessor

from hf_sgdhess.data import ImageDataArguments, TranslationDataArguments, load_images, load_translation
from hf_sgdhess.errors import UsageError
from hf_sgdhess.options import option
from hf_sgdhess.tasks import output
from hf_sgdhess.tasks.extra_metrics import load_extra_metrics
from hf_sgdhess.tasks.flags import Flags, build
from hf_sgdhess.tasks.image.scoring import ImageScorer
from hf_sgdhess.tasks.image.task import ImageTask, class_names
from hf_sgdhess.tasks.image.transforms import ImageCollator
from hf_sgdhess.tasks.models import PretrainedArguments
from hf_sgdhess.tasks.saved import InferenceArguments, SavedModel
from hf_sgdhess.tasks.scoring import Scores
from hf_sgdhess.tasks.task import Task
from hf_sgdhess.tasks.translation.arguments import DecodingArguments
from hf_sgdhess.tasks.translation.scoring import TranslationScorer
from hf_sgdhess.tasks.translation.task import TranslationTask
from hf_sgdhess.tasks.waiting import first_on_each_machine

_PREFIXES = {"validation": "eval", "test": "predict"}


@dataclass
class EvaluationArguments(InferenceArguments):
    do_eval: bool | None = option(None, "Score the validation split. The default, unless the test split is asked for.")
    do_predict: bool = option(False, "Score the test split.")
    output_dir: str | None = option(None, "Where to write all_results.json and the predictions.")
    overwrite_output_dir: bool = option(False, "Replace earlier results in output_dir.")
    metrics: list[str] | None = option(None, "More `evaluate` metrics, by name or path: ter f1:average=macro")


def evaluation_flags() -> Flags:
    return Flags(
        [PretrainedArguments, EvaluationArguments, DecodingArguments, TranslationDataArguments, ImageDataArguments]
    )


def evaluate_model(flags: dict[str, Any]) -> dict[str, Any]:
    saved = SavedModel.open(flags)
    args, state = build(EvaluationArguments, saved.values), saved.state
    folder = None if args.output_dir is None else Path(args.output_dir)
    if folder is not None:
        output.refuse_to_overwrite(folder, args.overwrite_output_dir)
        output.make_folder(folder)
    extras = load_extra_metrics(args.metrics or [])

    task: type[Task] = TranslationTask if saved.config.is_encoder_decoder else ImageTask
    wanted = _splits(args, saved.values)
    with first_on_each_machine():
        model, data, scorer = (_translation if task is TranslationTask else _image)(saved, args, wanted)
    state.print("\n".join(data.summary) + "\n")
    results: dict[str, Any] = {}
    for name in wanted:
        scores = scorer(model, data.splits[name])
        if folder is not None and state.is_main_process:
            output.write_predictions(folder, task.prediction_files(model, scores))
        for extra in extras if scores.references is not None else ():
            scores.metrics |= extra(scores.predictions, scores.references or [])
        results |= scores.named(_PREFIXES[name])
    if folder is not None and state.is_main_process:
        output.write_results(folder, results)
    return results


def _splits(args: EvaluationArguments, values: dict[str, Any]) -> list[str]:
    test = args.do_predict or ("test_file" in values and args.do_eval is None and "validation_file" not in values)
    validation = not test if args.do_eval is None else args.do_eval
    if not (test or validation):
        raise UsageError("There is nothing to score. Give --do_eval or --do_predict.")
    return ["validation"] * validation + ["test"] * test


def _translation(
    saved: SavedModel, args: EvaluationArguments, wanted: list[str]
) -> tuple[Any, Any, Callable[..., Scores]]:
    data_args = build(TranslationDataArguments, saved.values)
    data = load_translation(data_args, wanted)
    scorer = TranslationScorer(
        saved.source.load(AutoTokenizer),
        build(DecodingArguments, saved.values),
        data_args.source_lang,
        data_args.target_lang,
        args.per_device_eval_batch_size,
        args.generation_max_length,
        progress=not args.disable_tqdm,
        intervals=True,
    )
    scorer.warn_of_missing_prefix(saved.config)
    return saved.load(AutoModelForSeq2SeqLM), data, scorer


def _image(saved: SavedModel, args: EvaluationArguments, wanted: list[str]) -> tuple[Any, Any, Callable[..., Scores]]:
    model = saved.load(AutoModelForImageClassification)
    data = load_images(build(ImageDataArguments, saved.values), wanted, class_names(saved.config))
    collator = ImageCollator(saved.source.load(AutoImageProcessor), pixel_bits=data.pixel_bits)
    return model, data, ImageScorer(collator, args.per_device_eval_batch_size, progress=not args.disable_tqdm)
