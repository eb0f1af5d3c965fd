"""Tiny models as others publish them: saved by plain transformers or peft, with nothing of ours."""

import string

import torch
import transformers as tf
from PIL import Image

from tests.data.samples import write
from tests.tasks.commands import run

COLOURS = {"blue": (10, 30, 220), "green": (30, 220, 10), "red": (220, 10, 30)}
QUIET = ["--use_cpu", "--disable_tqdm"]
BRIEF = ["--do_train", "--do_eval", "--max_steps", 1, "--per_device_train_batch_size", 4, "--save_strategy", "no"]
STILL = [*BRIEF, "--optim", "sgd", "--learning_rate", 1e-20]
EN_DE = ["--source_lang", "en", "--target_lang", "de"]
ENGLISH = [f"The {thing} is {state}." for thing in ("cup", "road", "lamp") for state in ("old", "wide", "here")]
GERMAN = [f"Das {thing} ist {state}." for thing in ("Glas", "Tor", "Licht") for state in ("alt", "breit", "hier")]


def pictures(folder, classes=COLOURS, count=3):
    for split in ("train", "val"):
        for name, colour in classes.items():
            (folder / split / name).mkdir(parents=True)
            for number in range(count):
                shade = tuple(value + 5 * number for value in colour)
                Image.new("RGB", (16, 16), shade).save(folder / split / name / f"{number}.png")
    return folder


def sentences(folder, **sides):
    sides = sides or {"en": ENGLISH, "de": GERMAN}
    files = {f"{split}.{code}": "\n".join(lines) + "\n" for code, lines in sides.items() for split in ("train", "val")}
    return write(folder, files)


def vit(folder, names=tuple(COLOURS), kind=tf.ViTForImageClassification, **options):
    torch.manual_seed(0)
    sizes = {"hidden_size": 12, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 12}
    config = kind.config_class(image_size=16, patch_size=4, initializer_range=0.3, **sizes | options)
    config.update({"id2label": dict(enumerate(names)), "label2id": {name: row for row, name in enumerate(names)}})
    (model := kind(config).eval()).save_pretrained(folder)
    scale = [0.5] * config.num_channels
    tf.ViTImageProcessorPil(size={"height": 16, "width": 16}, image_mean=scale, image_std=scale).save_pretrained(folder)
    return model


def letters():
    pieces = ["<pad>", "</s>", "<unk>", "▁", *string.ascii_letters, *".:"]
    return tf.T5Tokenizer(vocab=[(piece, -1.0) for piece in pieces], extra_ids=0)


def t5(folder, with_tokenizer=True, **options):
    torch.manual_seed(0)
    sizes = {"vocab_size": len(letters()), "d_model": 12, "d_kv": 6, "d_ff": 12, "num_layers": 1, "num_heads": 2}
    model = tf.T5ForConditionalGeneration(tf.T5Config(decoder_start_token_id=0, **sizes | options)).eval()
    for part in (model, letters())[: 1 + with_tokenizer]:
        part.save_pretrained(folder)
    return model


def pixels_of(folder, paths):
    processor = tf.models.auto.image_processing_auto.AutoImageProcessor.from_pretrained(folder)
    return processor([Image.open(path) for path in paths], return_tensors="pt")


@torch.no_grad()
def image_loss(model, processor_folder, split, rows=None):
    """`rows` has the head's row for each folder of the split, by default that of its name."""
    paths, rows = sorted(split.glob("*/*.png")), rows or model.config.label2id
    logits = model.eval()(**pixels_of(processor_folder, paths)).logits
    return float(torch.nn.functional.cross_entropy(logits, torch.tensor([rows[path.parent.name] for path in paths])))


@torch.no_grad()
def text_loss(model, prefix="", tokenizer=None):
    batch = (tokenizer or letters())(
        [prefix + x for x in ENGLISH], text_target=GERMAN, padding=True, return_tensors="pt"
    )
    return float(model.eval()(**{**batch, "labels": batch["labels"].masked_fill(batch["labels"] == 0, -100)}).loss)


def said(capsys, *words):
    """What a command that succeeds prints: its output, and its warnings."""
    capsys.readouterr()
    run(*words, *QUIET)
    return capsys.readouterr()
