"""Classifies image files."""

import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hf_sgdhess.data.account import Account
from hf_sgdhess.data.arguments import ImageDataArguments
from hf_sgdhess.data.image.pixels import CORRUPT, corrupt_images, finding
from hf_sgdhess.data.image.tree import images_among
from hf_sgdhess.data.layout import is_system_file, natural_order, walk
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
    account = Account()
    records = [{"bytes": None, "path": str(path)} for place in places for path in _images_at(Path(place), account)]
    saved = SavedModel.open(flags)
    if saved.translates:
        raise UsageError(f"{saved.pretrained.name} is not an image classifier. For text, use translate.")
    saved.warn_of_unused(flags, ["generation_max_length"])
    args = build(ImageDataArguments, saved.values)
    with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(8) as pool:
        findings = list(pool.map(lambda record: finding(record, ""), records))
    corrupt = [found for found in findings if isinstance(found, str)]
    if corrupt and not args.skip_corrupt_images:
        raise corrupt_images("The files given", corrupt, len(records))
    account.leave_out(len(corrupt), "image", CORRUPT, corrupt)
    for entry in account.left_out:
        warnings.warn(f"Left out {entry}", stacklevel=2)
    sound = [record for record, found in zip(records, findings, strict=True) if isinstance(found, int)]
    bits = max((found for found in findings if isinstance(found, int)), default=0)
    loaded = trained_classifier(saved.pretrained)
    model = saved.on_device(loaded)
    scorer = image_scorer(saved, loaded, args.pixel_bits or bits or None)
    return prediction_rows(model, scorer.predictions(model, sound)) if sound else []


def image_scorer(saved: SavedModel, loaded: LoadedModel, pixel_bits: int | None) -> ImageScorer:
    pretrained, inference = saved.pretrained, build(InferenceArguments, saved.values)
    processor = load_processor(pretrained.source, pretrained, saved.values.get("image_processor_name"))
    collator = ImageCollator.for_model(pretrained.config, adjusted(processor, pretrained.config), "none", pixel_bits)
    smallest_batch(loaded.model, collator)  # raises if the model cannot take these images
    return ImageScorer(collator, inference.per_device_eval_batch_size, progress=not inference.disable_tqdm)


def _images_at(place: Path, account: Account) -> list[Path]:
    if not place.exists():
        raise UsageError(f"{place} does not exist. Check the path.")
    if not place.is_dir():
        return [place]
    files = [path for path in walk(place) if not is_system_file(path)]
    if not (images := set(images_among(files))):
        raise UsageError(f"{place} has no images. Name image files, or folders that hold some.")
    others = [path for path in files if path not in images]
    account.leave_out(len(others), "file", "without an image's suffix", others)
    return sorted(images, key=lambda path: natural_order(str(path)))
