"""Runs trials, and keeps each finished one on disk under a hash of its settings, so that none is run twice."""

import hashlib
import json
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hf_sgdhess.compare.trial import run_trial
from hf_sgdhess.errors import UsageError
from hf_sgdhess.tasks.output import read_versioned
from hf_sgdhess.trainer.record import write_json

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Trial:
    arm: str
    stage: str
    values: dict[str, Any]

    @property
    def key(self) -> str:
        return hashlib.sha256(json.dumps(self.values, sort_keys=True).encode()).hexdigest()[:16]


class Runner:
    """One run at a time, or they would slow each other and spoil the times."""

    def __init__(self, task_name: str, folder: Path) -> None:
        self._task_name, self._folder = task_name, folder
        self._has_run = False
        self._context: Any = multiprocessing.get_context("spawn")
        if sys.platform == "linux":  # pays for the imports once. Elsewhere, to fork after importing torch is unsafe
            self._context = multiprocessing.get_context("forkserver")
            self._context.set_forkserver_preload(["hf_sgdhess.compare.trial", f"hf_sgdhess.tasks.{task_name}.metrics"])

    def run(self, heading: str, trials: list[Trial]) -> list[dict[str, Any]]:
        print(heading, flush=True)
        runs = []
        for count, trial in enumerate(trials, start=1):
            path, rate, seed = self._folder / f"{trial.key}.json", trial.values["learning_rate"], trial.values["seed"]
            was_done = path.exists()
            if not was_done:
                write_json(
                    path, {"format_version": FORMAT_VERSION, "settings": trial.values, "result": self._execute(trial)}
                )
            result = read_versioned(path, FORMAT_VERSION)["result"]
            outcome = "diverged" if result["diverged"] else f"loss {result['eval_loss']:.4f}"
            cost = "already done" if was_done else f"{result['seconds']:.0f} s"
            print(f"  {count}/{len(trials)} {trial.arm}, rate {rate:g}, seed {seed}: {outcome}, {cost}", flush=True)
            runs.append({"arm": trial.arm, "stage": trial.stage, "seed": seed, "learning_rate": rate, **result})
        return runs

    def _execute(self, trial: Trial) -> dict[str, Any]:
        quiet, self._has_run = self._has_run, True
        with ProcessPoolExecutor(1, self._context) as process:
            try:
                return process.submit(run_trial, self._task_name, trial.values, quiet).result()
            except BrokenProcessPool:
                raise UsageError(
                    f"The run of {trial.arm} was killed, perhaps for lack of memory. Finished runs are kept: repeat "
                    "the command, with a smaller batch or without that arm."
                ) from None
            except KeyboardInterrupt:
                for child in multiprocessing.active_children():
                    child.terminate()
                raise
