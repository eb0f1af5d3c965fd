"""Runs trials, and keeps each finished one on disk under a hash of its settings, so that none is run twice."""

import hashlib
import json
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from hf_sgdhess.compare.measure import OutOfTime
from hf_sgdhess.compare.results import shown_rate
from hf_sgdhess.tasks.run_folder import RunFolder
from hf_sgdhess.utils.files import read_versioned, write_json

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Trial:
    arm: str
    stage: str
    values: dict[str, Any]
    length: float = 1  # as a multiple of the user's own training

    def key(self, behaviour: str | None = None) -> str:
        """Return the name of the trial's file. `behaviour` stands for all else that its result depends on."""
        content = self.values if behaviour is None else [self.values, behaviour]
        return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


class Runner:
    """Runs one trial at a time, since parallel runs would slow each other and spoil the times.

    Args:
        execute: Runs a trial, and raises `OutOfTime` once `time.time()` passes its second argument.
        folder: Keeps the finished runs.
        deadline: The `time.time()` at which all runs must end. None starts that is not expected to end by then.
        planned_length: The summed length of all planned trials, from which the time left is estimated.
    """

    def __init__(
        self,
        execute: Callable[[Trial, float], dict[str, Any]],
        folder: RunFolder,
        deadline: float = math.inf,
        planned_length: float = 0,
    ) -> None:
        self._execute, self._folder, self._planned_length = execute, folder, planned_length
        self._deadline = deadline
        self._pace = 0.0  # seconds for a length of 1
        self._seen: dict[str, float] = {}  # the lengths of the finished trials, by file

    def run(self, heading: str, trials: list[Trial]) -> list[dict[str, Any]]:
        """Return the trials' runs, without those for which there was no time."""
        if trials:
            print(heading, flush=True)
        runs = []
        for count, trial in enumerate(trials, start=1):
            name = f"runs/{trial.key(self._folder.record['settings'].get('behaviour'))}.json"
            rate, seed = trial.values["learning_rate"], trial.values["seed"]
            opening = f"  {count}/{len(trials)} {trial.arm}, lr {shown_rate(rate)}, seed {seed}:"
            had_pace, was_done = bool(self._pace), (path := self._folder.path / name).exists()
            if not was_done and not self._run_and_store(trial, name):
                print(opening, "no time left", flush=True)
                continue
            result, self._seen[name] = read_versioned(path, FORMAT_VERSION)["result"], trial.length
            outcome = "diverged" if result["diverged"] else f"loss {result['eval_loss']:.4f}"
            print(opening, f"{outcome},", "already done" if was_done else f"{result['seconds']:.0f} s", flush=True)
            if self._pace and not had_pace and (left := self._planned_length - sum(self._seen.values())) > 0:
                print(f"At this pace, the other runs take about {left * self._pace / 60:.1f} minutes.", flush=True)
            runs.append({"arm": trial.arm, "stage": trial.stage, "seed": seed, "learning_rate": rate, **result})
        return runs

    def _run_and_store(self, trial: Trial, name: str) -> bool:
        if (start := time.time()) + self._pace * trial.length > self._deadline:
            return False
        try:
            result = self._execute(trial, self._deadline)
        except OutOfTime:
            return False
        if not result["diverged"]:  # or else it may have ended early
            self._pace = (time.time() - start) / trial.length
        with self._folder.publishing() as drafts:
            (drafts / "runs").mkdir()
            write_json(drafts / name, {"format_version": FORMAT_VERSION, "settings": trial.values, "result": result})
        return True
