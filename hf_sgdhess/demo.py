"""`hf-sgdhess demo`: the training commands' own code on two small data sets that need no network."""

import itertools
import random
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from hf_sgdhess.tasks.progress import silence_other_bars
from hf_sgdhess.tasks.recipes import TASKS, Recipe, build_settings
from hf_sgdhess.tasks.train import train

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

_SHARED = {"eval_strategy": "no", "save_strategy": "no", "logging_strategy": "no", "do_predict": True, "use_cpu": True}
_IMAGE = {
    "config_overrides": {"depth": 8},
    "image_size": 8,
    "augmentation": "none",
    "per_device_train_batch_size": 64,
    "num_train_epochs": 8,
    "learning_rate": 0.1,
}
_TRANSLATION = {
    "config_overrides": {"d_model": 48, "encoder_ffn_dim": 96, "decoder_ffn_dim": 96},
    "max_tokens": 384,
    "max_steps": 250,
    "learning_rate": 0.1,
}


def run_demo() -> None:
    silence_other_bars(wanted=False)
    lines = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_digits(folder / "digits")
        write_sentences(folder / "sentences")
        for title, task, recipe, data, flags in (
            ("Handwritten digits (real images, from scikit-learn)", "image", "cifar10_resnet20", "digits", _IMAGE),
            (
                "German to English (generated sentences, not real text)",
                "translation",
                "translation_small",
                "sentences",
                _TRANSLATION,
            ),
        ):
            lines.append(f"\n{title}")
            for optim, name in (("sgdhess", "SGDHess"), ("sgd", "SGD")):
                print(f"\n{title}: training with {name}", flush=True)
                places = {
                    "dataset_name": folder / data,
                    "cache_dir": folder / "cache",
                    "output_dir": folder / task / optim,
                }
                given: dict[str, Any] = {**_SHARED, **flags, **{key: str(path) for key, path in places.items()}}
                values = Recipe.read(recipe, TASKS[task]).under({**given, "optim": optim, "expected_rows": None})
                results = train(TASKS[task], build_settings(TASKS[task], values), reports=True)
                score = (
                    f"accuracy {results['predict_accuracy']:.1%}"
                    if task == "image"
                    else f"BLEU {results['predict_bleu']:.1f}"
                )
                lines.append(
                    f"  {name:<8} test {score}, loss {results['predict_loss']:.3f}, {results['train_runtime']:.0f} s"
                )
    print("\n".join(lines))
    print("\nOne seed and one rate: this shows that it runs. `hf-sgdhess compare` tells which optimizer is better.")


def write_digits(folder: Path) -> None:
    from sklearn.datasets import load_digits

    digits = load_digits()
    for index, (pixels, label) in enumerate(zip(digits.images, digits.target, strict=True)):
        path = folder / ("test" if index % 5 == 0 else "train") / str(label) / f"{index}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray((pixels * 255 / 16).astype(np.uint8)).save(path)


def write_sentences(folder: Path) -> None:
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
