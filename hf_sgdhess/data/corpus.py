"""Local translation data: finds each split's files and the reader for them."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from datasets import Features, Value

from hf_sgdhess.data.arguments import TranslationDataArguments
from hf_sgdhess.data.cache import Cache, file_key
from hf_sgdhess.data.columns import Languages
from hf_sgdhess.data.layout import data_folder, entries, files_by_split
from hf_sgdhess.data.parallel import Pair, read_parallel
from hf_sgdhess.data.parquet import is_parquet, open_parquet
from hf_sgdhess.data.records import read_json
from hf_sgdhess.data.sources import Opener, Part
from hf_sgdhess.data.text import plain_name
from hf_sgdhess.errors import UsageError

PAIR = Features({"source": Value("string"), "target": Value("string")})


class Corpus:
    def __init__(self, args: TranslationDataArguments, languages: Languages, cache: Cache) -> None:
        self.args, self.languages, self.cache = args, languages, cache

    def _side(self, path: Path) -> tuple[str, int] | None:
        name = plain_name(path).removesuffix(".txt")
        for side, code in enumerate(self.languages):
            if match := re.fullmatch(rf"(.*[._-]|){re.escape(code.lower())}", name):
                return match[1], side
        return None

    def from_folder(self, folder: Path) -> dict[str, Opener]:
        found = files_by_split(folder, lambda path: is_parquet(path) or self._side(path) is not None)
        return {split: partial(self._open, split, paths) for split, paths in found.items()}

    def from_file(self, split: str, path: Path) -> Part:
        side = self._side(path)
        return self._open(
            split, [p for p in entries(path.parent) if side and (self._side(p) or "?")[0] == side[0]] or [path]
        )

    def _open(self, split: str, paths: list[Path]) -> Part:
        if is_parquet(paths[0]):
            return open_parquet(paths, self.cache, self.args.streaming)
        sides = {(self._side(path) or (0, 0))[1]: path for path in paths}
        key = [[file_key(path) for path in paths], self.languages, self.args.encoding]
        pairs = partial(read_parallel, sides[0], sides.get(1), self.args.encoding)
        rows, _ = self.cache.rows(key, PAIR, lambda _: ({"source": s, "target": t} for s, t in pairs()))
        return Part(str(sides[0]), key, rows)
