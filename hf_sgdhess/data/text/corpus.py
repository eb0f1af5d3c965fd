"""Local translation data: finds each split's files and the reader for them."""

import logging
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path

from datasets import Features, Value

from hf_sgdhess.data.arguments import TranslationDataArguments
from hf_sgdhess.data.cache import Cache, file_key
from hf_sgdhess.data.layout import data_folder, entries, files_by_split, require_shards
from hf_sgdhess.data.lines import plain_name
from hf_sgdhess.data.parquet import is_parquet, open_parquet
from hf_sgdhess.data.part import Opener, Part
from hf_sgdhess.data.subsets import iterate
from hf_sgdhess.data.text import iwslt
from hf_sgdhess.data.text.columns import Languages, base_languages
from hf_sgdhess.data.text.parallel import Pair, read_parallel
from hf_sgdhess.data.text.records import read_json
from hf_sgdhess.data.text.tables import read_table
from hf_sgdhess.errors import UsageError

logger = logging.getLogger(__name__)

PAIR = Features({"source": Value("string"), "target": Value("string")})

_JSON = (".jsonl", ".json", ".ndjson")
_TABLES = (".tsv", ".csv", ".tab")
_RELEASE_SET = re.compile(r"iwslt.*\.(dev|tst)(\d+)\.")


@dataclass(frozen=True)
class _Unit:
    """What one reader takes: a file with both languages, or a file for each."""

    source: Path
    target: Path | None = None
    one_language: bool = False


