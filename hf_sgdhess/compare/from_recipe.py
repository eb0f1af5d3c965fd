"""`hf-sgdhess compare`: a comparison whose runs are those of a recipe."""

import argparse
import logging
import multiprocessing
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from pathlib import Path
from typing import Any

from hf_sgdhess.compare import fingerprint
from hf_sgdhess.compare.advice import as_flags
from hf_sgdhess.compare.conduct import run_study, write_report
from hf_sgdhess.compare.folder import comparison_folder
from hf_sgdhess.compare.measure import measured_training
from hf_sgdhess.compare.plan import CompareArguments, planned
from hf_sgdhess.compare.runner import Trial
from hf_sgdhess.compare.study import Study
from hf_sgdhess.data.yaml_file import read_yaml
from hf_sgdhess.errors import UsageError
from hf_sgdhess.tasks.models import PretrainedArguments
from hf_sgdhess.tasks.progress import silence_other_bars
from hf_sgdhess.tasks.recipes import TASKS, Recipe, RecipeArguments, build_settings, find_recipe, training_flags
from hf_sgdhess.tasks.task import Task
from hf_sgdhess.tasks.train import prepare
from hf_sgdhess.tasks.trainer import TaskTrainer
from hf_sgdhess.utils.flags import Flags, build

_SET_BY_THE_STUDY = {
    "optim": "Name optimizers in --arms.",
    "learning_rate": "Write ARM:start_rate=0.1 to centre an arm's search, or ARM:learning_rate=0.1 to skip it.",
    "seed": "Give --seeds.",
    "push_to_hub": "It saves no models.",
    "resume_from_checkpoint": "Repeat the command, and it continues from the runs that finished.",
}


def compare(argv: list[str], description: str) -> None:
    task = _task_of(argv)
    given = training_flags(task, RecipeArguments, CompareArguments).parse(argv, "hf-sgdhess compare", description)
    if int(os.environ.get("WORLD_SIZE", "1")) > 1:
        raise UsageError("compare starts its own processes. Run it without a launcher.")
    for flag in _SET_BY_THE_STUDY.keys() & given.keys():
        raise UsageError(f"compare does not take --{flag}. {_SET_BY_THE_STUDY[flag]}")
    recipe = Recipe.read(config := given.pop("config", None), task)
    path, overwrite = Path(given.pop("output_dir", "runs/compare")), given.pop("overwrite_output_dir", False)
    given.pop("hub_token", None)  # nothing is uploaded, and the flags are written into the results
    flags = {key: value for key, value in given.items() if key not in Flags([CompareArguments]).fields}
    present = build_settings(task, recipe.with_flags(flags)).training
    plan, arms = planned(given, present, training_flags(task))
    study = Study(recipe, flags, arms, plan)
    for arm in study.arms:  # a mistake in the last arm should not wait for the runs of the first
        build_settings(task, study.values(arm))

    in_force = partial(recipe.without_replaced_data, flags=flags)
    every = [in_force(study.values(arm, final=True)) for arm in study.arms]
    settings = {"task": task.name, "config": config, "flags": flags}
    settings |= {"fingerprints": _model_digests(every), "data": _data_digests(task, study, every)}
    with comparison_folder(path, settings, overwrite) as folder:
        runs = run_study(study, RecipeRuns(task.name, in_force), folder, time.time())
        write_report(folder, settings, study, runs, task.metric, as_flags)


def _model_digests(every: list[dict[str, Any]]) -> dict[str, str]:
    """For each model that an arm names, and each local tokenizer, processor or configuration."""
    models = {
        f"{x['model_name_or_path']}@{x.get('model_revision') or 'main'}": x
        for x in every
        if x.get("model_name_or_path")
    }
    parts = {values.get(key) for values in every for key in ("tokenizer_name", "image_processor_name", "config_name")}
    folders = {
        name: fingerprint.of_files(PretrainedArguments(name), "") for name in parts if name and Path(name).is_dir()
    }
    return folders | {source: fingerprint.of_checkpoint(values) for source, values in models.items()}


def _data_digests(task: type[Task], study: Study, every: list[dict[str, Any]]) -> dict[str, Any]:
    """For each split. That of an arm with data flags of its own is listed under the arm's label."""
    silence_other_bars(wanted=False)
    kind, digests = task.argument_classes[0], dict[str, Any]()
    fields = Flags([kind]).fields.keys()
    sources = {
        f" of {arm.label}" if fields & arm.flags.keys() else "": x for arm, x in zip(study.arms, every, strict=True)
    }
    for owner, values in sources.items():
        data = task.load_data(build(kind, values), ["train", "validation", *["test"] * values["do_predict"]])
        digests |= {f"{split}{owner}": digest for split, digest in data.digests.items()}
    return digests


def _task_of(argv: list[str]) -> type[Task]:
    """Which flags exist depends on the task, so that is read first."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    for flag in ("--task", "--config", "--source_lang"):
        parser.add_argument(flag, nargs="?")
    early, rest = parser.parse_known_args(argv)
    name = early.task or (early.config and read_yaml(find_recipe(early.config)).get("task"))
    if not name and (early.source_lang or {"--help-all", "--help_all"} & set(rest)):
        name = "translation"
    if name not in TASKS:
        raise UsageError(f"Give a recipe with --config, or --task as one of: {', '.join(TASKS)}.")
    return TASKS[name]


class RecipeRuns:
    """Runs each trial in a process of its own, so that its peak memory is its own."""

    def __init__(self, task_name: str, in_force: Callable[[dict[str, Any]], dict[str, Any]]) -> None:
        self._task_name, self._in_force, self._has_run = task_name, in_force, False
        self._context: Any = multiprocessing.get_context("spawn")
        if sys.platform == "linux":  # pays for the imports once. Elsewhere, to fork after importing torch is unsafe
            self._context = multiprocessing.get_context("forkserver")
            self._context.set_forkserver_preload([__name__, f"hf_sgdhess.tasks.{task_name}.metrics"])

    def __call__(self, trial: Trial, deadline: float) -> dict[str, Any]:
        quiet, self._has_run = self._has_run, True
        with ProcessPoolExecutor(1, self._context) as process:
            try:
                return process.submit(_run, self._task_name, self._in_force(trial.values), quiet, deadline).result()
            except BrokenProcessPool:
                raise UsageError(
                    f"The run of {trial.arm} was killed, perhaps for lack of memory. Finished runs are kept: repeat "
                    "the command, with a smaller batch or without that arm."
                ) from None
            except KeyboardInterrupt:
                for child in multiprocessing.active_children():
                    child.terminate()
                raise


def _run(task_name: str, values: dict[str, Any], quiet: bool, deadline: float) -> dict[str, Any]:
    silence_other_bars(wanted=False)
    if quiet:  # the first run has shown the warnings that all would repeat
        warnings.simplefilter("ignore")
        logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        settings = build_settings(TASKS[task_name], {**values, "output_dir": scratch, "log_level": "error"})
        task = prepare(TASKS[task_name], settings)
        result = measured_training(TaskTrainer(task, settings), deadline) | {f"eval_{task.metric}": None}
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
