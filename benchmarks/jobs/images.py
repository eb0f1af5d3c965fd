"""Jobs that classify CIFAR-10's images."""

from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from transformers import AutoModelForImageClassification

from benchmarks.jobs import data as sources
from benchmarks.jobs.job import Arguments, Row, Setup, accuracy, trainer_for, with_lora
from hf_sgdhess.tasks.image.resnet import CifarResNetConfig


def _classifier(model: Any, data: Path, arguments: Arguments, size: int, train: int, validation: int) -> Setup:
    """`train` and `validation` are numbers of images. Those for training are flipped and shifted at random."""
    images, labels = sources.cifar10(data, validation + train)

    def collate(indices: list[int]) -> Row:
        pixels: Tensor = images[indices]
        if indices[0] >= validation:
            pixels = torch.where(torch.rand(len(pixels), 1, 1, 1) < 0.5, pixels.flip(-1), pixels)
            pixels = pixels.roll(torch.randint(-3, 4, (2,)).tolist(), (-2, -1))
        return {"pixel_values": F.interpolate(pixels, size, mode="bilinear"), "labels": labels[indices]}

    splits = list(range(validation, len(images))), list(range(validation))
    return Setup(trainer_for(model, arguments, *splits, data_collator=collate, compute_metrics=accuracy))


def new_resnet(data: Path, arguments: Arguments) -> Setup:
    """A ResNet of eight layers learns 4,000 images from scratch, at half their size."""
    config = CifarResNetConfig(depth=8, width=8)
    config.num_labels = 10
    return _classifier(AutoModelForImageClassification.from_config(config), data, arguments, 16, 4000, 1500)


def _pretrained(name: str) -> Any:
    return AutoModelForImageClassification.from_pretrained(name, num_labels=10, ignore_mismatched_sizes=True)


def resnet18(data: Path, arguments: Arguments) -> Setup:
    """An ImageNet ResNet-18 gets a new head, and is trained in full on images of 64 pixels."""
    return _classifier(_pretrained(sources.RESNET18), data, arguments, 64, 1000, 400)


def dinov2(data: Path, arguments: Arguments) -> Setup:
    """dinov2-small gets a new head and LoRA, on images of 56 pixels."""
    model = with_lora(_pretrained(sources.DINOV2), None, modules_to_save=["classifier"])
    return _classifier(model, data, arguments, 56, 600, 200)
