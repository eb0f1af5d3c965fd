"""Local translation data: finds each split's files, pairs them up, and stores their sentences."""

import re
from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from datasets import Features, List, Value

from hf_sgdhess.data.account import Account, Tally
from hf_sgdhess.data.arguments import TranslationDataArguments
from hf_sgdhess.data.files import plain_name, read_lines
from hf_sgdhess.data.languages import Languages, spellings
from hf_sgdhess.data.layout import NoData, data_folder, entries, files_by_split, require_shards
from hf_sgdhess.data.storage import Cache, Found, Row, Split, file_key, is_parquet, open_parquet
from hf_sgdhess.data.text import iwslt, markup
from hf_sgdhess.data.text.names import Side, names_another_pair, side_named
from hf_sgdhess.data.text.pairs import Pair, read_json, read_parallel, read_table
from hf_sgdhess.errors import UsageError, listed

PAIR = Features({"source": Value("string"), "target": Value("string")})
_WITH_MORE_TARGETS = Features({**PAIR, "more_targets": List(Value("string"))})
_JSON, _TABLES, _MARKUP = (".jsonl", ".json", ".ndjson"), (".tsv", ".csv", ".tab"), (".tmx", ".xlf", ".xliff")
_WORKBOOKS = (".xlsx", ".xls", ".ods")
_SAVE_THE_SHEET = "is a workbook. Save the sheet as CSV UTF-8, with the language codes as its header."


class _Group(NamedTuple):
    """What one reader takes: a file with both languages, or one for the source and one for each reference."""

    source: Path
    targets: tuple[Path, ...] | None = None

    @property
    def references(self) -> int:
        return 1 if self.targets is None else len(self.targets)


