"""Barriers without a time limit. Preparing a large data set can take longer than a collective may wait."""

import itertools
import time
from collections.abc import Iterator
from contextlib import contextmanager

import torch.distributed as dist
from accelerate import PartialState

_POLL_SECONDS = 0.1
_barriers = itertools.count()


def wait_for_all() -> None:
    """Wait through the process group's store. If its host dies, the wait ends with an error."""
    if dist.is_available() and dist.is_initialized():
        store, key = dist.distributed_c10d._get_default_store(), f"hf_sgdhess/meeting/{next(_barriers)}"
        store.add(key, 1)
        while store.add(key, 0) < dist.get_world_size():
            time.sleep(_POLL_SECONDS)


@contextmanager
def first_on_each_machine() -> Iterator[None]:
    """Run the block on each machine's first rank first. The others then find its work in the cache, or fail alike."""
    is_first = PartialState().is_local_main_process
    if not is_first:
        wait_for_all()
    try:
        yield
    finally:
        if is_first:
            wait_for_all()
    wait_for_all()
