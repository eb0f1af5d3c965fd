"""Image data from any source, as undecoded `image` records and integer `label`s."""

import functools
import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from datasets import ClassLabel, Dataset, Features, Image, IterableDataset, Value

from hf_sgdhess.data import summary
from hf_sgdhess.data.arguments import ImageDataArguments
from hf_sgdhess.data.cache import Cache, Row
from hf_sgdhess.data.hub.splits import fetch
from hf_sgdhess.data.image.corrupt import bits_needed, without_corrupt
from hf_sgdhess.data.image.folders import ImageFolders
from hf_sgdhess.data.image.label_files import LABEL_COLUMNS
from hf_sgdhess.data.image.labels import MODEL, LabelMap, class_name, is_among, names_from
from hf_sgdhess.data.raw_split import RawSplit
from hf_sgdhess.data.sources import Sources
from hf_sgdhess.data.subsets import STREAM_POOL, deliver, head, hold_out, iterate, on_disk, spread_rows
from hf_sgdhess.data.text.columns import find_column
from hf_sgdhess.errors import UsageError

logger = logging.getLogger(__name__)

_RECORD = Image(decode=False)
_USUAL_NAMES = {"image": ("image", "img"), "label": LABEL_COLUMNS}


@dataclass
class ImageData:
    splits: dict[str, Dataset | IterableDataset]
    label_names: list[str]
    counts: dict[str, int]
    pixel_bits: int | None  # None if no image has more than 8
    summary: list[str]


def _column(part: RawSplit, role: str, given: str | None, kind: type) -> str | None:
    names, usual = list(part.rows.features), _USUAL_NAMES[role]
    # A common name from a recipe, such as img, is only a hint. Any other name must exist in the data.
    guess = given is None or given in usual[:2]
    for wanted in filter(None, (given, *(usual if guess else ()))):
        if (at := find_column(names, wanted)) is not None:
            return names[at]
    typed = [name for name in names if isinstance(part.rows.features[name], kind)]
    if guess and len(typed) == 1:
        return typed[0]
    if role == "label" and not typed and (guess or len(names) == 1):
        return None
    raise UsageError(f"{part.name} has no {given or role!r} column, only {', '.join(names)}. Set --{role}_column_name.")


def _wrap(image: str, label: str | None, row: Row) -> Row:
    cell = row[image]
    if not isinstance(cell, dict):
        cell = {"bytes": cell}
    record = {"bytes": cell.get("bytes"), "path": cell.get("path")}
    if record["bytes"] is None and "://" in (record["path"] or ""):
        record["bytes"] = fetch(cell["path"])
    return {"image": record} | ({"label": row[label]} if label else {})


def _columns(part: RawSplit, args: ImageDataArguments) -> tuple[str, str | None]:
    image = _column(part, "image", args.image_column_name, Image) or ""
    label = _column(part, "label", args.label_column_name, ClassLabel)
    kind = part.rows.features[image]
    is_record = isinstance(kind, Image) or (isinstance(kind, dict) and "bytes" in kind)
    if not is_record and "binary" not in getattr(kind, "dtype", ""):
        raise UsageError(f"{part.name}: the column {image!r} does not hold encoded images. Set --image_column_name.")
    if label and not isinstance(part.rows.features[label], ClassLabel | Value):
        raise UsageError(f"{part.name}: the column {label!r} does not hold one class a row. Set --label_column_name.")
    return image, label


def _standard(part: RawSplit, args: ImageDataArguments, cache: Cache) -> RawSplit:
    """Only `image` and `label`, the labels still as the data has them."""
    image, label = _columns(part, args)
    features = Features({"image": _RECORD} | ({"label": part.rows.features[label]} if label else {}))
    key, wrap = [part.key, image, label], partial(_wrap, image, label)
    rows = part.rows.select_columns([image, label] if label else [image])
    if isinstance(rows, IterableDataset):
        others = [name for name in rows.column_names if name not in features]
        rows = rows.map(wrap, remove_columns=others, features=features)
    elif part.rows.features[image] == _RECORD:
        renamed = {old: new for old, new in ((image, "image"), (label, "label")) if old and old != new}
        rows = rows.rename_columns(renamed) if renamed else rows
    else:
        rows = cache.rows(key, features, lambda _: map(wrap, iterate(part.rows)))[0]
    return RawSplit(part.name, key, rows)


def _class_names(part: RawSplit, args: ImageDataArguments, cache: Cache) -> list[str]:
    label = _columns(part, args)[1]
    if label is None:
        return []
    feature = part.rows.features[label]

    def scan() -> list[str]:
        if part.read_column:
            return names_from(set(part.read_column(label)), feature)
        rows = iterate(part.rows.select_columns(label))
        first = None if isinstance(part.rows, Dataset) else STREAM_POOL
        return names_from({row[label] for row in islice(rows, first)}, feature)

    return names_from((), feature) or cache.value([part.key, label, "classes"], scan)


def _no_labels(part: RawSplit, split: str) -> UsageError:
    return UsageError(
        f"{part.name} has no labels, which the {split} split needs. "
        "Put the images in one folder for each class, add a metadata.csv with file_name and label, "
        "or set --label_column_name."
    )


