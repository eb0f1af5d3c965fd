"""Training batches that depend only on seed and epoch, so that resuming and adding workers change nothing."""

import itertools
import math
import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from datasets import Dataset, IterableDataset
from datasets.distributed import split_dataset_by_node
from torch.utils.data import DataLoader
from transformers import TrainingArguments

from hf_sgdhess.errors import UsageError
from hf_sgdhess.trainer.repairs.loss_weighting.target_counts import IGNORED_LABEL

Rows = dict[str, list[Any]]
Collate = Callable[[Rows, np.random.Generator], dict[str, torch.Tensor]]
_STREAM_POOL = 4096
_BATCHES_AHEAD = 8
_MOST_WORKERS = 4


@dataclass(frozen=True)
class BatchLimit:
    """How much a batch holds: `tokens` with their padding, or else `examples`.

    That is one micro-batch on one device or, with `micro_batches`, a whole step, which is shared among that many
    micro-batches on each device. A last batch of fewer than `fewest` examples is left out.
    """

    examples: int
    tokens: int | None = None
    drop_last: bool = False
    fewest: int = 1
    micro_batches: int | None = None

    def split(self, order: np.ndarray, lengths: np.ndarray | None, ranks: int = 1) -> list[np.ndarray]:
        """Split the rows into batches. Their number is the same for every order.

        With `ranks`, these are one rank's own rows, and a batch gets that rank's part of a whole step's tokens.
        """
        if self.tokens is None or lengths is None:
            rest = len(order) % self.examples
            end = len(order) - rest if self.drop_last or rest < self.fewest else len(order)
            return [order[start : start + self.examples] for start in range(0, end, self.examples)]
        order = order[np.argsort(-lengths[order], kind="stable")]
        batches, start = [], 0
        while start < len(order):
            longest = int(lengths[order[start]])
            if longest > self.tokens:
                flag = "max_tokens" if self.micro_batches is None else "total_batch_tokens"
                raise UsageError(
                    f"A pair has {longest} tokens, more than {flag}={self.tokens}. "
                    f"Raise {flag}, or lower max_source_length and max_target_length."
                )
            batches.append(order[start : start + max(1, self.tokens // ranks // longest)])
            start += len(batches[-1])
        return batches

    def shared(self, batch: np.ndarray, ranks: int) -> list[np.ndarray]:
        """Return a batch's micro-batches. If it is too small for all of them, the last ones are empty."""
        if self.micro_batches is None:
            return [batch]
        count = ranks * self.micro_batches
        filled = min(count, max(1, len(batch) // self.fewest))
        return [*np.array_split(batch, filled), *[batch[:0]] * (count - filled)]


class BatchSpec(NamedTuple):
    """What a worker needs to build a batch: row numbers or streamed rows, and a seed for augmentation."""

    rows: np.ndarray | Rows
    seed: tuple[int, ...]
    has_targets: bool = True


@dataclass
class EpochPlan:
    """Assigns an epoch's batches to the ranks. If they do not divide evenly, the last ranks get an empty one."""

    size: int
    lengths: np.ndarray | None
    batch_limit: BatchLimit
    seed: int
    rank: int = 0
    ranks: int = 1
    shuffle: bool = True
    epoch: int = 0
    skip: int = 0

    def __len__(self) -> int:
        count = len(self.batch_limit.split(np.arange(self.size), self.lengths))
        micro_batches = self.batch_limit.micro_batches
        return math.ceil(count / self.ranks) if micro_batches is None else count * micro_batches

    def __iter__(self) -> Iterator[BatchSpec]:
        random = np.random.default_rng((self.seed, self.epoch))
        batches = self.batch_limit.split(
            random.permutation(self.size) if self.shuffle else np.arange(self.size), self.lengths
        )
        if self.shuffle and self.batch_limit.tokens is not None:
            batches = [batches[index] for index in random.permutation(len(batches))]
        batches = [part for batch in batches for part in self.batch_limit.shared(batch, self.ranks)]
        batches += [np.arange(0)] * (-len(batches) % self.ranks)
        for index in range(self.skip * self.ranks + self.rank, len(batches), self.ranks):
            yield BatchSpec(batches[index], (self.seed, self.epoch, index), len(batches[index]) > 0)


@dataclass
class StreamPlan:
    """Reads this rank's part of a stream over and over, so that no rank runs out before `max_steps`."""

    stream: IterableDataset
    batch_limit: BatchLimit
    seed: int
    rank: int = 0
    ranks: int = 1
    epoch: int = 0
    skip: int = 0
    reads_ahead: bool = False

    def __iter__(self) -> Iterator[BatchSpec]:
        specs = (
            BatchSpec(rows, (self.seed, self.rank, index), is_real)
            for index, (rows, is_real) in enumerate(self._batches())
        )
        remaining = itertools.islice(specs, self.skip, None)
        return _read_ahead(remaining) if self.reads_ahead else remaining

    def _batches(self) -> Iterator[tuple[Rows, bool]]:
        """Yield each micro-batch, and whether it counts. In place of an empty one, rows are repeated."""
        random = np.random.default_rng((self.seed, self.rank))
        sharing = 1 if self.batch_limit.micro_batches is None else self.ranks
        limit = replace(self.batch_limit, examples=len(range(self.rank % sharing, self.batch_limit.examples, sharing)))
        for lap in itertools.count():
            shuffled = self.stream.shuffle(seed=self.seed + lap, buffer_size=_STREAM_POOL)
            # Split by examples, each rank reads every file. Split by shards, each pass reassigns the files.
            if shuffled.num_shards >= self.ranks:
                own = shuffled.shard(self.ranks, self.rank, contiguous=False)
            else:
                own = split_dataset_by_node(shuffled, self.rank, self.ranks)
            pools = own.iter(limit.examples if limit.tokens is None else _STREAM_POOL)
            pool = None
            for pool in pools:
                lengths = np.array(pool["length"]) if "length" in pool else None
                batches = limit.split(np.arange(len(next(iter(pool.values())))), lengths, sharing)
                for index in random.permutation(len(batches)):
                    for part in limit.shared(batches[index], 1):
                        rows = part if len(part) else batches[index][: limit.fewest]
                        yield {name: [column[row] for row in rows] for name, column in pool.items()}, len(part) > 0
            if pool is None:
                raise UsageError(f"The training stream has no examples for rank {self.rank}. Train without streaming.")


def _read_ahead(endless: Iterator[BatchSpec]) -> Iterator[BatchSpec]:
    """Read in a thread, since a loader runs its sampler in the training process, and a stream waits for the network."""
    reader = ThreadPoolExecutor(1)
    try:
        coming = deque(reader.submit(next, endless) for _ in range(_BATCHES_AHEAD))
        while True:
            yield coming.popleft().result()
            coming.append(reader.submit(next, endless))
    finally:
        reader.shutdown(wait=False, cancel_futures=True)


def default_workers(device: torch.device) -> int:
    """Return the number of loader workers. With a GPU there are idle cores; on a CPU, workers would slow the step."""
    if device.type in ("cpu", "mps"):
        return 0
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(_MOST_WORKERS, max(1, cores // int(os.environ.get("LOCAL_WORLD_SIZE", "1")) - 1))


@dataclass
class _Builder(torch.utils.data.Dataset[dict[str, torch.Tensor]]):
    table: Dataset | None
    collate: Collate

    def __getitem__(self, spec: BatchSpec) -> dict[str, torch.Tensor]:
        random = np.random.default_rng(spec.seed)
        if isinstance(spec.rows, dict) or self.table is None:
            batch = self.collate(dict(spec.rows), random)
        else:  # in place of no rows, BatchNorm needs two
            batch = self.collate(self.table[spec.rows.tolist() or [0, len(self.table) - 1]], random)
        if spec.has_targets:
            return batch
        # DDP needs a pass on every rank. This one has no targets, and so no weight.
        return {**batch, "labels": torch.full_like(batch["labels"], IGNORED_LABEL)}

    def __len__(self) -> int:
        return len(self.table)  # type: ignore[arg-type]  # Trainer expects a stream's TypeError


class BatchLoader(DataLoader[dict[str, torch.Tensor]]):
    """The training loader. It is already split over the ranks, so Accelerate must not prepare it."""

    def __init__(
        self,
        data: Dataset | IterableDataset,
        collate: Collate,
        batch_limit: BatchLimit,
        args: TrainingArguments,
        workers: int,
    ) -> None:
        place = (args.seed if args.data_seed is None else args.data_seed, args.process_index, args.world_size)
        self.plan: EpochPlan | StreamPlan
        if isinstance(data, IterableDataset):
            self.plan = StreamPlan(data, batch_limit, *place, reads_ahead=workers > 0)
        else:
            lengths = data.data.column("length").to_numpy() if "length" in data.column_names else None
            self.plan = EpochPlan(len(data), lengths, batch_limit, *place, args.train_sampling_strategy != "sequential")
            if not len(self.plan):
                raise UsageError(
                    f"The {len(data)} training examples do not fill one batch. Unset dataloader_drop_last."
                )
        super().__init__(
            _Builder(None if isinstance(data, IterableDataset) else data, collate),
            batch_size=None,
            sampler=self.plan,
            num_workers=workers,
            pin_memory=args.dataloader_pin_memory,
            prefetch_factor=args.dataloader_prefetch_factor,
            persistent_workers=args.dataloader_persistent_workers,
            multiprocessing_context=getattr(args, "dataloader_multiprocessing_context", None),
            generator=torch.Generator(),  # or each epoch would draw from the generator that dropout uses
        )
        self._skip_next = 0

    def skip_once(self, batches: int) -> "BatchLoader":
        self._skip_next = batches
        return self

    def set_epoch(self, epoch: int) -> None:
        self.plan.epoch, self.plan.skip, self._skip_next = epoch, self._skip_next, 0
