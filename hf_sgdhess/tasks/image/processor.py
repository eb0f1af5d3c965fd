"""The image processor: the model's own or a new one, changed as the flags and the model's channels ask."""

from dataclasses import dataclass
from typing import Any

from PIL import Image
from transformers import BitImageProcessorPil
from transformers.models.auto.image_processing_auto import AutoImageProcessor

from hf_sgdhess.errors import UsageError
from hf_sgdhess.tasks.models import PretrainedArguments
from hf_sgdhess.tasks.pretrained import Pretrained
from hf_sgdhess.utils.options import option

PROCESSOR_FILES = ("preprocessor_config.json", "processor_config.json")


@dataclass
class ProcessorArguments:
    image_processor_name: str | None = option(None, "A hub id or folder. By default the model's own.")


def load_processor(source: PretrainedArguments, pretrained: Pretrained | None, name: Any) -> Any:
    """Load the processor that `name` gives, or else the model's."""
    holder = source.at(name) if name or pretrained is None else pretrained.holder_of(*PROCESSOR_FILES)
    try:
        return holder.load(AutoImageProcessor)
    except UsageError as error:
        raise UsageError(f"{error} Name an image processor with --image_processor_name.") from error


def new_processor(size: int, augmentation: str, mean: list[float], std: list[float]) -> Any:
    """A model trained on crops of the image is scored on the central 7/8 of it, as is usual for ImageNet."""
    edge = round(size * 8 / 7) if augmentation == "resized_crop_flip" else size
    return BitImageProcessorPil(
        size={"shortest_edge": edge},
        crop_size={"height": size, "width": size},
        resample=Image.Resampling.BILINEAR,
        image_mean=mean,
        image_std=std,
    )


def adjusted(
    processor: Any,
    config: Any,
    size: int | None = None,
    mean: list[float] | None = None,
    std: list[float] | None = None,
) -> Any:
    """A processor whose images have that side and scale, and the number of channels that `config` asks for."""
    settings, channels = processor.to_dict(), getattr(config, "num_channels", 3)
    if channels not in (1, 3):
        raise UsageError(f"The model takes {channels} channels, and images are read as grey or RGB. Use another model.")
    changes: dict[str, Any] = {} if size is None else _resizing(settings, size)
    for key, given in (("image_mean", mean), ("image_std", std)):
        values = given or settings.get(key)
        if isinstance(values, list | tuple) and len(values) != channels:
            changes[key] = [sum(values) / len(values)] * channels
        elif given:
            changes[key] = given
    if mean or std:
        changes["do_normalize"] = True
    if channels == 1 and settings.get("do_convert_rgb"):
        changes["do_convert_rgb"] = False
    return type(processor).from_dict(settings | changes) if changes else processor


def _resizing(settings: dict[str, Any], side: int) -> dict[str, Any]:
    """Return the settings for another image size. A central crop keeps its share of the image."""
    sizes = {key: value for key, value in dict(settings.get("size") or {"height": 1, "width": 1}).items() if value}
    if not (settings.get("do_center_crop") and settings.get("crop_size")):
        return {"do_resize": True, "size": dict.fromkeys(sizes, side)}
    scale = side / settings["crop_size"]["height"]
    sizes = {key: round(value * scale) for key, value in sizes.items()}
    return {"do_resize": True, "size": sizes, "crop_size": {"height": side, "width": side}}
