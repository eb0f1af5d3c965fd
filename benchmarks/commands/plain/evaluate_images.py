"""python evaluate_images.py MODEL FOLDER. It prints the loss and the accuracy."""

import sys
from pathlib import Path

import torch
from PIL import Image
from transformers import AutoModelForImageClassification
from transformers.models.auto.image_processing_auto import AutoImageProcessor

processor = AutoImageProcessor.from_pretrained(sys.argv[1])
model = AutoModelForImageClassification.from_pretrained(sys.argv[1])
paths = sorted(Path(sys.argv[2]).glob("valid/*/*.jpg"))
with torch.no_grad():
    logits = torch.cat([model(**processor(Image.open(path), return_tensors="pt")).logits for path in paths])
labels = torch.tensor([model.config.label2id[path.parent.name] for path in paths])
print(torch.nn.functional.cross_entropy(logits, labels), (logits.argmax(1) == labels).float().mean())
