"""python train_image.py MODEL FOLDER STEPS OUTPUT"""

import sys
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from transformers import AutoModelForImageClassification, Trainer, TrainingArguments
from transformers.models.auto.image_processing_auto import AutoImageProcessor

paths = sorted(Path(sys.argv[2]).glob("train/*/*.jpg"))
names = sorted({path.parent.name for path in paths})
processor = AutoImageProcessor.from_pretrained(sys.argv[1])
options = {"id2label": dict(enumerate(names)), "num_labels": len(names), "ignore_mismatched_sizes": True}
model = AutoModelForImageClassification.from_pretrained(sys.argv[1], **options)


def collate(batch: list[Path]) -> dict[str, Any]:
    labels = torch.tensor([names.index(path.parent.name) for path in batch])
    return {**processor([Image.open(path) for path in batch], return_tensors="pt"), "labels": labels}


args = TrainingArguments(sys.argv[4], max_steps=int(sys.argv[3]), per_device_train_batch_size=4, save_strategy="no")
trainer = Trainer(model, args, collate, paths, processing_class=processor)
trainer.train()
trainer.save_model()