def _relabel(labels: LabelMap, row: Row) -> Row:
    if (label := labels(row["label"])) is None:
        raise UsageError(f"{labels.where}: {row['image']['path'] or 'an image'} has no label. Label or remove it.")
    return {"label": label}


def _numbered(part: RawSplit, split: str, names: list[str], owner: str, cache: Cache) -> RawSplit:
    """Replace the data's labels by positions in `names`, or drop them if the split is unlabelled."""
    feature = part.rows.features.get("label")
    stream = isinstance(part.rows, IterableDataset)
    if feature is None:
        cells = [None]
    else:
        cells = [row["label"] for row in (head(part, 1) if stream else iterate(part.rows.select_columns("label")))]
    if not cells:
        return part
    if all(class_name(cell, feature) is None for cell in cells):
        if split != "test":
            raise _no_labels(part, split)
        return RawSplit(part.name, part.key, part.rows.select_columns("image"))
    labels = LabelMap(names, owner, feature, part.name)
    if stream:
        features = Features({"image": _RECORD, "label": Value("int64")})
        return RawSplit(part.name, [part.key, names], part.rows.map(partial(_relabel, labels), features=features))
    ids = [labels(cell) for cell in cells]
    if None in ids:
        _relabel(labels, part.rows[ids.index(None)])
    if ids == cells and "int" in feature.dtype and names_from((), feature) in ([], names):
        return part
    return RawSplit(part.name, [part.key, names], _with_labels(part, ids))


def _with_labels(part: RawSplit, ids: list[Any]) -> Dataset:
    # add_column would copy every image of a subset, so the column is set on the table under the subset's indices.
    rows = part.rows.remove_columns("label")
    if rows._indices is None:
        return rows.add_column("label", ids)
    indices = rows._indices.column(0).to_numpy()
    column = np.full(len(rows.data), -1)
    column[indices] = ids
    return Dataset(rows.data, fingerprint=rows._fingerprint).add_column("label", column).select(indices)


def load_images(args: ImageDataArguments, splits: Iterable[str], label_names: Sequence[str] | None = None) -> ImageData:
    """The requested splits. Labels are positions in `label_names`: those given, or else the training split's."""
    cache = Cache.at(args.cache_dir)
    folders = ImageFolders(args, cache)
    sources = Sources(args, splits, folders.from_file, folders.from_folder)
    opened = functools.cache(sources.open)
    parts: dict[str, RawSplit] = {}

    if label_names is not None:
        names, owner = [str(name) for name in label_names], MODEL
    else:
        first = next((split for split in ("train", *sources.wanted) if split in sources), None)
        names, owner = _class_names(opened(first), args, cache) if first else [], f"the {first} split"
    if sources.holds_out and {"train", "validation"} & set(sources.wanted):
        parts["train"], parts["validation"] = hold_out(
            _standard(opened("train"), args, cache), args.train_val_split, cache
        )

    counts = {"skipped_corrupt_images": 0}
    ready, depths = {}, {}
    for split in sources.wanted:
        part = spread_rows(parts.get(split) or _standard(opened(split), args, cache), args.limit(split), cache)
        if split != "train":
            part = on_disk(part, cache)
        depths[split] = bits_needed(part, cache)
        part = without_corrupt(part, args.skip_corrupt_images, cache, counts)
        if split == "test" and opened(split).is_labelled_by_folders:
            part = _unless_only_a_container(part, names)
        ready[split] = deliver(_numbered(part, split, names, owner, cache), split, args.streaming, cache)
    bits = _pixel_bits(args.pixel_bits, depths)
    lines = [
        *summary.split_lines(ready, sources.origins, "images"),
        summary.line("classes", summary.listed_classes(names)),
    ]
    for rows in islice(ready.values(), 1):
        example = next(iterate(rows))
        label = f" is {names[example['label']]}" if "label" in example else ""
        lines.append(summary.line("example", f"{example['image']['path'] or 'the first image'}{label}"))
    if any(depths.values()):
        lines.append(summary.line("pixels", f"{bits}-bit: 0 to {2 ** (bits or 0) - 1} is black to white"))
    return ImageData(ready, names, counts, bits, lines)


def _unless_only_a_container(part: RawSplit, names: list[str]) -> RawSplit:
    """Treat a split as unlabelled if its only folder is not a class, as in test/images."""
    folders = set(part.rows["label"])
    if len(folders) > 1 or None in folders or any(is_among(folder, names) for folder in folders):
        return part
    logger.warning(
        f"{part.name}: its one folder, {folders.pop()}, is not one of the classes, so the images are unlabelled."
    )
    return RawSplit(part.name, part.key, part.rows.select_columns("image"))


def _pixel_bits(given: int | None, depths: dict[str, int]) -> int | None:
    """Return one pixel scale for all splits. Scoring an additional split must not change it."""
    bits = given or depths.get("train") or max(depths.values(), default=0) or None
    for split, depth in depths.items():
        if depth > (bits or 0):
            logger.warning(
                f"The {split} split has {depth}-bit values, which are cut off at {bits} bits. Set --pixel_bits."
            )
    return bits
