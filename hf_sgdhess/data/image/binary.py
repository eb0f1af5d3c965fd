"""The binary downloads of CIFAR and of MNIST and data sets in its format."""

import io
import math
import re
import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from hf_sgdhess.data.files import open_bytes, plain_name, read_lines
from hf_sgdhess.data.layout import entries, split_mentioned
from hf_sgdhess.errors import UsageError, explained

_CIFAR = re.compile(r"(data_batch_\d+|test_batch|train|test)\.bin")
_IDX_IMAGES = re.compile(r".*images[.-]idx3-ubyte")
_CIFAR_NAMES = {"batches.meta.txt": 1, "fine_label_names.txt": 2}  # and the label bytes of a record
_PICKLES = ("data_batch_1", "meta")
_CIFAR_SHAPE = (3, 32, 32)
_MAX_IDX_PIXELS = 1 << 20


def files_by_split(folder: Path) -> dict[str, list[Path]]:
    is_cifar = any((folder / name).is_file() for name in _CIFAR_NAMES)
    found: dict[str, list[Path]] = {}
    for path in entries(folder):
        name = plain_name(path)
        if (_IDX_IMAGES.fullmatch(name) or (is_cifar and _CIFAR.fullmatch(name))) and path.is_file():
            if name != path.name.lower() and (folder / name).is_file():  # already unpacked beside it
                continue
            found.setdefault("test" if name.startswith("t10k") else split_mentioned(name) or "train", []).append(path)
    if not found and any((folder / name).is_file() for name in _PICKLES):
        raise UsageError(f"{folder} holds pickles, which can run code when read. Download CIFAR's binary version.")
    return found


def class_names(path: Path) -> list[str]:
    """Those beside one of CIFAR's files. The IDX format has none."""
    lists = [] if _IDX_IMAGES.fullmatch(plain_name(path)) else companions(path)
    return [line.strip() for names in lists for line in read_lines(names) if line.strip()]


def companions(path: Path) -> list[Path]:
    """The other files that its rows depend on."""
    if _IDX_IMAGES.fullmatch(plain_name(path)):
        wanted = re.sub("images(.)idx3", r"labels\1idx1", plain_name(path))
        return [other for other in entries(path.parent) if plain_name(other) == wanted and other.is_file()][:1]
    return [path.with_name(name) for name in _CIFAR_NAMES if path.with_name(name).is_file()][:1]


def read(path: Path) -> Iterator[tuple[bytes, int]]:
    """Each image as a PNG, and its class."""
    if not (others := companions(path)):
        raise UsageError(f"{path} has no file of labels beside it. Download that too.")
    pairs = _idx(path, others[0]) if _IDX_IMAGES.fullmatch(plain_name(path)) else _cifar(path, others[0])
    for pixels, label in pairs:
        Image.fromarray(pixels).save(encoded := io.BytesIO(), "PNG", compress_level=0)
        yield encoded.getvalue(), label


def _cifar(path: Path, names: Path) -> Iterator[tuple[np.ndarray, int]]:
    start, count = _CIFAR_NAMES[names.name], len(class_names(path))
    for record in _records(path, 0, start + math.prod(_CIFAR_SHAPE)):
        if record[start - 1] >= count:
            raise UsageError(f"{path} has more classes than {names} names. Download both again.")
        yield record[start:].reshape(_CIFAR_SHAPE).transpose(1, 2, 0), int(record[start - 1])


def _idx(path: Path, labels: Path) -> Iterator[tuple[np.ndarray, int]]:
    with open_bytes(path) as file:
        magic, count, height, width = struct.unpack(">4I", file.read(16).ljust(16))
    classes = [int(record[0]) for record in _records(labels, 8, 1)]
    if magic != 0x803 or not 0 < height * width <= _MAX_IDX_PIXELS or count != len(classes):
        raise UsageError(f"{path} and {labels} are not the images and labels of one IDX set. Download them again.")
    images = (record.reshape(height, width) for record in _records(path, 16, height * width))
    with explained(f"{path} is cut off", "Download it again.", ValueError):
        yield from zip(images, classes, strict=True)


def _records(path: Path, header: int, size: int) -> Iterator[np.ndarray]:
    with open_bytes(path) as file:
        file.read(header)
        while record := file.read(size):
            if len(record) < size:
                raise UsageError(f"{path} is cut off inside an image. Download it again.")
            yield np.frombuffer(record, np.uint8)
