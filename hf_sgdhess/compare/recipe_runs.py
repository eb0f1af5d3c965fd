"""The command's runs. Each has a process of its own, so that its peak memory is its own."""

import logging
import multiprocessing
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from hf_sgdhess.compare.measure import measured_training
from hf_sgdhess.compare.runner import Trial
from hf_sgdhess.errors import UsageError
from hf_sgdhess.tasks.progress import silence_other_bars
from hf_sgdhess.tasks.recipes import TASKS, build_settings
from hf_sgdhess.tasks.train import prepare
from hf_sgdhess.tasks.trainer import TaskTrainer


class RecipeRuns:
    def __init__(self, task_name: str) -> None:
        self._task_name, self._has_run = task_name, False
        self._context: Any = multiprocessing.get_context("spawn")
        if sys.platform == "linux":  # pays for the imports once. Elsewhere, to fork after importing torch is unsafe
            self._context = multiprocessing.get_context("forkserver")
            self._context.set_forkserver_preload([__name__, f"hf_sgdhess.tasks.{task_name}.metrics"])

    def __call__(self, trial: Trial) -> dict[str, Any]:
        quiet, self._has_run = self._has_run, True
        with ProcessPoolExecutor(1, self._context) as process:
            try:
                return process.submit(_run, self._task_name, trial.values, quiet).result()
            except BrokenProcessPool:
                raise UsageError(
                    f"The run of {trial.arm} was killed, perhaps for lack of memory. Finished runs are kept: repeat "
                    "the command, with a smaller batch or without that arm."
                ) from None
            except KeyboardInterrupt:
                for child in multiprocessing.active_children():
                    child.terminate()
                raise


def _run(task_name: str, values: dict[str, Any], quiet: bool) -> dict[str, Any]:
    silence_other_bars(wanted=False)
    if quiet:  # the first run has shown the warnings that all would repeat
        warnings.simplefilter("ignore")
        logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        settings = build_settings(TASKS[task_name], {**values, "output_dir": scratch})
        task = prepare(TASKS[task_name], settings)
        result = measured_training(TaskTrainer(task, settings)) | {f"eval_{task.metric}": None}
        result["peak_memory_mib"] = result["peak_memory_mib"] or _peak_of_the_process_mib()
        for split, prefix in (("validation", "eval"), ("test", "predict")):
            if split in task.splits and not result["diverged"]:
                metrics = task.scorer(task.model, task.splits[split]).metrics
                result |= {f"{prefix}_{name}": round(metrics[name], 5) for name in task.metrics if name in metrics}
    return result


def _peak_of_the_process_mib() -> int | None:
    if sys.platform == "win32":
        return None
    import resource

    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))
