"""Tables that hold several splits, with a column that says which each row belongs to."""

from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

from hf_sgdhess.data.account import Account
from hf_sgdhess.data.languages import folded
from hf_sgdhess.data.layout import SPLIT_COLUMNS, split_mentioned
from hf_sgdhess.data.storage import Row, Split
from hf_sgdhess.data.subsets import STREAM_SAMPLE, filtered, iterate, without
from hf_sgdhess.errors import UsageError, listed


def own_rows(part: Split, split: str, account: Account) -> Split:
    """Leave out the rows of other splits. A table whose rows all name one split is taken whole, as any split."""
    names = [*part.rows.features, *part.tally.unused_columns]
    column = next((name for name in names if folded(name) in SPLIT_COLUMNS), None)
    if column is None:
        return part
    feature = part.rows.features.get(column)
    if feature is None:
        named = list(map(split_mentioned, part.tally.splits))
    else:
        rows = islice(iterate(part.rows.select_columns(column)), STREAM_SAMPLE if part.is_stream else None)
        named = [_split_of(column, feature, row) for row in rows]
    present = sorted(set(filter(None, named)))
    if part.is_stream and present:  # its start does not show what follows
        account.leave_out(None, "row", f"whose column {column} names another split than {split}")
        return part.with_rows([column, split], filtered(part.rows, partial(_may_be_of, split, column, feature)))
    if len(present) < 2:
        return part
    if split not in present or len(named) != len(part.rows):
        raise UsageError(
            f"{part.name} holds the splits {listed(present)} in its column {column}, so the rows for {split} are not "
            f"clear. Give each row its split there, or save the rows for {split} in a file of their own."
        )
    others = [row for row, name in enumerate(named) if name != split]
    account.leave_out(len(others), "row", f"not of the {split} split by the column {column} of {part.name}")
    unused = [name for name in part.tally.unused_columns if name != column]
    part = replace(part, tally=replace(part.tally, unused_columns=unused))
    return without(part, others, [column, split])


def _split_of(column: str, feature: Any, row: Row) -> str | None:
    value = row[column]
    is_coded = hasattr(feature, "names") and value is not None and value >= 0
    return split_mentioned(feature.names[value] if is_coded else str(value))


def _may_be_of(split: str, column: str, feature: Any, row: Row) -> bool:
    return _split_of(column, feature, row) in (None, split)
