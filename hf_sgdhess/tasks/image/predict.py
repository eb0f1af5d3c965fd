"""Classifies image files."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hf_sgdhess.data.arguments import ImageDataArguments
from hf_sgdhess.data.image.corrupt import examined, without_corrupt
from hf_sgdhess.data.image.folders import ImageFolders, Listing
from hf_sgdhess.data.image.tree import images_under
from hf_sgdhess.data.layout import natural_order
from hf_sgdhess.data.storage import Cache
from hf_sgdhess.errors import UsageError
from hf_sgdhess.tasks.image.model import smallest_batch, trained_classifier
from hf_sgdhess.tasks.image.processor import ProcessorArguments, adjusted, load_processor
from hf_sgdhess.tasks.image.scoring import ImageScorer, prediction_rows
from hf_sgdhess.tasks.image.transforms import ImageCollator
from hf_sgdhess.tasks.models import PretrainedArguments
from hf_sgdhess.tasks.pretrained import LoadedModel
from hf_sgdhess.tasks.saved_model import InferenceArguments, SavedModel
from hf_sgdhess.utils.flags import Flags, build
from hf_sgdhess.utils.options import option


@dataclass
class ClassifyArguments:
    pixel_bits: int | None = option(None, "How many of a 16-bit image's bits are used. By default as in training.")
    skip_corrupt_images: bool = option(False, "Leave out images that cannot be decoded, and do not stop.")


def classify_flags() -> Flags:
    return Flags([PretrainedArguments, ClassifyArguments, ProcessorArguments, InferenceArguments])


def classify(flags: dict[str, Any], places: Sequence[str]) -> list[str]:
    """A line of path, class and probability for each image."""
    paths = [path for place in places for path in _images_at(Path(place))]
    saved = SavedModel.open(flags)
    if saved.translates:
        raise UsageError(f"{saved.pretrained.name} is not an image classifier. For text, use translate.")
    saved.warn_of_unused(flags, ["generation_max_length"])
    args, loaded = build(ImageDataArguments, saved.values), trained_classifier(saved.pretrained)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        files = ImageFolders(ImageDataArguments(), Cache(scratch)).stored(
            "The files given", Listing(dict.fromkeys(paths), [])
        )
        bits = examined(files)["bits"] or None
        images = without_corrupt(files, args.skip_corrupt_images, {}).rows.remove_columns("label")
    rows = {record["path"]: row for row, record in enumerate(images["image"])}
    images = images.select([rows[str(path)] for path in paths if str(path) in rows])  # a file may be named twice
    model, scorer = saved.on_device(loaded), image_scorer(saved, loaded, args.pixel_bits or bits)
    return prediction_rows(model, scorer(model, images)) if len(images) else []


def image_scorer(saved: SavedModel, loaded: LoadedModel, pixel_bits: int | None) -> ImageScorer:
    pretrained, inference = saved.pretrained, build(InferenceArguments, saved.values)
    processor = load_processor(pretrained.source, pretrained, saved.values.get("image_processor_name"))
    collator = ImageCollator.for_model(pretrained.config, adjusted(processor, pretrained.config), "none", pixel_bits)
    smallest_batch(loaded.model, collator)  # raises if the model cannot take these images
    return ImageScorer(collator, inference.per_device_eval_batch_size, progress=not inference.disable_tqdm)


def _images_at(place: Path) -> list[Path]:
    if not place.exists():
        raise UsageError(f"{place} does not exist. Check the path.")
    if not (found := list(images_under(place)) if place.is_dir() else [place]):
        raise UsageError(f"{place} has no images. Name image files, or folders that hold some.")
    return sorted(found, key=lambda path: natural_order(str(path)))