class Corpus:
    def __init__(self, args: TranslationDataArguments, languages: Languages, cache: Cache, account: Account) -> None:
        self.account = account
        self.args, self.languages, self.cache = args, languages, cache
        self._side = partial(side_named, languages=languages)
        pairs = [pair for pair in zip(*map(spellings, languages), strict=True) if pair[0] != pair[1]]
        self.pair_tags = list(dict.fromkeys("-".join(order) for pair in pairs for order in (pair, pair[::-1])))

    def from_folder(self, folder: Path) -> dict[str, Found]:
        configs = [self.args.dataset_config_name, *self.pair_tags]
        inner = data_folder(folder, configs, lambda at: bool(self._files(at)))
        if not (found := self._files(inner)):
            for path in entries(inner):
                if path.suffix.lower() in _WORKBOOKS:
                    raise UsageError(f"{path} {_SAVE_THE_SHEET}")
            source, target = self.languages
            seen = listed([path.name for path in entries(inner)]) or "nothing"
            raise NoData(
                f"{inner} has no {source}-{target} data, such as train.{source} and train.{target}, train.tsv, "
                f"train.jsonl or train.parquet (found: {seen}). Check --source_lang and --target_lang."
            )
        is_release = bool(self._release(inner))
        return {split: Found(partial(self._open, split, paths, is_release), paths) for split, paths in found.items()}

    def from_file(self, split: str, path: Path) -> Split:
        """`path` is a file, either file of a pair, or their common start: train for train.de and train.en."""
        if path.is_dir():
            raise UsageError(f"--{split}_file {path} is a folder. Name a file in it, or pass it as --dataset_name.")
        if path.exists() and not path.is_file():
            raise UsageError(f"--{split}_file {path} is a pipe or a device. Save its text to a file first.")
        if path.exists() and self._side(path) is None:
            return self._open(split, [path])
        beside = entries(path.parent) if path.parent.is_dir() else []
        paths = [other for other in beside if self._belongs(other, path)]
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
        """A .txt file counts as a table only where the folder has no other data."""
        return self._release(folder) or files_by_split(folder, self._is_data) or files_by_split(folder, self._is_table)

    def _is_data(self, path: Path) -> bool:
        name = plain_name(path)
        if not self._may_be_ours(path):
            return False
        if is_parquet(path) or name.endswith(_JSON + _TABLES + _MARKUP) or self._side(path):
            return True
        return name.endswith(".xml") and markup.holds_both_languages(path, self.args.encoding)

    def _is_table(self, path: Path) -> bool:
        return self._may_be_ours(path) and self._is_tabbed_text(path)

    def _may_be_ours(self, path: Path) -> bool:
        return not self.account.ignores(path) and not names_another_pair(path, self.languages)

    def _is_tabbed_text(self, path: Path) -> bool:
        """Whether it is a .txt file with a tab in each line, as spreadsheets' export and Anki's deu.txt are."""
        lines = (line for line in read_lines(path, self.args.encoding) if line.strip())
        return plain_name(path).endswith(".txt") and "\t" in next(lines, "").strip() and all("\t" in x for x in lines)

    def _release(self, folder: Path) -> dict[str, list[Path]]:
        files = [path for path in entries(folder) if self._side(path) and self._is_data(path)]
        return iwslt.splits_of(files, self.args.prepare_iwslt14)

    def _open(self, split: str, paths: list[Path], is_release: bool = False) -> Split:
        if all(map(is_parquet, paths)):
            return open_parquet(split, paths, self.cache, self.args.streaming)
        self.account.unless_used(paths, "in the other direction, or in a language's less close spelling")
        groups = self._joinable(split, self._groups(split, paths), is_release)
        key = [list(map(file_key, paths)), is_release, self.languages, self.args.encoding, self.args.prepare_iwslt14]
        name = listed([str(groups[0].source)] + [group.source.name for group in groups[1:]], most=5)
        files = " + ".join([name, *(path.name for path in groups[0].targets or ())]) if len(groups) == 1 else name
        features = _WITH_MORE_TARGETS if split != "train" and groups[0].references > 1 else PAIR
        tally = Tally()
        rows: Iterator[Row] = chain.from_iterable(self._rows(split, group, len(features), tally) for group in groups)
        if is_release and self.args.prepare_iwslt14 and split != "test":
            rows = iwslt.benchmark_part(rows, split)
        stored = self.cache.rows([key, split], features, lambda: rows, tally)
        used = [path for group in groups for path in (group.source, *(group.targets or ()))]
        return Split(name, [key, split], stored, self.cache, files, is_pairs=True, paths=used, tally=tally)

    def _joinable(self, split: str, groups: list[_Group], is_release: bool) -> list[_Group]:
        if is_release and split == "test" and any(group.targets for group in groups):
            alone = [group.source for group in groups if not group.targets]
            self.account.unless_used(alone, "without references, which --test_file would translate")
            groups = [group for group in groups if group.targets]
        if not is_release:
            require_shards(split, [group.source for group in groups])
        if len({group.references for group in groups}) > 1:
            fewest = min(groups, key=lambda group: group.references).source
            raise UsageError(f"{fewest} has fewer references than the other {split} files. Add them, or move it away.")
        if split != "train" or groups[0].references < 2:
            return groups
        further = [path for group in groups for path in (group.targets or ())[1:]]
        reason = "with further translations, where training takes one"
        self.account.leave_out(len(further), "file", reason, [path.name for path in further])
        self.account.use(further)  # counted here, since a file flag has no folder whose account would name them
        return [_Group(group.source, (group.targets or ())[:1]) for group in groups]

    def _groups(self, split: str, paths: list[Path]) -> list[_Group]:
        named = {path: side for path in paths if (side := self._side(path))}
        groups, sides = [_Group(path) for path in paths if path not in named], _best_files(split, named)
        sources = {(side.stem, side.number): path for path, side in sides.items() if side.side == 0}
        targets: dict[Path, list[Path]] = {source: [] for source in sources.values()}
        for path, side in sides.items():
            # A number on both sides counts shards. On the target alone, it counts references.
            if (source := sources.get((side.stem, side.number), sources.get((side.stem, "")))) is None:
                groups.append(self._alone(path, missing=0))
            elif side.side == 1:
                targets[source].append(path)
        return groups + [_Group(s, tuple(found)) if found else self._alone(s, 1, split) for s, found in targets.items()]

    def _alone(self, path: Path, missing: int, split: str = "") -> _Group:
        if self._is_tabbed_text(path):
            return _Group(path)
        if split == "test":
            return _Group(path, targets=())
        raise UsageError(
            f"{path} has no partner: the same name with {self.languages[missing]} as its language. "
            "Put that file beside it, or check --source_lang and --target_lang."
        )

    def _rows(self, split: str, group: _Group, columns: int, tally: Tally) -> Iterator[Row]:
        readers = [self._read(split, group, target, tally) for target in group.targets or (None,)]
        for (source, target), *others in zip(*readers, strict=False):
            more = {"more_targets": [text for _, text in others]} if columns > len(PAIR) else {}
            yield {"source": source, "target": target or "", **more}

    def _read(self, split: str, group: _Group, target: Path | None, tally: Tally) -> Iterator[Pair]:
        source, name, encoding = group.source, plain_name(group.source), self.args.encoding
        benchmark = self.languages if self.args.prepare_iwslt14 else None
        if group.targets is not None and name.endswith(iwslt.SEGMENT_FILES):
            return iwslt.read_segments(source, target, encoding, benchmark)
        if target and name.startswith(iwslt.TAGGED_FILES):
            return iwslt.read_tagged(source, target, encoding, benchmark, tally)
        is_plain_test = split == "test" and name.endswith(".txt") and not self._is_tabbed_text(source)
        if group.targets is not None or is_plain_test:
            return read_parallel(source, target, encoding)
        if name.endswith((*_JSON, *_TABLES, ".txt")):
            read = read_json if name.endswith(_JSON) else read_table
            return read(source, self.languages, split != "test", encoding, tally)
        if name.endswith((*_MARKUP, ".xml")):
            return markup.read_markup(source, self.languages, encoding, tally)
        if name.endswith(_WORKBOOKS):
            raise UsageError(f"{source} {_SAVE_THE_SHEET}")
        raise UsageError(
            f"{source}: its name gives no format. Use .tsv, .csv, .jsonl, .tmx or .parquet, or two files that end in "
            f".{self.languages[0]} and .{self.languages[1]} (--source_lang and --target_lang)."
        )


def _best_files(split: str, sides: dict[Path, Side]) -> dict[Path, Side]:
    """Of several spellings of a language the closest, and of two directions the one asked for."""
    if not all(side.is_reversed for side in sides.values()):
        sides = {path: side for path, side in sides.items() if not side.is_reversed}
    files: dict[tuple[str, int, str], Path] = {}
    for path in sorted(sides, key=lambda path: sides[path].distance):
        best = files.setdefault(sides[path][:3], path)
        if best != path and sides[best].distance == sides[path].distance:
            raise UsageError(f"Both {best} and {path} look like the same {split} file. Move one away.")
    return {path: side for path, side in sides.items() if files[side[:3]] == path}


def _is_compressed(path: Path) -> bool:
    return plain_name(path) != path.name.lower()
