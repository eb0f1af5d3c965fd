"""Properties of the batch plans."""

import itertools
import os
from dataclasses import replace

import numpy as np
import pytest
import torch
from datasets import Dataset, IterableDataset
from hypothesis import given, settings
from hypothesis import strategies as st

from hf_sgdhess import UsageError
from hf_sgdhess.tasks.batches import BatchLimit, EpochPlan, StreamPlan, default_workers

seeded = settings(derandomize=True, max_examples=100, deadline=None, database=None)
some_lengths = st.lists(st.integers(1, 40), min_size=1, max_size=120).map(np.array)
budgets = st.builds(BatchLimit, st.integers(1, 9), st.none() | st.integers(40, 200))


def rows_of(plan):
    return [spec.rows.tolist() for spec in plan]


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


@seeded
@given(some_lengths, budgets, st.integers(1, 5), st.integers(1, 3))
def test_a_whole_batch_has_the_same_rows_on_any_number_of_devices(lengths, budget, ranks, micro_batches):
    whole = replace(budget, micro_batches=micro_batches)
    plans = [EpochPlan(len(lengths), lengths, whole, 7, rank, ranks) for rank in range(ranks)]
    dealt = [rows_of(plan) for plan in plans]
    assert {len(batches) for batches in dealt} == {len(plans[0])}
    starts = range(0, len(plans[0]), micro_batches)
    steps = [sorted(row for rank in dealt for part in rank[at : at + micro_batches] for row in part) for at in starts]
    assert steps == list(map(sorted, rows_of(EpochPlan(len(lengths), lengths, budget, 7))))


@pytest.mark.parametrize(("limit", "size"), [(BatchLimit(5), 5), (BatchLimit(1, 20), 4)])
def test_the_ranks_of_a_stream_share_a_whole_batch(limit, size):
    stream = Dataset.from_dict({"id": range(40), "length": [5] * 40}).to_iterable_dataset(2)
    plans = [StreamPlan(stream, replace(limit, micro_batches=3), 0, rank, 2) for rank in range(2)]
    step = [row for plan in plans for spec in itertools.islice(plan, 3) if spec.has_targets for row in spec.rows["id"]]
    assert len(set(step)) == len(step) == size


def test_epochs_and_seeds_differ():
    lengths = np.arange(100) % 5 + 1
    orders = [
        rows_of(EpochPlan(100, lengths, BatchLimit(1, 20), seed, epoch=epoch))
        for seed, epoch in ((0, 0), (0, 1), (1, 0))
    ]
    assert all(sorted(map(sorted, a)) != sorted(map(sorted, b)) for a, b in itertools.combinations(orders, 2))


def test_a_pair_over_the_budget_is_refused():
    with pytest.raises(UsageError, match="41 tokens, more than max_tokens=40"):
        len(EpochPlan(2, np.array([3, 41]), BatchLimit(1, 40), 0))


def test_a_stream_with_enough_files_is_split_by_file():
    def rows(files):
        read.extend(files)
        yield from ({"id": 10 * file + row} for file in files for row in range(2))

    stream, read = IterableDataset.from_generator(rows, gen_kwargs={"files": list(range(7))}), []
    laps = [
        itertools.islice(StreamPlan(stream, BatchLimit(1), 0, rank, 3), size) for rank, size in enumerate((6, 4, 4))
    ]
    assert len({spec.rows["id"][0] for lap in laps for spec in lap}) == 14
    assert sorted(read) == list(range(7))


def test_reading_ahead_changes_no_ticket():
    stream = Dataset.from_dict({"id": range(40)}).to_iterable_dataset(4)
    plain, ahead = (
        list(itertools.islice(StreamPlan(stream, BatchLimit(3), 0, skip=2, reads_ahead=on), 30)) for on in (0, 1)
    )
    assert plain == ahead


def test_workers_build_the_batches_beside_a_gpu_only(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(32), raising=False)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "8")
    assert [default_workers(torch.device(kind)) for kind in ("cuda", "cpu")] == [3, 0]


@pytest.mark.parametrize("shards", [1, 4])
def test_the_ranks_share_a_stream_and_never_run_out(shards):
    stream = Dataset.from_dict({"id": range(40), "length": [5] * 40}).to_iterable_dataset(shards)
    dealt = [list(itertools.islice(StreamPlan(stream, BatchLimit(1, 25), 0, rank, 2), 8)) for rank in range(2)]
    for lap in (slice(0, 4), slice(4, 8)):
        assert sorted(row for rank in dealt for spec in rank[lap] for row in spec.rows["id"]) == list(range(40))
