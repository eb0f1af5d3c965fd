"""Classifies image files."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from transformers import AutoModelForImageClassification
from transformers.models.auto.image_processing_auto import AutoImageProcessor

from hf_sgdhess.data import ImageDataArguments
from hf_sgdhess.data.image.corrupt import examined_paths
from hf_sgdhess.data.image.tree import images_under
from hf_sgdhess.data.layout import natural_order
from hf_sgdhess.errors import UsageError
from hf_sgdhess.options import option
from hf_sgdhess.tasks.flags import Flags, build
from hf_sgdhess.tasks.image.scoring import ImageScorer, prediction_rows
from hf_sgdhess.tasks.image.transforms import ImageCollator
from hf_sgdhess.tasks.models import PretrainedArguments
from hf_sgdhess.tasks.saved import InferenceArguments, SavedModel


@dataclass
class ClassifyArguments:
    pixel_bits: int | None = option(None, "How many of a 16-bit image's bits are used. By default as in training.")
    skip_corrupt_images: bool = option(False, "Leave out images that cannot be decoded, and do not stop.")


def classify_flags() -> Flags:
    return Flags([PretrainedArguments, ClassifyArguments, InferenceArguments])


def classify(flags: dict[str, Any], places: Sequence[str]) -> list[str]:
    """A line of path, class and probability for each image."""
    paths = [path for place in places for path in _images_at(Path(place))]
    saved = SavedModel.open(flags)
    if saved.config.is_encoder_decoder:
        raise UsageError(f"{saved.source.model_name_or_path} is no image classifier. For text, use translate.")
    args, inference = build(ImageDataArguments, saved.values), build(InferenceArguments, saved.values)
    images, bits = examined_paths(paths, args.skip_corrupt_images)
    collator = ImageCollator(saved.source.load(AutoImageProcessor), pixel_bits=args.pixel_bits or bits)
    model = saved.load(AutoModelForImageClassification)
    scorer = ImageScorer(collator, inference.per_device_eval_batch_size, progress=not inference.disable_tqdm)
    return prediction_rows(model, scorer(model, images)) if len(images) else []


def _images_at(place: Path) -> list[Path]:
    if not place.exists():
        raise UsageError(f"{place} does not exist. Check the path.")
    if not (found := list(images_under(place)) if place.is_dir() else [place]):
        raise UsageError(f"{place} has no images. Name image files, or folders that hold some.")
    return sorted(found, key=lambda path: natural_order(str(path)))
