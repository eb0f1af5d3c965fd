"""Image data from any source, as undecoded `image` records and integer `label`s."""

import functools
import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from datasets import ClassLabel, Dataset, Features, Image, Value
from datasets.utils.file_utils import xopen

from hf_sgdhess.data.account import Account
from hf_sgdhess.data.arguments import ImageDataArguments
from hf_sgdhess.data.image.corrupt import examined, without_corrupt
from hf_sgdhess.data.image.folders import RECORD, ImageFolders
from hf_sgdhess.data.image.label_files import LABEL_COLUMNS
from hf_sgdhess.data.image.labels import MODEL, LabelMap, class_name, is_among, listed_classes, names_from
from hf_sgdhess.data.languages import folded
from hf_sgdhess.data.sources import LoadedData, Sources
from hf_sgdhess.data.storage import Cache, Row, Split
from hf_sgdhess.data.subsets import STREAM_POOL, iterate, on_disk
from hf_sgdhess.errors import UsageError, listed

logger = logging.getLogger(__name__)

_USUAL_NAMES = {"image": ("image", "img"), "label": LABEL_COLUMNS}


@dataclass
class ImageData(LoadedData):
    label_names: list[str] = field(default_factory=list)
    pixel_bits: int | None = None  # None if no image has more than 8


def load_images(args: ImageDataArguments, splits: Iterable[str], label_names: Sequence[str] | None = None) -> ImageData:
    """The requested splits. Labels are positions in `label_names`: those given, or else the training split's."""
    account = Account(args.ignore_files)
    folders = ImageFolders(args, Cache(args.cache_dir), account)
    sources = Sources(args, splits, account, folders.from_file, folders.from_folder)
    opened, parts, depths = functools.cache(sources.open), dict[str, Split](), {}
    if label_names is not None:
        names, owner = [str(name) for name in label_names], MODEL
    else:
        first = next(split for split in ("train", *sources.wanted) if split in sources)
        names, owner = _class_names(opened(first), args), f"the {first} split"
    data = ImageData(account, counts={"skipped_corrupt_images": 0}, label_names=names)
    if sources.holds_out and {"train", "validation"} & set(sources.wanted):
        parts = sources.hold_out(data, _standard(opened("train"), "train", args, account))

    for split in sources.wanted:
        part = parts.get(split) or _standard(opened(split), split, args, account)
        part = sources.limited(split, part, spread_out=True)
        part = part if split == "train" else on_disk(part)
        depths[split] = examined(part)["bits"]
        part = _numbered(without_corrupt(part, args.skip_corrupt_images, data), split, data, owner, args)
        sources.deliver(data, split, part, "images")
    account.understood["classes"] = listed_classes(names)
    for example in (next(iterate(rows)) for rows in islice(data.splits.values(), 1)):
        label = f" is {names[example['label']]}" if "label" in example else ""
        account.understood["example"] = f"{example['image']['path'] or 'the first image'}{label}"
    # One scale for all splits. Scoring an additional split must not change it.
    bits = data.pixel_bits = args.pixel_bits or depths.get("train") or max(depths.values()) or None
    for split, depth in ((split, depth) for split, depth in depths.items() if bits and depth):
        account.understood["pixels"] = f"{bits}-bit: 0 to {2 ** (bits or 0) - 1} is black to white"
        if depth > (bits or 0):
            logger.warning(f"The {split} split has {depth}-bit values, which are cut off at {bits}. Set --pixel_bits.")
    sources.close()
    return data


def _column(part: Split, role: str, given: str | None, kind: type) -> str | None:
    names, usual = list(part.rows.features), _USUAL_NAMES[role]
    # A common name from a recipe, such as img, is only a hint. Any other name must exist in the data.
    guess = given is None or given in usual[:2]
    for wanted in filter(None, (given, *(usual if guess else ()))):
        if found := [name for name in names if folded(name) == folded(wanted)]:
            return found[0]
    typed = [name for name in names if isinstance(part.rows.features[name], kind)]
    if guess and len(typed) == 1:
        return typed[0]
    if role == "label" and not typed and (guess or len(names) == 1):
        return None
    raise UsageError(f"{part.name} has no {given or role!r} column, only {', '.join(names)}. Set --{role}_column_name.")


def _columns(part: Split, args: ImageDataArguments) -> tuple[str, str | None]:
    image = _column(part, "image", args.image_column_name, Image) or ""
    label = _column(part, "label", args.label_column_name, ClassLabel)
    kind = part.rows.features[image]
    is_record = isinstance(kind, Image) or (isinstance(kind, dict) and "bytes" in kind)
    if not is_record and "binary" not in getattr(kind, "dtype", ""):
        raise UsageError(f"{part.name}: the column {image!r} does not hold encoded images. Set --image_column_name.")
    if label and not isinstance(part.rows.features[label], ClassLabel | Value):
        raise UsageError(f"{part.name}: the column {label!r} does not hold one class a row. Set --label_column_name.")
    return image, label


