"""Translation data from any source, as `source` and `target` columns."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import islice

from hf_sgdhess.data.account import Account, Tally
from hf_sgdhess.data.arguments import TranslationDataArguments
from hf_sgdhess.data.languages import Languages, count_words, folded
from hf_sgdhess.data.sources import LoadedData, Sources
from hf_sgdhess.data.storage import Cache, Row, Rows, Split
from hf_sgdhess.data.subsets import STREAM_SAMPLE, filtered, iterate, without
from hf_sgdhess.data.text.columns import EVERYDAY_NAMES
from hf_sgdhess.data.text.corpus import PAIR, Corpus
from hf_sgdhess.data.text.names import GENERIC_NAMES
from hf_sgdhess.data.text.pairs import pair_of
from hf_sgdhess.errors import UsageError, listed

logger = logging.getLogger(__name__)

_DROPPED = {"dropped_empty_pairs": "with an empty side", "dropped_length_ratio_pairs": "beyond --max_length_ratio"}
_WORDS_OF_A_NAME = 3


def load_translation(args: TranslationDataArguments, splits: Iterable[str]) -> LoadedData:
    """The requested splits, in input order. Only training pairs are ever dropped, and the account says how many."""
    languages = args.languages()
    account = Account(args.ignore_files)
    data = LoadedData(account)
    corpus = Corpus(args, languages, Cache(args.cache_dir), account)
    sources = Sources(args, splits, account, corpus.from_file, corpus.from_folder, corpus.pair_tags)
    parts: dict[str, Split] = {}
    if "train" in sources.wanted or ("validation" in sources.wanted and sources.holds_out):
        train = _kept(_pairs(sources, "train", languages), _is_complete, ["dropped_empty_pairs"], data)
        parts = sources.hold_out(data, train) if sources.holds_out else {"train": train}
        # After the hold-out, so that the validation rows do not depend on a training option.
        if (ratio := args.max_length_ratio) is not None and "train" in sources.wanted:
            why = ["dropped_length_ratio_pairs", ratio, languages]
            parts["train"] = _kept(parts["train"], partial(_is_balanced, ratio, languages), why, data)

    for split in sources.wanted:
        part = sources.limited(split, parts.get(split) or _pairs(sources, split, languages))
        sources.deliver(data, split, part, "pairs")
        data.splits[split] = _checked(data.splits[split], split, part.name, languages)
    account.understood["direction"] = " -> ".join(languages)
    for example in (next(iterate(rows)) for rows in islice(data.splits.values(), 1)):
        account.understood["example"] = " -> ".join(f"{example[side]!r:.100}" for side in PAIR if side in example)
    sources.close()
    return data


def _pairs(sources: Sources, split: str, languages: Languages) -> Split:
    part = sources.open(split)
    if not part.is_pairs:
        part = _converted(part, languages, need_target=split != "test")
    _require_sentences(part, languages)
    sources.account.add(part.tally, split)
    return part


def _converted(part: Split, languages: Languages, need_target: bool) -> Split:
    """A parquet or hub split with only its source and target."""
    part = replace(part, tally=Tally())
    for row in islice(iterate(part.rows), 1):
        pair_of(row, languages, need_target, f"{part.name}, row 1", part.tally)
    why = ["pairs", languages, need_target]
    convert = partial(_as_pair, part.name, languages, need_target)
    if part.is_stream:
        others = [name for name in part.rows.column_names if name not in PAIR]
        return part.with_rows(why, part.rows.map(convert, with_indices=True, remove_columns=others, features=PAIR))
    return part.stored(why, PAIR, lambda: map(convert, iterate(part.rows), range(len(part.rows))))


def _require_sentences(part: Split, languages: Languages) -> None:
    """Refuse a column such as `source` if it names where the pairs come from, and another could hold the text."""
    for side, name, spellings, code in zip(PAIR, part.tally.columns, GENERIC_NAMES, languages, strict=False):
        if not part.tally.unused_columns or folded(name) not in spellings or folded(name) == folded(code):
            continue
        cells = [row[side] for row in islice(iterate(part.rows), STREAM_SAMPLE) if row[side]]
        values = sorted(set(cells))
        if 0 < 2 * len(values) <= len(cells) and all(count_words(text, code) <= _WORDS_OF_A_NAME for text in values):
            raise UsageError(
                f"{part.name}: the column {name!r} repeats a few words ({listed(values, 3)}), so it may not hold the "
                f"sentences. Name their column as --{side}_lang: one of {listed([*part.tally.unused_columns, name])}."
            )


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
        data.account.leave_out(None, "train pair", _DROPPED[why[0]])
        return part.with_rows(why, filtered(part.rows, test))
    dropped = part.value(why, lambda: [index for index, row in enumerate(iterate(part.rows)) if not test(row)])
    data.counts[why[0]] = len(dropped)
    data.account.leave_out(len(dropped), "train pair", _DROPPED[why[0]], (f"pair {index + 1}" for index in dropped))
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
