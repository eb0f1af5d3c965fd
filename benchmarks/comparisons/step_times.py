"""The time of a step under each optimizer, relative to that of fused AdamW, the Trainer's default.

A machine's speed drifts by more than these optimizers differ, so whole runs cannot be compared by their seconds. Here
the trainers take turns, one step each, on the same batches. `soaphess` and `sgdhess` also choose their learning rates.

Run it with the allocator's settings from docs/results.md. Without them, page faults can take half of every step, which
hides the difference between the optimizers.
"""

import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import mean
from threading import Semaphore
from typing import Any

from transformers import PrinterCallback, ProgressCallback, TrainerCallback, TrainerControl, set_seed

from benchmarks.comparisons.tasks import Task
from hf_sgdhess import SGDHessMixin
from hf_sgdhess.compare.arms import ARMS
from hf_sgdhess.optim.soaphess import EARLY_STEPS

_LONGEST_TURN = 600  # seconds. After that, another trainer has failed


class _Turns(TrainerCallback):
    """Times each step of one trainer, and then waits while the others take theirs."""

    def __init__(self, own: Semaphore, following: Semaphore, steps: int) -> None:
        self._own, self._following, self._steps = own, following, steps
        self._started = 0.0
        self.seconds: list[float] = []

    def train(self, trainer: SGDHessMixin) -> float:
        """The mean seconds of a step in the whole run. Those not taken count as the ones after the early steps did."""
        for printer in (PrinterCallback, ProgressCallback):
            trainer.remove_callback(printer)
        trainer.add_callback(self)
        trainer.args.save_strategy = "no"
        self._wait()
        set_seed(0)
        trainer.train()
        self._following.release()
        early, late = self.seconds[:EARLY_STEPS], self.seconds[EARLY_STEPS:]
        early[0] = early[1]  # the first step also pays for the process's own warm-up
        return (sum(early) + mean(late) * (trainer.state.max_steps - EARLY_STEPS)) / trainer.state.max_steps

    def on_step_end(self, args: Any, state: Any, control: TrainerControl, **_: Any) -> None:
        self.seconds.append(time.perf_counter() - self._started)
        control.should_training_stop = len(self.seconds) == self._steps
        self._following.release()
        self._wait()

    def _wait(self) -> None:
        if not self._own.acquire(timeout=_LONGEST_TURN):
            raise TimeoutError("Another trainer has stopped taking turns.")
        self._started = time.perf_counter()


def relative_times(task: Task, data: Path, optimizers: Sequence[str]) -> dict[str, float]:
    arms = {"adamw": {"optim": "adamw_torch_fused"}} | {name: ARMS[name] for name in optimizers}
    arms |= {name: arms[name] | {"learning_rate": "auto"} for name in ("soaphess", "sgdhess") if name in arms}
    turns = [Semaphore(int(index == 0)) for index in range(len(arms))]
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(len(arms)) as pool:
        trainers = [task.trainer(data, Path(folder), flags) for flags in arms.values()]
        runs = [
            pool.submit(_Turns(own, following, task.timed_steps).train, trainer)
            for trainer, own, following in zip(trainers, turns, turns[1:] + turns[:1], strict=True)
        ]
        seconds = [run.result() for run in runs]
    print({name: f"{value:.3f} s a step" for name, value in zip(arms, seconds, strict=True)})
    return {name: round(value / seconds[0], 3) for name, value in zip(arms, seconds, strict=True)}