def _standard(part: Split, split: str, args: ImageDataArguments, account: Account) -> Split:
    """Only `image` and `label`, the labels still as the data has them."""
    image, label = why = _columns(part, args)
    unused = [name for name in part.rows.features if name not in why]
    account.leave_out(len(unused), f"{split} column", f"beside {' and '.join(filter(None, why))}", unused)
    features = Features({"image": RECORD} | ({"label": part.rows.features[label]} if label else {}))
    rows, wrap = part.rows.select_columns([image, label] if label else [image]), partial(_wrap, image, label)
    if part.is_stream:
        others = [name for name in rows.column_names if name not in features]
        return part.with_rows(why, rows.map(wrap, remove_columns=others, features=features))
    if rows.features[image] not in (RECORD, Image(decode=False)):
        return part.stored(why, features, lambda: map(wrap, iterate(rows)))
    renamed = {old: new for old, new in ((image, "image"), (label, "label")) if old and old != new}
    return part.with_rows(why, rows.rename_columns(renamed) if renamed else rows)


def _wrap(image: str, label: str | None, row: Row) -> Row:
    cell = row[image] if isinstance(row[image], dict) else {"bytes": row[image]}
    record = {"bytes": cell.get("bytes"), "path": cell.get("path")}
    if record["bytes"] is None and "://" in (record["path"] or ""):  # a streamed row may hold only an address
        with xopen(record["path"], "rb") as file:
            record["bytes"] = file.read()
    return {"image": record} | ({"label": row[label]} if label else {})


def _class_names(part: Split, args: ImageDataArguments) -> list[str]:
    if (label := _columns(part, args)[1]) is None:
        return []

    def cells() -> list[Any]:
        rows = iterate((part.stream.read_column or part.rows.select_columns)(label))
        first = STREAM_POOL if part.is_stream and not part.stream.read_column else None
        return [cell for cell, _ in Counter(row[label] for row in islice(rows, first)).most_common()]

    feature = part.rows.features[label]
    merges = args.merge_label_spellings
    if merges is None and part.is_labelled_by_folders:
        merges = False
    return names_from((), feature) or names_from(part.value(["classes", label], cells), feature, merges, part.name)


def _numbered(part: Split, split: str, data: ImageData, owner: str, args: ImageDataArguments) -> Split:
    """Replace the data's labels by positions among its classes, or drop them if the split is unlabelled."""
    names = data.label_names
    feature, cells = part.rows.features.get("label"), list[Any]([None])
    if feature is not None:
        cells = [row["label"] for row in islice(iterate(part.rows.select_columns("label")), part.is_stream or None)]
    is_one_folder = split == "test" and part.is_labelled_by_folders and len(set(cells) - {None}) == 1
    if is_one_folder and not is_among(cells[0], names):
        logger.warning(f"{part.name}: its one folder, {cells[0]}, is not a class, so the images are unlabelled.")
        cells = [None]
    if cells and all(class_name(cell, feature) is None for cell in cells):
        if split != "test":
            raise UsageError(
                f"{part.name} has no labels, which the {split} split needs. Put the images in one folder for each "
                "class, add a metadata.csv with file_name and label, or set --label_column_name."
            )
        return part.with_rows("unlabelled", part.rows.select_columns("image"))
    labels = LabelMap(names, owner, feature, part.name, bool(args.merge_label_spellings))
    if part.is_stream:
        features = Features({"image": RECORD, "label": Value("int64")})
        return part.with_rows(names, part.rows.map(partial(_relabel, labels), features=features))
    if None in (ids := list(map(labels, cells))):
        _relabel(labels, part.rows[ids.index(None)])
    if labels.renamed:
        renamed = [f"{old} is {new!r}" for old, new in labels.renamed.items()]
        data.account.remark(split, f"labels: {listed(renamed, 3)}")
    return part.with_rows(names, _with_labels(part.rows.remove_columns("label"), ids)) if ids else part


def _relabel(labels: LabelMap, row: Row) -> Row:
    if (label := labels(row["label"])) is None:
        raise UsageError(f"{labels.where}: {row['image']['path'] or 'an image'} has no label. Label or remove it.")
    return {"label": label}


def _with_labels(rows: Dataset, ids: list[Any]) -> Dataset:
    # add_column would copy every image of a subset, so the column is set on the table under the subset's indices.
    if rows._indices is None:
        return rows.add_column("label", ids)
    indices = rows._indices.column(0).to_numpy()
    column = np.full(len(rows.data), -1)
    column[indices] = ids
    return Dataset(rows.data, fingerprint=rows._fingerprint).add_column("label", column).select(indices)
