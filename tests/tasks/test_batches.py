"""Properties of the batch plans."""

import itertools

import numpy as np
import pytest
from datasets import Dataset
from hypothesis import given, settings
from hypothesis import strategies as st

from hf_sgdhess import UsageError
from hf_sgdhess.tasks.batches import Budget, EpochPlan, StreamPlan

seeded = settings(derandomize=True, max_examples=100, deadline=None, database=None)
some_lengths = st.lists(st.integers(1, 40), min_size=1, max_size=120).map(np.array)
budgets = st.builds(Budget, st.integers(1, 9), st.none() | st.integers(40, 200))


def rows_of(plan):
    return [ticket.rows.tolist() for ticket in plan]


@seeded
@given(some_lengths, budgets, st.integers(1, 5), st.integers(0, 3))
def test_every_pair_once_an_epoch_within_budget_in_equal_steps(lengths, budget, ranks, epoch):
    plans = [EpochPlan(len(lengths), lengths, budget, 7, rank, ranks, epoch=epoch) for rank in range(ranks)]
    dealt = [rows_of(plan) for plan in plans]
    assert {len(batches) for batches in dealt} == {len(plans[0])}
    batches = [batch for rank in dealt for batch in rank if batch]
    assert sorted(itertools.chain(*batches)) == list(range(len(lengths)))
    for batch in batches:
        assert (
            len(batch) <= budget.examples
            if budget.tokens is None
            else len(batch) * lengths[batch].max() <= budget.tokens
        )


@seeded
@given(some_lengths, budgets, st.integers(1, 3), st.integers(0, 5))
def test_skipping_continues_where_an_epoch_stopped(lengths, budget, ranks, skip):
    whole, rest = (EpochPlan(len(lengths), lengths, budget, 7, ranks - 1, ranks, epoch=1, skip=n) for n in (0, skip))
    assert [(t.rows.tolist(), t.seed) for t in rest] == [(t.rows.tolist(), t.seed) for t in whole][skip:]


def test_epochs_and_seeds_differ():
    lengths = np.arange(100) % 5 + 1
    orders = [
        rows_of(EpochPlan(100, lengths, Budget(1, 20), seed, epoch=epoch)) for seed, epoch in ((0, 0), (0, 1), (1, 0))
    ]
    assert all(sorted(map(sorted, a)) != sorted(map(sorted, b)) for a, b in itertools.combinations(orders, 2))


def test_a_pair_over_the_budget_is_refused():
    with pytest.raises(UsageError, match="41 tokens, more than max_tokens=40"):
        len(EpochPlan(2, np.array([3, 41]), Budget(1, 40), 0))


@pytest.mark.parametrize("shards", [1, 4])
def test_the_ranks_share_a_stream_and_never_run_out(shards):
    stream = Dataset.from_dict({"id": range(40), "length": [5] * 40}).to_iterable_dataset(shards)
    dealt = [list(itertools.islice(StreamPlan(stream, Budget(1, 25), 0, rank, 2), 8)) for rank in range(2)]
    for lap in (slice(0, 4), slice(4, 8)):
        assert sorted(row for rank in dealt for ticket in rank[lap] for row in ticket.rows["id"]) == list(range(40))
