"""Small data sets that need no network."""

import itertools
import random

import numpy as np
from PIL import Image
from sklearn.datasets import load_digits

_SUBJECTS = {
    "der Hund": "the dog",
    "die Katze": "the cat",
    "das Kind": "the child",
    "die Ärztin": "the doctor",
    "der Koch": "the cook",
    "unser Nachbar": "our neighbour",
}
_VERBS = {"gesehen": "saw", "gekauft": "bought", "gefunden": "found", "gemalt": "painted", "verloren": "lost"}
_COLOURS = {"roten": "red", "blauen": "blue", "grünen": "green", "großen": "big", "kleinen": "small"}
_OBJECTS = {"Ball": "ball", "Hut": "hat", "Tisch": "table", "Stuhl": "chair", "Schlüssel": "key", "Koffer": "suitcase"}
_TIMES = {"gestern": "yesterday", "heute": "today", "am Montag": "on Monday", "im Sommer": "in the summer"}


def write_digits(folder):
    digits = load_digits()
    for index, (pixels, label) in enumerate(zip(digits.images, digits.target, strict=True)):
        path = folder / ("test" if index % 5 == 0 else "train") / str(label) / f"{index}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray((pixels * 255 / 16).astype(np.uint8)).save(path)


def write_sentences(folder):
    """The verb comes last in German and second in English, so word-for-word translation does not suffice."""
    tables = (_SUBJECTS, _VERBS, _COLOURS, _OBJECTS, _TIMES)
    choices = list(itertools.product(*(table.items() for table in tables)))
    random.Random(0).shuffle(choices)
    folder.mkdir(parents=True)
    for split, rows in (("test", choices[:200]), ("valid", choices[200:300]), ("train", choices[300:])):
        for side, (language, pattern) in enumerate(
            (("de", "{0} hat {4} den {2} {3} {1}."), ("en", "{0} {1} the {2} {3} {4}."))
        ):
            sentences = [pattern.format(*(words[side] for words in row)) for row in rows]
            text = "".join(f"{sentence[0].upper()}{sentence[1:]}\n" for sentence in sentences)
            (folder / f"{split}.{language}").write_text(text, encoding="utf-8")
