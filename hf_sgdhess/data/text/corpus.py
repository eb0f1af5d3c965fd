"""Local translation data: finds each split's files, and stores their pairs."""

import logging
import re
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path

from datasets import Features, List, Value

from hf_sgdhess.data.arguments import TranslationDataArguments
from hf_sgdhess.data.cache import Cache, Row, file_key
from hf_sgdhess.data.languages import Languages, spellings
from hf_sgdhess.data.layout import NoData, data_folder, entries, files_by_split, require_shards
from hf_sgdhess.data.lines import plain_name
from hf_sgdhess.data.parquet import is_parquet, open_parquet
from hf_sgdhess.data.raw_split import Opener, RawSplit
from hf_sgdhess.data.subsets import iterate
from hf_sgdhess.data.summary import listed
from hf_sgdhess.data.text import iwslt
from hf_sgdhess.data.text.formats import WORKBOOKS, FileGroup, Formats, workbook_refusal
from hf_sgdhess.data.text.names import names_another_pair, side_named
from hf_sgdhess.data.text.tables import is_tabbed
from hf_sgdhess.errors import UsageError

logger = logging.getLogger(__name__)

PAIR = Features({"source": Value("string"), "target": Value("string")})
_WITH_MORE_TARGETS = Features({**PAIR, "more_targets": List(Value("string"))})
_READERS_VERSION = 3  # raise it when a reader's output changes
_RELEASE_SET = re.compile(r"iwslt.*\.(dev|tst)(\d+)\.")


