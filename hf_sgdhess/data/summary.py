"""What was understood of the data, in a few lines, so that a wrong reading shows before training."""

import textwrap
from collections.abc import Mapping, Sequence

from datasets import Dataset, IterableDataset


def split_lines(splits: Mapping[str, Dataset | IterableDataset], origins: Mapping[str, str], unit: str) -> list[str]:
    sizes = {
        split: f"{len(rows):,} {unit}" if isinstance(rows, Dataset) else "a stream" for split, rows in splits.items()
    }
    return [
        line(split, f"{size}, {origins.get(split, 'held out of the training data')}") for split, size in sizes.items()
    ]


def line(subject: str, text: str) -> str:
    return f"{subject:<12}{text}"


def listed(names: Sequence[str], most: int = 10) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def listed_classes(names: Sequence[str]) -> str:
    """List class names readably, even if they contain commas, as ImageNet's do."""
    return listed([repr(name) if "," in name else name for name in names])


def quoted(text: str) -> str:
    return repr(textwrap.shorten(text, 100, placeholder="...") if " " in text else text[:100])
