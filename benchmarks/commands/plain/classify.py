"""python classify.py MODEL FOLDER. One image at a time, as transformers' pipeline goes, which is fastest on a CPU."""

import sys
from pathlib import Path

import torch
from PIL import Image
from transformers import AutoModelForImageClassification
from transformers.models.auto.image_processing_auto import AutoImageProcessor

processor = AutoImageProcessor.from_pretrained(sys.argv[1])
model = AutoModelForImageClassification.from_pretrained(sys.argv[1])
for path in sorted(Path(sys.argv[2]).rglob("*.jpg")):
    with torch.no_grad():
        chance, row = model(**processor(Image.open(path), return_tensors="pt")).logits[0].softmax(0).max(0)
    print(path, model.config.id2label[int(row)], float(chance), sep="\t")