class Corpus:
    def __init__(self, args: TranslationDataArguments, languages: Languages, cache: Cache) -> None:
        self.args, self.languages, self.cache = args, languages, cache
        self._formats, self._side = Formats(args, languages), partial(side_named, languages=languages)
        pairs = [pair for pair in zip(*map(spellings, languages), strict=True) if pair[0] != pair[1]]
        self.pair_tags = list(dict.fromkeys("-".join(order) for pair in pairs for order in (pair, pair[::-1])))

    def from_folder(self, folder: Path) -> dict[str, Opener]:
        configs = [self.args.dataset_config_name, *self.pair_tags]
        inner = data_folder(folder, configs, lambda at: bool(self._files(at)))
        if not (found := self._files(inner)):
            for path in entries(inner):
                if path.suffix.lower() in WORKBOOKS:
                    raise workbook_refusal(path)
            source, target = self.languages
            seen = ", ".join(path.name for path in entries(inner)[:8]) or "nothing"
            raise NoData(
                f"{inner} has no {source}-{target} data, such as train.{source} and train.{target}, train.tsv, "
                f"train.jsonl or train.parquet (found: {seen}). Check --source_lang and --target_lang."
            )
        is_release = bool(self._release(inner))
        return {split: partial(self._open, split, paths, is_release) for split, paths in found.items()}

    def from_file(self, split: str, path: Path) -> RawSplit:
        """`path` is a file, either file of a pair, or their common start: train for train.de and train.en."""
        if path.is_dir():
            raise UsageError(f"--{split}_file {path} is a folder. Name a file in it, or pass it as --dataset_name.")
        if path.exists() and not path.is_file():
            raise UsageError(f"--{split}_file {path} is a pipe or a device. Save its text to a file first.")
        if path.exists() and self._side(path) is None:
            return self._open(split, [path])
        paths = [
            other for other in (entries(path.parent) if path.parent.is_dir() else []) if self._belongs(other, path)
        ]
        if not paths and not path.exists():
            raise UsageError(f"--{split}_file {path} does not exist. Check the path.")
        # Where a compressed copy lies beside the plain one, the partner is the one stored like the named file.
        alike = [other for other in paths if _is_compressed(other) == _is_compressed(path)]
        return self._open(split, alike if len(alike) > 1 else paths or [path])

    def _belongs(self, other: Path, named: Path) -> bool:
        if not other.is_file() or (found := self._side(other)) is None:
            return False
        if not named.exists() or (side := self._side(named)) is None:
            return bool(re.fullmatch(rf"{re.escape(named.name.lower())}[._-]?(\.txt|\.xml|\.sgm)?", found.stem))
        numbers = (found.number, side.number) if found.side == 0 else (side.number, found.number)
        is_partner = found.side != side.side and numbers[0] in ("", numbers[1])
        return other == named or (found.stem == side.stem and is_partner and found.is_reversed == side.is_reversed)

    def _files(self, folder: Path) -> dict[str, list[Path]]:
        return (
            self._release(folder)
            or files_by_split(folder, self._formats.is_data)
            or files_by_split(folder, self._is_tabbed)
        )

    def _is_tabbed(self, path: Path) -> bool:
        """Whether a .txt file is a table. It is asked only where the folder has no other data."""
        is_text = plain_name(path).endswith(".txt") and not names_another_pair(path, self.languages)
        return is_text and is_tabbed(path, self.args.encoding)

    def _release(self, folder: Path) -> dict[str, list[Path]]:
        """The splits of an IWSLT release, whose monolingual train.* files are not part of them."""
        files = [path for path in entries(folder) if self._side(path) and self._formats.is_data(path)]
        train = [path for path in files if iwslt.is_tagged(path)]
        sets = sorted(
            (match[1], match[2], path)
            for path in files
            if iwslt.is_xml(path) and (match := _RELEASE_SET.match(plain_name(path)))
        )
        if self.args.prepare_iwslt14:
            found = {"train": train, "validation": train, "test": [path for *_, path in sets]}
        else:
            dev, tst = ([path for kind, _, path in sets if kind == wanted] for wanted in ("dev", "tst"))
            found = {"train": train, "validation": dev, "test": tst}
        return {split: paths for split, paths in found.items() if paths}

    def _open(self, split: str, paths: list[Path], is_release: bool = False) -> RawSplit:
        if all(map(is_parquet, paths)):
            require_shards(split, paths)
            return open_parquet(paths, self.cache, self.args.streaming)
        units = self._joinable(split, self._formats.units(split, paths), is_release)
        options = [self.languages, self.args.encoding, self.args.prepare_iwslt14, split]
        key = [_READERS_VERSION, [(path.absolute(), file_key(path)) for path in paths], is_release, options]
        name = listed([str(units[0].source)] + [unit.source.name for unit in units[1:]], most=5)
        files = " + ".join([name, *(path.name for path in units[0].targets)]) if len(units) == 1 else name
        features = _WITH_MORE_TARGETS if split != "train" and len(units[0].targets) > 1 else PAIR
        rows = self.cache.rows(key, features, lambda _: chain.from_iterable(self._rows(split, unit) for unit in units))[
            0
        ]
        if is_release and self.args.prepare_iwslt14 and split != "test":
            key, chosen = [key, "benchmark"], _benchmark_rows(iterate(rows), split)
            rows = self.cache.rows(key, PAIR, lambda _: chosen)[0]
        return RawSplit(name, key, rows, is_pairs=True, files=files)

    def _joinable(self, split: str, units: list[FileGroup], is_release: bool) -> list[FileGroup]:
        if is_release and split == "test" and any(unit.targets for unit in units):
            for unit in units:
                if not unit.targets:
                    logger.warning(
                        f"{unit.source} has no references and is not used. To translate it, use --test_file."
                    )
            units = [unit for unit in units if unit.targets]
        if not is_release:
            require_shards(split, [unit.source for unit in units])
        if len({(unit.lacks_references, max(len(unit.targets), 1)) for unit in units}) > 1:
            fewest = min(units, key=lambda unit: (not unit.lacks_references, len(unit.targets)))
            how_many = "no" if fewest.lacks_references else "fewer"
            raise UsageError(
                f"{fewest.source} has {how_many} references, unlike the other {split} files. Add them, or move it away."
            )
        if split == "train" and len(units[0].targets) > 1:
            logger.warning(f"Training takes one translation of each sentence: that in {units[0].targets[0]}.")
        return units

    def _rows(self, split: str, unit: FileGroup) -> Iterator[Row]:
        readers = [self._formats.read(split, unit, target) for target in unit.targets or (None,)]
        for (source, target), *others in zip(*readers, strict=False):
            yield {"source": source, "target": target or "", "more_targets": [text for _, text in others]}


def _benchmark_rows(rows: Iterable[Row], split: str) -> Iterator[Row]:
    return (row for index, row in enumerate(rows) if iwslt.is_benchmark_validation(index) == (split == "validation"))


def _is_compressed(path: Path) -> bool:
    return plain_name(path) != path.name.lower()
