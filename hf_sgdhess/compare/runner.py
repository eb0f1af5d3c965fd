"""Runs trials, and keeps each finished one on disk under a hash of its settings, so that none is run twice."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from hf_sgdhess.compare.results import shown_rate
from hf_sgdhess.tasks.run_folder import RunFolder
from hf_sgdhess.utils.files import read_versioned, write_json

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
    """Runs one trial at a time, since parallel runs would slow each other and spoil the times."""

    def __init__(self, execute: Callable[[Trial], dict[str, Any]], folder: RunFolder) -> None:
        self._execute, self._folder = execute, folder

    def run(self, heading: str, trials: list[Trial]) -> list[dict[str, Any]]:
        print(heading, flush=True)
        runs = []
        for count, trial in enumerate(trials, start=1):
            name, rate, seed = f"runs/{trial.key}.json", trial.values["learning_rate"], trial.values["seed"]
            if not (was_done := (path := self._folder.path / name).exists()):
                run = {"format_version": FORMAT_VERSION, "settings": trial.values, "result": self._execute(trial)}
                with self._folder.publishing() as drafts:
                    (drafts / "runs").mkdir()
                    write_json(drafts / name, run)
            result = read_versioned(path, FORMAT_VERSION)["result"]
            outcome = "diverged" if result["diverged"] else f"loss {result['eval_loss']:.4f}"
            cost = "already done" if was_done else f"{result['seconds']:.0f} s"
            print(
                f"  {count}/{len(trials)} {trial.arm}, lr {shown_rate(rate)}, seed {seed}: {outcome}, {cost}",
                flush=True,
            )
            runs.append({"arm": trial.arm, "stage": trial.stage, "seed": seed, "learning_rate": rate, **result})
        return runs
