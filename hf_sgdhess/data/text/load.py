"""Translation data from any source, as `source` and `target` columns."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice

from datasets import Dataset, IterableDataset

from hf_sgdhess.data import summary
from hf_sgdhess.data.arguments import TranslationDataArguments
from hf_sgdhess.data.cache import Cache, Row
from hf_sgdhess.data.languages import Languages, count_words
from hf_sgdhess.data.raw_split import RawSplit
from hf_sgdhess.data.sources import Sources
from hf_sgdhess.data.subsets import deliver, first_rows, hold_out, iterate
from hf_sgdhess.data.text.columns import EVERYDAY_NAMES
from hf_sgdhess.data.text.corpus import PAIR, Corpus
from hf_sgdhess.data.text.records import BadRecord, pair_of
from hf_sgdhess.errors import UsageError

logger = logging.getLogger(__name__)


@dataclass
class TranslationData:
    splits: dict[str, Dataset | IterableDataset]
    counts: dict[str, int]
    summary: list[str]


def _as_pair(where: str, languages: Languages, need_target: bool, row: Row) -> Row:
    try:
        source, target = pair_of(row, languages, need_target)
    except BadRecord as error:
        raise UsageError(f"{where}: {error}") from None
    return {"source": source, "target": target or ""}


def _pairs(part: RawSplit, split: str, languages: Languages, cache: Cache) -> RawSplit:
    if part.is_pairs:
        return part
    key, need_target = [part.key, "pairs", languages, split != "test"], split != "test"
    if isinstance(part.rows, IterableDataset):
        convert = partial(_as_pair, part.name, languages, need_target)
        others = [name for name in part.rows.column_names if name not in PAIR]
        return RawSplit(part.name, key, part.rows.map(convert, remove_columns=others, features=PAIR))

    def rows(_: Counter[str]) -> Iterator[Row]:
        for number, row in enumerate(iterate(part.rows), 1):
            yield _as_pair(f"{part.name}, row {number}", languages, need_target, row)

    return RawSplit(part.name, key, cache.rows(key, PAIR, rows)[0])


def _is_complete(row: Row) -> bool:
    return bool(row["source"] and row["target"])


def _is_balanced(ratio: float, languages: Languages, row: Row) -> bool:
    shorter, longer = sorted(map(count_words, (row["source"], row["target"]), languages))
    return longer <= ratio * shorter


def _keep(part: RawSplit, test: Callable[[Row], bool], why: list, cache: Cache, counts: dict[str, int]) -> RawSplit:
    """Filter rows and count the others under `why[0]`. A stream's count is not known in advance."""
    key = [part.key, why]
    if isinstance(part.rows, IterableDataset):
        return RawSplit(part.name, key, part.rows.filter(test))
    rows, _ = cache.rows(key, PAIR, lambda _: filter(test, iterate(part.rows)))
    counts[why[0]] = dropped = len(part.rows) - len(rows)
    if dropped:
        logger.warning(f"{part.name}: {why[0].replace('_', ' ')}: {dropped:,} of {len(part.rows):,}.")
    return RawSplit(part.name, key, rows)


def _languages(args: TranslationDataArguments) -> Languages:
    if not args.source_lang or not args.target_lang:
        raise UsageError("Name both languages, as in --source_lang de --target_lang en.")
    source, target = str(args.source_lang).strip(), str(args.target_lang).strip()
    if source.casefold() == target.casefold():
        raise UsageError(f"--source_lang and --target_lang are both {source!r}. They must name different columns.")
    return source, target


def load_translation(args: TranslationDataArguments, splits: Iterable[str]) -> TranslationData:
    """The requested splits, in input order. Only training pairs are ever dropped; `counts` says how many."""
    languages, cache = _languages(args), Cache.at(args.cache_dir)
    corpus = Corpus(args, languages, cache)
    sources = Sources(args, splits, corpus.from_file, corpus.from_folder, corpus.pair_tags)
    counts: dict[str, int] = {}
    parts: dict[str, RawSplit] = {}

    if "train" in sources.wanted or ("validation" in sources.wanted and sources.holds_out):
        train = _pairs(sources.open("train"), "train", languages, cache)
        train = _keep(train, _is_complete, ["dropped_empty_pairs"], cache, counts)
        if sources.holds_out:
            train, parts["validation"] = hold_out(train, args.train_val_split, cache)
        # After the hold-out, so that the validation rows do not depend on a training option.
        if (ratio := args.max_length_ratio) is not None and "train" in sources.wanted:
            train = _keep(
                train,
                partial(_is_balanced, ratio, languages),
                ["dropped_length_ratio_pairs", ratio, languages],
                cache,
                counts,
            )
        parts["train"] = train

    ready = {}
    for split in sources.wanted:
        part = parts.get(split) or _pairs(sources.open(split), split, languages, cache)
        rows = deliver(first_rows(part, args.limit(split), cache), split, args.streaming, cache)
        if split != "train" and not any(row["target"] for row in iterate(rows)):
            if split == "validation":
                raise UsageError(f"{part.name} has no {languages[1]} text to validate against. Pass it as --test_file.")
            logger.warning(f"{part.name} has no {languages[1]} references, so its translations cannot be scored.")
            rows = rows.remove_columns("target")
        _refuse_row_numbers(part, rows, languages)
        ready[split] = rows
    example = next(iterate(next(iter(ready.values())))) if ready else {}
    texts = " -> ".join(summary.quoted(example[side]) for side in PAIR if side in example)
    lines = [summary.line("direction", " -> ".join(languages)), summary.line("example", texts)]
    return TranslationData(ready, counts, summary.split_lines(ready, sources.origins, "pairs") + lines)


def _refuse_row_numbers(part: RawSplit, rows: Dataset | IterableDataset, languages: Languages) -> None:
    for side, code in zip(PAIR, languages, strict=True):
        if code.lower() in EVERYDAY_NAMES and all(row.get(side, "").isdecimal() for row in islice(iterate(rows), 20)):
            raise UsageError(
                f"{part.name}: the column {code} holds numbers, not sentences. Name the column with the text as "
                f"--{side}_lang, or remove this one."
            )
