"""Scores a saved or hub model, without training."""

from dataclasses import dataclass
from typing import Any

from accelerate import PartialState

from hf_sgdhess.data.arguments import ImageDataArguments, TranslationDataArguments
from hf_sgdhess.data.image.load import load_images
from hf_sgdhess.data.sources import LoadedData
from hf_sgdhess.data.text.load import load_translation
from hf_sgdhess.errors import UsageError
from hf_sgdhess.tasks import output
from hf_sgdhess.tasks.extra_metrics import load_extra_metrics
from hf_sgdhess.tasks.held_out import require_unseen
from hf_sgdhess.tasks.image.model import class_names, trained_classifier
from hf_sgdhess.tasks.image.predict import image_scorer
from hf_sgdhess.tasks.image.processor import ProcessorArguments
from hf_sgdhess.tasks.models import PretrainedArguments, read_notes
from hf_sgdhess.tasks.pretrained import LoadedModel, model_line
from hf_sgdhess.tasks.saved_model import InferenceArguments, SavedModel
from hf_sgdhess.tasks.scoring import Scorer
from hf_sgdhess.tasks.translation.arguments import DecodingArguments, TokenizerArguments
from hf_sgdhess.tasks.translation.predict import load_for_translating
from hf_sgdhess.tasks.translation.scoring import TranslationScorer
from hf_sgdhess.utils.flags import Flags, build
from hf_sgdhess.utils.options import option

_TEXT_FLAGS = (DecodingArguments, TokenizerArguments, TranslationDataArguments)
_IMAGE_FLAGS = (ProcessorArguments, ImageDataArguments)
_PREFIXES = {"validation": "eval", "test": "predict"}


@dataclass
class EvaluationArguments(InferenceArguments):
    do_eval: bool | None = option(None, "Score the validation split. The default, unless the test split is asked for.")
    do_predict: bool = option(False, "Score the test split.")
    output_dir: str | None = option(None, "Where to write all_results.json and the predictions.")
    overwrite_output_dir: bool = option(False, "Replace earlier results in output_dir.")
    metrics: list[str] | None = option(None, "More `evaluate` metrics, by name or path: ter f1:average=macro")


def evaluation_flags() -> Flags:
    return Flags([PretrainedArguments, EvaluationArguments, *_TEXT_FLAGS, *_IMAGE_FLAGS])


def evaluate_model(flags: dict[str, Any]) -> dict[str, Any]:
    saved = SavedModel.open(flags)
    args = build(EvaluationArguments, saved.values)
    if args.output_dir is None:
        return _evaluated(saved, args, flags)[0]
    with output.output_folder(args.output_dir) as folder:
        output.prepare_for_results(folder, args.overwrite_output_dir, flags)
        results, predictions = _evaluated(saved, args, flags)
        output.publish_results(folder, results, predictions)
    return results


def _evaluated(
    saved: SavedModel, args: EvaluationArguments, flags: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """The results, and the lines of each other file."""
    extras = load_extra_metrics(args.metrics or [])
    text, image = {*Flags(_TEXT_FLAGS).fields, "generation_max_length"}, set(Flags(_IMAGE_FLAGS).fields)
    saved.warn_of_unused(flags, image - text if saved.translates else text - image)
    wanted = _splits(args, saved.values)
    with PartialState().local_main_process_first():
        loaded, data, scorer = (_translation if saved.translates else _image)(saved, wanted)
    require_unseen(data, read_notes(saved.pretrained.config), saved.pretrained.name, "score")
    model, results = saved.on_device(loaded), dict[str, Any]()
    saved.state.print(output.opening_lines({"model": model_line(saved.pretrained, loaded)}, data.account))
    for name in wanted:
        scores = scorer(model, data.splits[name])
        for extra in extras if scores.references is not None else ():
            scores.metrics |= extra(scores.predictions, scores.references or [])
        results |= scores.named(_PREFIXES[name])
    return results, scorer.prediction_files(model, scores) | output.account_file(data.account)


def _splits(args: EvaluationArguments, values: dict[str, Any]) -> list[str]:
    test = args.do_predict or ("test_file" in values and args.do_eval is None and "validation_file" not in values)
    validation = not test if args.do_eval is None else args.do_eval
    if not (test or validation):
        raise UsageError("There is nothing to score. Give --do_eval or --do_predict.")
    return ["validation"] * validation + ["test"] * test


def _translation(saved: SavedModel, wanted: list[str]) -> tuple[LoadedModel, LoadedData, Scorer]:
    data = load_translation(build(TranslationDataArguments, saved.values), wanted)
    loaded, scorer = load_for_translating(saved, TranslationScorer, intervals=True)
    scorer.progress = not saved.values.get("disable_tqdm")
    scorer.check_unknown_tokens_in(data.splits)
    data.account.understood = scorer.summary() | data.account.understood
    return loaded, data, scorer


def _image(saved: SavedModel, wanted: list[str]) -> tuple[LoadedModel, LoadedData, Scorer]:
    loaded = trained_classifier(saved.pretrained)
    data = load_images(build(ImageDataArguments, saved.values), wanted, class_names(loaded.model.config))
    return loaded, data, image_scorer(saved, loaded, data.pixel_bits)
