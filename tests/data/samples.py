"""Small data sets for the tests, and short ways to load them."""

import io
import json
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image

from hf_sgdhess.data.arguments import ImageDataArguments, TranslationDataArguments
from hf_sgdhess.data.image.load import load_images
from hf_sgdhess.data.image.pixels import decode_image
from hf_sgdhess.data.text.load import load_translation

PAIRS = [("Grüße, Welt.", "Greetings, world."), ("NA", "null"), ('Er sagt "ja"; gut', 'He says "yes"'), ("007", "1.50")]


def shared(name):
    folder = Path(__file__).parents[2].parent / "shared" / "data" / name
    if not folder.is_dir():
        pytest.skip(f"needs ../shared/data/{name}, which may not be redistributed")
    return folder


def write(folder, files):
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data.encode() if isinstance(data, str) else data)
    return folder


def numbered(count, start=0):
    return [(f"Satz {n}", f"sentence {n}") for n in range(start, start + count)]


def parallel(stem, pairs):
    return {f"{stem}.{code}": "".join(pair[side] + "\n" for pair in pairs) for side, code in enumerate(("de", "en"))}


def json_lines(pairs):
    return "".join(json.dumps({"de": de, "en": en}) + "\n" for de, en in pairs)


def parquet(columns, features=None):
    table = pa.table(columns)
    if features:
        table = table.replace_schema_metadata({"huggingface": json.dumps({"info": {"features": features}})})
    buffer = io.BytesIO()
    pq.write_table(table, buffer)
    return buffer.getvalue()


def nested_parquet(pairs, target="en"):
    return parquet({"translation": [{"de": first, target: second} for first, second in pairs]})


def translation(name=None, splits=("train",), **flags):
    flags = {"source_lang": "de", "target_lang": "en", "train_val_split": 0} | flags
    return load_translation(TranslationDataArguments(dataset_name=name and str(name), **flags), splits)


def pairs(name=None, split="train", **flags):
    return as_pairs(translation(name, [split], **flags).splits[split])


def as_pairs(rows):
    return [(row["source"], row.get("target")) for row in rows]


def encoded(image, format="PNG", **options):
    buffer = io.BytesIO()
    image.save(buffer, format, **options)
    return buffer.getvalue()


def png(shade):
    """An image that tests recognise by its grey level."""
    return encoded(Image.new("L", (4, 4), shade))


def image_parquet(shades, labels, names=None, column="image"):
    features = {column: {"_type": "Image"}} | ({"label": {"_type": "ClassLabel", "names": names}} if names else {})
    return parquet(
        {column: [{"bytes": png(shade), "path": f"{shade}.png"} for shade in shades], "label": labels}, features
    )


def images(name=None, splits=("train",), label_names=None, **flags):
    args = ImageDataArguments(dataset_name=name and str(name), **{"train_val_split": 0} | flags)
    return load_images(args, splits, label_names)


def seen(rows):
    """Each row's grey level and label."""
    return [(decode_image(row["image"]).getpixel((0, 0))[0], row.get("label")) for row in rows]