class Corpus:
    def __init__(self, args: TranslationDataArguments, languages: Languages, cache: Cache) -> None:
        self.args, self.languages, self.cache = args, languages, cache
        codes = [[code.lower() for code in pair] for pair in (languages, base_languages(languages))]
        self.pair_tags = [f"{first}-{second}" for pair in codes for first, second in (pair, pair[::-1])]
        self._suffixes = [
            "|".join(map(re.escape, (codes[0][side], codes[1][side], *generic)))
            for side, generic in enumerate((("source", "src"), ("target", "tgt", "trg")))
        ]

    def _side(self, path: Path) -> tuple[str, int] | None:
        """For train.de, train_de.txt or train.de.xml: the name without the language, and 0 (source) or 1 (target)."""
        name = plain_name(path)
        if name.removesuffix(".txt").endswith(tuple(self.pair_tags)):
            return None
        for side, suffix in enumerate(self._suffixes):
            if match := re.fullmatch(rf"(.*[._-]|)(?:{suffix})(\.txt|\.xml|\.sgm|)", name):
                return match[1] + match[2], side
        return None

    def _is_data(self, path: Path) -> bool:
        name = plain_name(path)
        tags = re.findall(r"(?<=[._])[a-z]{2}-[a-z]{2}(?=[._])", name)
        if tags and not set(tags) & set(self.pair_tags):  # another language pair's files
            return False
        return is_parquet(path) or name.endswith(_JSON + _TABLES) or self._side(path) is not None

    def _files(self, folder: Path) -> dict[str, list[Path]]:
        return self._release(folder) or files_by_split(folder, self._is_data)

    def _release(self, folder: Path) -> dict[str, list[Path]]:
        """The splits of an IWSLT release, whose monolingual train.* files are not part of them."""
        files = [path for path in entries(folder) if self._is_data(path) and self._side(path)]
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

    def from_folder(self, folder: Path) -> dict[str, Opener]:
        configs = [self.args.dataset_config_name, *self.pair_tags]
        inner = data_folder(folder, configs, lambda at: bool(self._files(at)))
        if not (found := self._files(inner)):
            source, target = self.languages
            seen = ", ".join(path.name for path in entries(inner)[:8]) or "nothing"
            raise UsageError(
                f"{inner} has no {source}-{target} data, such as train.{source} and train.{target}, train.tsv, "
                f"train.jsonl or train.parquet (found: {seen}). Check --source_lang and --target_lang, or unpack it."
            )
        is_release = bool(self._release(inner))
        return {split: partial(self._open, split, paths, is_release) for split, paths in found.items()}

    def from_file(self, split: str, path: Path) -> Part:
        """`path` is a file, either file of a pair, or their common start: train for train.de and train.en."""
        if path.is_dir():
            raise UsageError(f"--{split}_file {path} is a folder. Name a file in it, or pass it as --dataset_name.")
        if path.exists() and not path.is_file():
            raise UsageError(f"--{split}_file {path} is a pipe or a device. Save its text to a file first.")
        side = self._side(path)
        if path.exists() and side is None:
            return self._open(split, [path])
        paths = []
        for other in entries(path.parent) if path.parent.is_dir() else []:
            if (found := self._side(other)) and other.is_file():
                if path.exists() and side:
                    belongs = other == path or found == (side[0], 1 - side[1])
                else:
                    belongs = (
                        re.fullmatch(rf"{re.escape(path.name.lower())}[._-]?(\.txt|\.xml|\.sgm)?", found[0]) is not None
                    )
                paths += [other] if belongs else []
        if not paths and not path.exists():
            raise UsageError(f"--{split}_file {path} does not exist. Check the path.")
        # Where a compressed copy lies beside the plain one, the partner is the one stored like the named file.
        alike = [
            other
            for other in paths
            if (plain_name(other) == other.name.lower()) == (plain_name(path) == path.name.lower())
        ]
        return self._open(split, alike if len(alike) == 2 else paths or [path])

    def _units(self, split: str, paths: list[Path]) -> list[_Unit]:
        units = []
        pairs: dict[tuple[str, int], Path] = {}
        for path in paths:
            if side := self._side(path):
                if side in pairs:
                    raise UsageError(f"Both {pairs[side]} and {path} look like the same {split} file. Move one away.")
                pairs[side] = path
            else:
                units.append(_Unit(path))
        for stem in dict.fromkeys(stem for stem, _ in pairs):
            source, target = pairs.get((stem, 0)), pairs.get((stem, 1))
            if source is None or (target is None and split != "test"):
                missing = self.languages[source is not None]
                raise UsageError(
                    f"{source or target} has no partner: the same name with {missing} as its language. "
                    "Put that file beside it, or check --source_lang and --target_lang."
                )
            units.append(_Unit(source, target, one_language=True))
        return units

    def _read(self, split: str, unit: _Unit) -> Iterator[Pair]:
        source, target, encoding = unit.source, unit.target, self.args.encoding
        name, benchmark = plain_name(source), self.args.prepare_iwslt14
        if unit.one_language and iwslt.is_xml(source):
            if benchmark:
                return iwslt.benchmark_test(source, target, self.languages, encoding)
            return iwslt.read_xml(source, target, encoding)
        if target and iwslt.is_tagged(source):
            if benchmark:
                return iwslt.benchmark_train(source, target, self.languages, encoding)
            return iwslt.read_tagged(source, target, encoding)
        if unit.one_language:
            return read_parallel(source, target, encoding)
        if name.endswith(_JSON):
            return read_json(source, self.languages, split != "test", encoding)
        if name.endswith(_TABLES) or (split != "test" and name.endswith(".txt")):
            return read_table(source, self.languages, split != "test", encoding)
        if name.endswith(".txt"):
            return self._plain_test(source)
        raise UsageError(
            f"{source}: its name gives no format. Use .tsv, .csv, .jsonl or .parquet, or two files that end in "
            f".{self.languages[0]} and .{self.languages[1]} (--source_lang and --target_lang)."
        )

    def _plain_test(self, path: Path) -> Iterator[Pair]:
        """A .txt test file is a table if every line has a tab, as in spreadsheets' export; else it is sentences."""
        lines = partial(read_parallel, path, None, self.args.encoding)
        if all("\t" in line for line, _ in lines() if line):
            return read_table(path, self.languages, False, self.args.encoding)
        return lines()

    def _store(self, name: str, key: object, pairs: Iterable[Pair]) -> Part:
        rows = ({"source": source, "target": target or ""} for source, target in pairs)
        return Part(name, key, self.cache.rows(key, PAIR, lambda _: rows)[0], is_pairs=True)

    def _open(self, split: str, paths: list[Path], is_release: bool = False) -> Part:
        if all(map(is_parquet, paths)):
            require_shards(split, paths)
            return open_parquet(paths, self.cache, self.args.streaming)
        units = self._units(split, paths)
        if is_release and split == "test" and any(unit.target for unit in units):
            for unit in units:
                if unit.target is None:
                    logger.warning(
                        f"{unit.source} has no references and is not used. To translate it, use --test_file."
                    )
            units = [unit for unit in units if unit.target]
        if not is_release:
            require_shards(split, [unit.source for unit in units])
        if len({unit.one_language and unit.target is None for unit in units}) > 1:
            alone = next(unit.source for unit in units if unit.target is None)
            raise UsageError(f"{alone} has no references, unlike the other {split} files. Add them, or move it away.")
        options = [self.languages, self.args.encoding, self.args.prepare_iwslt14, split == "test"]
        key = [[(path.name, file_key(path)) for path in paths], is_release, options]
        name = str(units[0].source) + (f" and {len(units) - 1} more" if len(units) > 1 else "")
        part = self._store(name, key, chain.from_iterable(self._read(split, unit) for unit in units))
        if not (is_release and self.args.prepare_iwslt14 and split != "test"):
            return part
        pairs = (
            (row["source"], row["target"])
            for index, row in enumerate(iterate(part.rows))
            if iwslt.is_benchmark_validation(index) == (split == "validation")
        )
        return self._store(name, [key, split], pairs)
