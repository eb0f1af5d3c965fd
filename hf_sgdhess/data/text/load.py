"""Translation data from any source, as `source` and `target` columns."""

import logging
from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice

from hf_sgdhess.data.arguments import TranslationDataArguments
from hf_sgdhess.data.languages import Languages, count_words
from hf_sgdhess.data.sources import LoadedData, Sources
from hf_sgdhess.data.storage import Cache, Row, Rows, Split
from hf_sgdhess.data.subsets import content_of, filtered, hold_out, iterate, limited, without
from hf_sgdhess.data.text.corpus import PAIR, Corpus
from hf_sgdhess.data.text.pairs import EVERYDAY_NAMES, pair_of
from hf_sgdhess.errors import UsageError

logger = logging.getLogger(__name__)


def load_translation(args: TranslationDataArguments, splits: Iterable[str]) -> LoadedData:
    """The requested splits, in input order. Only training pairs are ever dropped; `counts` says how many."""
    languages, data, parts = args.languages(), LoadedData(), {}
    corpus = Corpus(args, languages, Cache(args.cache_dir))
    sources = Sources(args, splits, corpus.from_file, corpus.from_folder, corpus.pair_tags)
    if "train" in sources.wanted or ("validation" in sources.wanted and sources.holds_out):
        train = _kept(_pairs(sources.open("train"), "train", languages), _is_complete, ["dropped_empty_pairs"], data)
        if sources.holds_out:
            train, parts["validation"] = hold_out(train, args.train_val_split)
            data.held_out = content_of(parts["validation"])
        # After the hold-out, so that the validation rows do not depend on a training option.
        if (ratio := args.max_length_ratio) is not None and "train" in sources.wanted:
            why = ["dropped_length_ratio_pairs", ratio, languages]
            train = _kept(train, partial(_is_balanced, ratio, languages), why, data)
        parts["train"] = train

    for split in sources.wanted:
        part = limited(parts.get(split) or _pairs(sources.open(split), split, languages), args.limit(split))
        sources.deliver(data, split, part, "pairs")
        data.splits[split] = _checked(data.splits[split], split, part.name, languages)
    data.summary["direction"] = " -> ".join(languages)
    for example in (next(iterate(rows)) for rows in islice(data.splits.values(), 1)):
        data.summary["example"] = " -> ".join(f"{example[side]!r:.100}" for side in PAIR if side in example)
    return data


def _pairs(part: Split, split: str, languages: Languages) -> Split:
    if part.is_pairs:
        return part
    why, convert = ["pairs", languages, split != "test"], partial(_as_pair, part.name, languages, split != "test")
    if part.is_stream:
        others = [name for name in part.rows.column_names if name not in PAIR]
        return part.with_rows(why, part.rows.map(convert, with_indices=True, remove_columns=others, features=PAIR))
    return part.stored(why, PAIR, lambda: map(convert, iterate(part.rows), range(len(part.rows))))


def _as_pair(name: str, languages: Languages, need_target: bool, row: Row, index: int) -> Row:
    source, target = pair_of(row, languages, need_target, f"{name}, row {index + 1}")
    return {"source": source, "target": target or ""}


def _is_complete(row: Row) -> bool:
    return bool(row["source"] and row["target"])


def _is_balanced(ratio: float, languages: Languages, row: Row) -> bool:
    shorter, longer = sorted(map(count_words, (row["source"], row["target"]), languages))
    return longer <= ratio * shorter


def _kept(part: Split, test: Callable[[Row], bool], why: list, data: LoadedData) -> Split:
    """Filter rows and count the others under `why[0]`. A stream's count is not known in advance."""
    if part.is_stream:
        return part.with_rows(why, filtered(part.rows, test))
    dropped = part.value(why, lambda: [index for index, row in enumerate(iterate(part.rows)) if not test(row)])
    data.counts[why[0]] = len(dropped)
    if dropped:
        logger.warning(f"{part.name}: {why[0].replace('_', ' ')}: {len(dropped):,} of {len(part.rows):,}.")
    return without(part, dropped, ["without", why])


def _checked(rows: Rows, split: str, name: str, languages: Languages) -> Rows:
    """Refuse row numbers in place of sentences, and remove a target column that is empty."""
    for side, code in zip(PAIR, languages, strict=True):
        if code.lower() in EVERYDAY_NAMES and all(row[side].isdecimal() for row in islice(iterate(rows), 20)):
            raise UsageError(f"{name}: the column {code} holds numbers. Name that of the text as --{side}_lang.")
    if split == "train" or any(row["target"] for row in iterate(rows)):
        return rows
    if split == "validation":
        raise UsageError(f"{name} has no {languages[1]} text to validate against. Pass it as --test_file.")
    logger.warning(f"{name} has no {languages[1]} references, so its translations cannot be scored.")
    return rows.remove_columns("target")
