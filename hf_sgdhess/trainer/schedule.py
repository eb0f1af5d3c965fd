"""Keeps a schedule's `min_lr` or `lr_end` at the written number while the peak learning rate moves."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from torch.optim.lr_scheduler import LambdaLR

from hf_sgdhess.utils.overriding import overridden

_FLOORS = {"cosine_with_min_lr": "min_lr", "cosine_warmup_with_min_lr": "min_lr", "polynomial": "lr_end"}


@contextmanager
def with_fixed_floor(trainer: Any, total_steps: int) -> Iterator[None]:
    """Wrap `create_scheduler`. transformers would turn the floor into a share of the first peak."""
    args = trainer.args
    key = _FLOORS.get(getattr(args.lr_scheduler_type, "value", args.lr_scheduler_type), "")
    floor = (args.lr_scheduler_kwargs or {}).get(key)
    if not floor or trainer.lr_scheduler is not None:
        yield
        return
    with overridden(args, "lr_scheduler_kwargs", args.lr_scheduler_kwargs | {key: 0.0}):
        yield
    scheduler = trainer.lr_scheduler
    if isinstance(scheduler, LambdaLR):
        lifted = partial(_lifted, scheduler, floor, args.get_warmup_steps(total_steps))
        scheduler.lr_lambdas = [partial(lifted, index, shape) for index, shape in enumerate(scheduler.lr_lambdas)]


def _lifted(
    scheduler: LambdaLR, floor: float, warmup: int, index: int, shape: Callable[[int], float], step: int
) -> float:
    """Return the factor with which a `shape` that decays to zero ends at the floor."""
    peak = float(scheduler.base_lrs[index])
    if step < warmup or peak <= floor:
        return shape(step)
    return shape(step) + (1 - shape(step)) * floor / peak
