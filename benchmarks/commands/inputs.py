"""Made-up sentences and photos, so that the benchmark needs no data set."""

import itertools
import random
from pathlib import Path

import numpy as np
from PIL import Image

_WHO = {
    "A man": "Ein Mann",
    "A young woman": "Eine junge Frau",
    "The old teacher": "Der alte Lehrer",
    "A dog": "Ein Hund",
}
_DOES = {"sits": "sitzt", "is waiting": "wartet", "stands": "steht", "is playing": "spielt"}
_WHERE = {
    "outside": "draußen",
    "in the garden": "im Garten",
    "in front of a large red house": "vor einem großen roten Haus",
    "next to the river, near the old bridge": "neben dem Fluss, nahe der alten Brücke",
}
_WHEN = {
    "": "",
    " today": " heute",
    " with two friends": " mit zwei Freunden",
    " while it rains": ", während es regnet",
}
_CLASSES = ("banana", "lemon", "orange", "pomegranate")  # all of ImageNet


def write_sentences(folder: Path, count: int) -> None:
    """Write that many English and German sentences as the training split, and as many as the validation split."""
    rows = list(itertools.product(*(table.items() for table in (_WHO, _DOES, _WHERE, _WHEN))))
    random.Random(0).shuffle(rows)
    folder.mkdir()
    for split, part in (("train", rows[:count]), ("valid", rows[-count:])):
        for side, code in enumerate(("en", "de")):
            lines = ("{} {} {}{}.\n".format(*(words[side] for words in row)) for row in part)
            (folder / f"{split}.{code}").write_text("".join(lines), encoding="utf-8")


def write_photos(folder: Path, count: int) -> None:
    """Write that many JPEG files of 640×480 pixels into the class folders of each of the two splits."""
    noise = np.random.default_rng(0)
    for split, number in itertools.product(("train", "valid"), range(count)):
        path = folder / split / _CLASSES[number % len(_CLASSES)] / f"{number}.jpg"
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(noise.integers(256, size=(60, 80, 3), dtype=np.uint8)).resize((640, 480)).save(path)
