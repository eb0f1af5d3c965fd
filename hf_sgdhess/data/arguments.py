"""The flags that say where the data is. Names follow transformers' example scripts."""

import io
import re
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

from hf_sgdhess.errors import UsageError, explained
from hf_sgdhess.utils.options import option

SPLITS = ("train", "validation", "test")
LIMIT_FLAGS = {"train": "max_train_samples", "validation": "max_eval_samples", "test": "max_predict_samples"}
# A recipe's values for these describe its own data set, and not one that takes its place.
DATA_SET_FLAGS = ("dataset_config_name", "expected_rows")


@dataclass
class DataArguments:
    dataset_name: str | None = option(None, "A hub data set id, or a local folder or archive.")
    dataset_config_name: str | None = option(None, "The data set's configuration, such as de-en.")
    dataset_revision: str | None = option(None, "A branch, tag or commit of the hub data set.")
    train_file: str | None = option(None, "Training data. With any *_file flag, a hub dataset_name is not used.")
    validation_file: str | None = option(None, "Validation data.")
    test_file: str | None = option(None, "Test data.")
    streaming: bool = option(False, "Read hub or parquet training data as it is needed, without a copy on disk.")
    cache_dir: str | None = option(None, "Where downloads and prepared data go. Default: the cache of datasets.")
    max_train_samples: int | None = option(None, "Use at most this many training examples.")
    max_eval_samples: int | None = option(None, "Use at most this many validation examples.")
    max_predict_samples: int | None = option(None, "Use at most this many test examples.")
    train_val_split: float = option(0.05, "Without a validation split: the share or number held out of train, or 0.")
    expected_rows: dict[str, int] | str | None = option(None, "Warn unless the sizes are these: train=900,test=100")
    encoding: str | None = option(None, "The code page of text files that are not Unicode, such as cp1252.")
    ignore_files: list[str] | None = option(None, "Files in the data's folder not to read: old.csv 'meta/*.txt'")

    def __post_init__(self) -> None:
        for flag in LIMIT_FLAGS.values():
            limit = getattr(self, flag)
            if limit is not None and (type(limit) is not int or limit < 1):
                raise UsageError(f"--{flag} must be a whole number of at least 1, not {limit!r}.")
        held = self.train_val_split
        if type(held) not in (int, float) or not (0 <= held < 1 or (held >= 1 and held % 1 == 0)):
            raise UsageError(f"--train_val_split must be a share below 1 or a whole number of examples, not {held!r}.")
        if self.encoding is not None:
            with explained(f"--encoding {self.encoding} is unknown", "Examples: cp1252, shift_jis."):
                io.TextIOWrapper(io.BytesIO(), self.encoding)
        if not all(PurePath(pattern).parts for pattern in self.ignore_files or ()):
            raise UsageError("--ignore_files takes names or patterns of files, such as old.csv or 'meta/*.txt'.")
        self.expected_rows = self.expected_sizes() or None

    def expected_sizes(self) -> dict[str, int]:
        """`expected_rows` as a mapping, whether it came as one, as JSON or as `split=count,...`."""
        given: Any = self.expected_rows or {}
        try:
            if isinstance(given, str):
                given = dict(re.split("[=:]", item) for item in re.sub(r"""[{}"'\s]""", "", given).split(",") if item)
            if given.keys() <= set(SPLITS):
                return {split: int(str(count)) for split, count in given.items()}
        except (ValueError, AttributeError):
            pass
        raise UsageError(f"--expected_rows takes counts, as in train=900,validation=50,test=50, not {given!r}.")

    def limit(self, split: str) -> int | None:
        return getattr(self, LIMIT_FLAGS[split])

    def files(self) -> dict[str, str]:
        """The splits that a `*_file` flag names."""
        return {split: str(path) for split in SPLITS if (path := getattr(self, f"{split}_file"))}


@dataclass
class TranslationDataArguments(DataArguments):
    source_lang: str | None = option(None, "The language to translate from: a column name or file suffix, such as de.")
    target_lang: str | None = option(None, "The language to translate into.")
    max_length_ratio: float | None = option(None, "Drop training pairs whose word counts differ by a larger factor.")
    prepare_iwslt14: bool = option(False, "Tokenize, filter and split an IWSLT release as the IWSLT'14 benchmark.")

    def __post_init__(self) -> None:
        super().__post_init__()
        ratio = self.max_length_ratio
        if ratio is not None and (type(ratio) not in (int, float) or not ratio >= 1):
            raise UsageError(f"--max_length_ratio must be a number of at least 1, not {ratio!r}.")

    def languages(self) -> tuple[str, str]:
        if not self.source_lang or not self.target_lang:
            raise UsageError("Name both languages, as in --source_lang de --target_lang en.")
        source, target = str(self.source_lang).strip(), str(self.target_lang).strip()
        if source.casefold() == target.casefold():
            raise UsageError(f"--source_lang and --target_lang are both {source!r}. They must name different columns.")
        return source, target


@dataclass
class ImageDataArguments(DataArguments):
    image_column_name: str | None = option(None, "The column that holds the images. Default: found by type or name.")
    label_column_name: str | None = option(None, "The column that holds the classes. Default: found by type or name.")
    skip_corrupt_images: bool = option(False, "Leave out and count images that cannot be decoded, and do not stop.")
    skip_missing_images: bool = option(False, "Leave out and count the rows of a label file whose images are absent.")
    merge_label_spellings: bool | None = option(
        None, "Whether labels such as Cat and cat, or 1 and 1.0, are one class. By default two folders are two classes."
    )
    pixel_bits: int | None = option(None, "How many of a 16-bit image's bits are used. Default: what training needs.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.pixel_bits not in (None, *range(8, 17)):
            raise UsageError(f"--pixel_bits must be a whole number from 8 to 16, not {self.pixel_bits!r}.")
