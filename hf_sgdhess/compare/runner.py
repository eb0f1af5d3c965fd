"""Runs trials, and keeps each finished one on disk under a hash of its settings, so that none is run twice."""

import hashlib
import json
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hf_sgdhess.compare.trial import run_trial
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
    def __init__(self, task_name: str, folder: Path, jobs: int) -> None:
        self._task_name, self._folder, self._jobs = task_name, folder, jobs
        self._started = 0
        self._context: Any = multiprocessing.get_context("spawn")
        if "forkserver" in multiprocessing.get_all_start_methods():  # pays for the imports once, not for each run
            self._context = multiprocessing.get_context("forkserver")
            self._context.set_forkserver_preload(["hf_sgdhess.compare.trial", f"hf_sgdhess.tasks.{task_name}.metrics"])

    def run(self, heading: str, trials: list[Trial]) -> list[dict[str, Any]]:
        waiting = {trial.key: trial for trial in trials if not self._path(trial).exists()}
        print(f"{heading}: {len(trials)} runs, {len(trials) - len(waiting)} already done", flush=True)
        if waiting:
            self._execute(list(waiting.values()))
        return [self._entry(trial) for trial in trials]

    def _execute(self, trials: list[Trial]) -> None:
        threads = None if self._jobs == 1 else max(1, (os.cpu_count() or 1) // self._jobs)
        pool = ProcessPoolExecutor(self._jobs, self._context, max_tasks_per_child=1)
        try:
            futures = {}
            for trial in trials:
                futures[pool.submit(run_trial, self._task_name, trial.values, threads, self._started > 0)] = trial
                self._started += 1
            for count, future in enumerate(as_completed(futures), start=1):
                trial, result = futures[future], future.result()
                write_json(
                    self._path(trial), {"format_version": FORMAT_VERSION, "settings": trial.values, "result": result}
                )
                outcome = "diverged" if result["diverged"] else f"loss {result['eval_loss']:.4f}"
                rate, seed = trial.values["learning_rate"], trial.values["seed"]
                print(
                    f"  {count}/{len(trials)} {trial.arm}, rate {rate:g}, seed {seed}: {outcome}, {result['seconds']:.0f} s",
                    flush=True,
                )
        except BaseException:
            pool.shutdown(wait=False, cancel_futures=True)
            for child in multiprocessing.active_children():
                child.terminate()
            raise
        pool.shutdown()

    def _entry(self, trial: Trial) -> dict[str, Any]:
        place = {"arm": trial.arm, "stage": trial.stage, "seed": trial.values["seed"]}
        result = read_versioned(self._path(trial), FORMAT_VERSION)["result"]
        return {**place, "learning_rate": trial.values["learning_rate"], **result}

    def _path(self, trial: Trial) -> Path:
        return self._folder / f"{trial.key}.json"
