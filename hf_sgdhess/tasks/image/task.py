"""Image classification: from labelled images to a model and its batches."""

import inspect
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from transformers.trainer_utils import unwrap_peft_model

from hf_sgdhess.data.arguments import ImageDataArguments
from hf_sgdhess.data.image.load import load_images
from hf_sgdhess.errors import UsageError, listed
from hf_sgdhess.tasks.batches import Rows
from hf_sgdhess.tasks.image import model as classifiers
from hf_sgdhess.tasks.image.processor import ProcessorArguments, adjusted, load_processor, new_processor
from hf_sgdhess.tasks.image.scoring import ImageScorer
from hf_sgdhess.tasks.image.transforms import AUGMENTATIONS, ImageCollator
from hf_sgdhess.tasks.pretrained import Pretrained
from hf_sgdhess.tasks.task import Settings, Task
from hf_sgdhess.trainer.arguments import SGDHessTrainingArguments
from hf_sgdhess.utils.flags import key_values
from hf_sgdhess.utils.markdown import code
from hf_sgdhess.utils.options import option, require_positive

_SNIPPET = """\
from PIL import Image
from transformers import AutoModelForImageClassification
from transformers.models.auto.image_processing_auto import AutoImageProcessor

processor = AutoImageProcessor.from_pretrained({place!r}{options})
{loading}

image = Image.new({mode!r}, (224, 224))  # or Image.open("photo.jpg").convert({mode!r})
logits = model(**processor(image, return_tensors="pt")).logits
print(model.config.id2label[int(logits.argmax())])
"""
_NEW_SIZE, _NEW_MEAN, _NEW_STD = 32, [0.5] * 3, [0.25] * 3


@dataclass
class ImageArguments(ProcessorArguments):
    augmentation: str = option("pad_crop_flip", f"For training: {', '.join(AUGMENTATIONS)}.")
    channels_last: bool = option(
        False, "Train on batches in that memory format, which is faster for most convolutions."
    )
    image_size: int | None = option(None, "The side of the square that the model sees. By default its own, or 32.")
    image_mean: list[float] | None = option(None, "For red, green and blue. By default the model's, or 0.5.")
    image_std: list[float] | None = option(None, "For red, green and blue. By default the model's, or 0.25.")

    def __post_init__(self) -> None:
        if self.augmentation not in AUGMENTATIONS:
            raise UsageError(f"augmentation must be one of {', '.join(AUGMENTATIONS)}, got {self.augmentation!r}.")
        if any(values is not None and len(values) != 3 for values in (self.image_mean, self.image_std)):
            raise UsageError("image_mean and image_std take three numbers each: red, green and blue.")
        require_positive(image_size=self.image_size, image_std=min(self.image_std or [1]))


class ImageTask(Task):
    name = "image"
    hub_task = "image-classification"
    metric = "accuracy"
    metrics = ("loss", "accuracy", "top5_accuracy")
    argument_classes = (ImageDataArguments, ImageArguments, SGDHessTrainingArguments)
    load_data = staticmethod(load_images)

    def __init__(self, settings: Settings, pretrained: Pretrained | None, checkpoint: Path | None = None) -> None:
        args, options, self.pretrained = settings.training, settings.task, pretrained
        own_config = settings.model.build_config("cifar_resnet", pretrained and pretrained.config)
        self.processor = _processor(settings, pretrained, own_config, checkpoint)
        # A model that is not trained here keeps its classes.
        loaded = None if args.do_train or pretrained is None else classifiers.trained_classifier(pretrained, own_config)
        known = None if loaded is None else classifiers.class_names(loaded.model.config)
        data = self.data = self._load_data(load_images, settings, known)
        self.splits, self.counts, self._bits = dict(data.splits), dict(data.counts), data.pixel_bits
        collator = ImageCollator.for_model(own_config, self.processor, options.augmentation, data.pixel_bits)
        if loaded is None:
            config = classifiers.build_config(settings.model, pretrained, list(data.label_names))
            if pretrained is None:
                loaded = classifiers.new_classifier(settings.model, config, collator.size[0])
            else:
                loaded = classifiers.classifier_to_train(pretrained, config, settings.lora, collator)
        self.model, self.smallest_batch = loaded.model, classifiers.smallest_batch(loaded.model, collator)
        self._mode, self.classes = collator.mode, data.label_names
        pixels = f"{collator.size[0]}×{collator.size[1]} pixels, {'grey' if collator.mode == 'L' else 'RGB'}"
        self.summary = {**self._model_lines(settings, loaded), "input": pixels}
        if args.do_train and self.smallest_batch > 1:
            if args.per_device_train_batch_size == 1:
                raise UsageError(
                    "At this image size the model's BatchNorm needs two images in a batch. "
                    "Raise the batch size or --image_size."
                )
            self.summary["last batch"] = "left out if it has one image, since BatchNorm needs two"
        self._note_scoring(settings, {"pixel_bits": data.pixel_bits}, checkpoint)
        self.scorer = ImageScorer(collator, args.per_device_eval_batch_size, progress=not args.disable_tqdm)
        layout = torch.channels_last if options.channels_last else torch.preserve_format
        self.collate = partial(_collate, collator, {"dtype": self.model.dtype, "memory_format": layout})
        computes_loss = "labels" in inspect.signature(unwrap_peft_model(self.model).forward).parameters
        if not (computes_loss or args.label_smoothing_factor):  # label smoothing starts from the logits anyway
            self.loss_function = _cross_entropy

    def saved_model(self, saved: Pretrained) -> Any:
        return classifiers.trained_classifier(saved).model

    def describe(self) -> str:
        names = classifiers.class_names(self.model.config)
        deep = f" Its images had {self._bits} bits, which `hf-sgdhess classify` scales to 8." if self._bits else ""
        return f"It tells {len(names):,} classes apart: {listed([code(name) for name in names], most=100)}.{deep}"

    def snippet(self, place: str) -> str:
        options = ", trust_remote_code=True" if self.model.is_remote_code() else ""
        loading = self._loading_code("AutoModelForImageClassification", place, options)
        return _SNIPPET.format(place=place, options=options, loading=loading, mode=self._mode)


def _processor(settings: Settings, pretrained: Pretrained | None, config: Any, checkpoint: Path | None) -> Any:
    options, source = settings.task, settings.model
    size = key_values(source.config_overrides, "config_overrides").get("image_size", options.image_size)
    if options.image_size not in (None, size) or not isinstance(size, int | None):
        raise UsageError(f"config_overrides has image_size={size}. Give one number as --image_size instead.")
    if checkpoint is not None and (checkpoint / "preprocessor_config.json").exists():
        return load_processor(source, None, checkpoint)
    if pretrained is None and options.image_processor_name is None:
        scale = (options.image_mean or _NEW_MEAN, options.image_std or _NEW_STD)
        return adjusted(new_processor(size or _NEW_SIZE, options.augmentation, *scale), config)
    processor = load_processor(source, pretrained, options.image_processor_name)
    return adjusted(processor, config, size, options.image_mean, options.image_std)


def _collate(
    collator: ImageCollator, form: dict[str, Any], rows: Rows, random: np.random.Generator
) -> dict[str, Tensor]:
    batch = collator(rows, random)
    return {**batch, "pixel_values": batch["pixel_values"].to(**form)}


def _cross_entropy(outputs: Any, labels: Tensor, num_items_in_batch: Any = None) -> Tensor:
    return F.cross_entropy(outputs.logits, labels)
