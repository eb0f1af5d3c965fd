"""Pairs up a split's files, and gives each its reader."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from hf_sgdhess.data.arguments import TranslationDataArguments
from hf_sgdhess.data.languages import Languages
from hf_sgdhess.data.lines import plain_name
from hf_sgdhess.data.parquet import is_parquet
from hf_sgdhess.data.text import iwslt
from hf_sgdhess.data.text.markup import holds_both_languages, read_markup
from hf_sgdhess.data.text.names import Side, names_another_pair, side_named
from hf_sgdhess.data.text.parallel import Pair, read_parallel
from hf_sgdhess.data.text.records import read_json
from hf_sgdhess.data.text.tables import is_tabbed, read_table
from hf_sgdhess.errors import UsageError

_JSON = (".jsonl", ".json", ".ndjson")
_TABLES = (".tsv", ".csv", ".tab")
_MARKUP = (".tmx", ".xlf", ".xliff")
WORKBOOKS = (".xlsx", ".xls", ".ods")


@dataclass(frozen=True)
class FileGroup:
    """What one reader takes: a file with both languages, or one for the source and one for each reference."""

    source: Path
    targets: tuple[Path, ...] = ()
    one_language: bool = False

    @property
    def lacks_references(self) -> bool:
        return self.one_language and not self.targets


@dataclass(frozen=True)
class Formats:
    args: TranslationDataArguments
    languages: Languages

    def is_data(self, path: Path) -> bool:
        name = plain_name(path)
        if names_another_pair(path, self.languages):
            return False
        if is_parquet(path) or name.endswith(_JSON + _TABLES + _MARKUP) or side_named(path, self.languages):
            return True
        return name.endswith(".xml") and holds_both_languages(path, self.args.encoding)

    def units(self, split: str, paths: list[Path]) -> list[FileGroup]:
        sides = {path: side for path in paths if (side := side_named(path, self.languages))}
        units, sides = [FileGroup(path) for path in paths if path not in sides], _best_files(split, sides)
        sources = {(side.stem, side.number): path for path, side in sides.items() if side.side == 0}
        targets: dict[Path, list[Path]] = {source: [] for source in sources.values()}
        for path, side in sides.items():
            # A number on both sides counts shards. On the target alone, it counts references.
            if (source := sources.get((side.stem, side.number), sources.get((side.stem, "")))) is None:
                units.append(self._without_partner(path, missing=0))
            elif side.side == 1:
                targets[source].append(path)
        units += [FileGroup(source, tuple(found), one_language=True) for source, found in targets.items()]
        return [self._without_partner(u.source, 1, split) if u.lacks_references else u for u in units]

    def read(self, split: str, unit: FileGroup, target: Path | None) -> Iterator[Pair]:
        source, encoding = unit.source, self.args.encoding
        name, benchmark = plain_name(source), self.args.prepare_iwslt14
        if unit.one_language and iwslt.is_xml(source):
            if benchmark:
                return iwslt.benchmark_test(source, target, self.languages, encoding)
            return iwslt.read_xml(source, target, encoding)
        if target and iwslt.is_tagged(source):
            if benchmark:
                return iwslt.benchmark_train(source, target, self.languages, encoding)
            return iwslt.read_tagged(source, target, encoding)
        sentences = partial(read_parallel, source, target, encoding)
        # A .txt test file is a table if every line has a tab, as in spreadsheets' export.
        if unit.one_language or (split == "test" and name.endswith(".txt") and not is_tabbed(source, encoding)):
            return sentences()
        if name.endswith(_JSON):
            return read_json(source, self.languages, split != "test", encoding)
        if name.endswith((*_TABLES, ".txt")):
            return read_table(source, self.languages, split != "test", encoding)
        if name.endswith((*_MARKUP, ".xml")):
            return read_markup(source, self.languages, encoding)
        if name.endswith(WORKBOOKS):
            raise workbook_refusal(source)
        raise UsageError(
            f"{source}: its name gives no format. Use .tsv, .csv, .jsonl, .tmx or .parquet, or two files that end in "
            f".{self.languages[0]} and .{self.languages[1]} (--source_lang and --target_lang)."
        )

    def _without_partner(self, path: Path, missing: int, split: str = "") -> FileGroup:
        if plain_name(path).endswith(".txt") and is_tabbed(path, self.args.encoding):  # as Anki's deu.txt is
            return FileGroup(path)
        if split == "test":
            return FileGroup(path, one_language=True)
        raise UsageError(
            f"{path} has no partner: the same name with {self.languages[missing]} as its language. "
            "Put that file beside it, or check --source_lang and --target_lang."
        )


def workbook_refusal(path: Path) -> UsageError:
    return UsageError(f"{path} is a workbook. Save the sheet as CSV UTF-8, with the language codes as its header.")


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
