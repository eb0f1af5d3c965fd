"""Image classification: from labelled images to a model and its batches."""

from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from transformers import AutoModelForImageClassification, PreTrainedModel
from transformers.models.auto.image_processing_auto import AutoImageProcessor

from hf_sgdhess.data import ImageDataArguments, load_images
from hf_sgdhess.data.summary import listed
from hf_sgdhess.errors import UsageError
from hf_sgdhess.markdown import code
from hf_sgdhess.options import option
from hf_sgdhess.tasks.arguments import require_positive
from hf_sgdhess.tasks.batches import Rows
from hf_sgdhess.tasks.image.scoring import ImageScorer, prediction_rows
from hf_sgdhess.tasks.image.transforms import AUGMENTATIONS, ImageCollator, new_processor
from hf_sgdhess.tasks.models import ModelArguments, explaining_bad_architecture, read_notes
from hf_sgdhess.tasks.scoring import Scores
from hf_sgdhess.tasks.task import Settings, Task
from hf_sgdhess.tasks.waiting import first_on_each_machine
from hf_sgdhess.trainer.arguments import SGDHessTrainingArguments

_SNIPPET = """\
from PIL import Image
from transformers import AutoModelForImageClassification
from transformers.models.auto.image_processing_auto import AutoImageProcessor

processor = AutoImageProcessor.from_pretrained({place!r}{options})
model = AutoModelForImageClassification.from_pretrained({place!r}{options})

image = Image.new("RGB", (224, 224))  # or Image.open("photo.jpg").convert("RGB")
logits = model(**processor(image, return_tensors="pt")).logits
print(model.config.id2label[int(logits.argmax())])
"""


@dataclass
class ImageArguments:
    augmentation: str = option("pad_crop_flip", f"For training: {', '.join(AUGMENTATIONS)}.")
    channels_last: bool = option(False, "Train on batches in that memory format, which most convolutions take sooner.")
    image_processor_name: str | None = option(None, "A hub id or folder. By default the model's, or a new one.")
    image_size: int = option(32, "From scratch: the side of the square that the model sees.")
    image_mean: list[float] = field(default_factory=lambda: [0.5] * 3, metadata={"help": "From scratch: per channel."})
    image_std: list[float] = field(default_factory=lambda: [0.25] * 3, metadata={"help": "From scratch: per channel."})

    def __post_init__(self) -> None:
        if self.augmentation not in AUGMENTATIONS:
            raise UsageError(f"augmentation must be one of {', '.join(AUGMENTATIONS)}, got {self.augmentation!r}.")
        if len(self.image_mean) != 3 or len(self.image_std) != 3:
            raise UsageError("image_mean and image_std take three numbers each: red, green and blue.")
        require_positive(image_size=self.image_size, image_std=min(self.image_std))


class ImageTask(Task):
    name = "image"
    hub_task = "image-classification"
    metric = "accuracy"
    metrics = ("loss", "accuracy", "top5_accuracy")
    argument_classes = (ImageDataArguments, ImageArguments, SGDHessTrainingArguments)

    def __init__(self, settings: Settings, checkpoint: Path | None = None) -> None:
        args, options, model_args = settings.training, settings.task, settings.model
        if source := options.image_processor_name or model_args.model_name_or_path:
            self.processor = model_args.load(AutoImageProcessor, source)
        else:
            self.processor = new_processor(
                options.image_size, options.augmentation, options.image_mean, options.image_std
            )
        # A model that is not trained here keeps its classes and its scale.
        known, data_args = None, settings.data
        if not args.do_train:
            config = model_args.build_config("cifar_resnet")
            known, bits = class_names(config), data_args.pixel_bits or read_notes(config).get("pixel_bits")
            data_args = replace(data_args, pixel_bits=bits)
        with first_on_each_machine():
            data = load_images(data_args, settings.splits, known)
        self.splits, self.counts = dict(data.splits), dict(data.counts)
        self.model = _build_model(model_args, list(data.label_names), options.image_size)
        self.summary, self._bits = data.summary, data.pixel_bits
        self._note_scoring(settings, {"pixel_bits": data.pixel_bits})
        collator = ImageCollator(self.processor, options.augmentation, data.pixel_bits)
        self.scorer = ImageScorer(collator, args.per_device_eval_batch_size, progress=not args.disable_tqdm)
        layout = torch.channels_last if options.channels_last else torch.preserve_format
        self.collate = partial(_collate, collator, {"dtype": self.model.dtype, "memory_format": layout})

    @staticmethod
    def prediction_files(model: PreTrainedModel, scores: Scores) -> dict[str, list[str]]:
        classes = [model.config.id2label[index] for index in scores.predictions]
        return {"predictions.txt": classes, "predictions.tsv": prediction_rows(model, scores)}

    def describe(self) -> str:
        names = class_names(self.model.config)
        deep = f" Its images had {self._bits} bits, which `hf-sgdhess classify` scales to 8." if self._bits else ""
        return f"It tells {len(names):,} classes apart: {listed([code(name) for name in names], most=100)}.{deep}"

    def snippet(self, place: str) -> str:
        has_own_code = self.model.is_remote_code()
        return _SNIPPET.format(place=place, options=", trust_remote_code=True" if has_own_code else "")


def class_names(config: Any) -> list[str]:
    return [config.id2label[index] for index in range(config.num_labels)]


def _collate(
    collator: ImageCollator, form: dict[str, Any], rows: Rows, random: np.random.Generator
) -> dict[str, Tensor]:
    batch = collator(rows, random)
    return {**batch, "pixel_values": batch["pixel_values"].to(**form)}


def _build_model(args: ModelArguments, names: list[str], image_size: int) -> PreTrainedModel:
    if len(names) < 2:
        raise UsageError(f"Classification needs at least two classes, and the training data has only {names}.")
    config = args.build_config(
        "cifar_resnet",
        id2label=dict(enumerate(names)),
        label2id={name: index for index, name in enumerate(names)},
        problem_type="single_label_classification",
    )
    if args.model_name_or_path is not None:
        # A head for another number of classes is drawn afresh.
        return args.load(
            AutoModelForImageClassification, config=config, ignore_mismatched_sizes=True, **args.model_options
        )
    if hasattr(config, "image_size"):
        config.image_size = image_size
    with explaining_bad_architecture():
        return AutoModelForImageClassification.from_config(
            config, trust_remote_code=args.trust_remote_code, **args.model_options
        )
