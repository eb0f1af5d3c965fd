"""`hf-sgdhess compare`, from its flags to its report."""

import argparse
import dataclasses
import os
from pathlib import Path

from hf_sgdhess.compare import fingerprint
from hf_sgdhess.compare.arms import parse_arms
from hf_sgdhess.compare.folder import claim, write_report
from hf_sgdhess.compare.recipe_runs import RecipeRuns
from hf_sgdhess.compare.runner import Runner
from hf_sgdhess.compare.study import CompareArguments, Study
from hf_sgdhess.data import read_yaml
from hf_sgdhess.errors import UsageError
from hf_sgdhess.tasks.flags import build
from hf_sgdhess.tasks.recipes import TASKS, Recipe, RecipeArguments, build_settings, find_recipe, training_flags
from hf_sgdhess.tasks.task import Task

_SET_BY_THE_STUDY = {
    "optim": "Name optimizers in --arms.",
    "learning_rate": "Write ARM:start_rate=0.1 to centre an arm's search, or ARM:learning_rate=0.1 to fix its rate.",
    "seed": "Give --seeds.",
    "push_to_hub": "It saves no models.",
    "resume_from_checkpoint": "Repeat the command, and it goes on from the runs that finished.",
}


def compare(argv: list[str], description: str) -> None:
    task = _task_of(argv)
    given = training_flags(task, RecipeArguments, CompareArguments).parse(argv, "hf-sgdhess compare", description)
    if int(os.environ.get("WORLD_SIZE", "1")) > 1:
        raise UsageError("compare starts its own processes. Run it without a launcher.")
    for flag in _SET_BY_THE_STUDY.keys() & given.keys():
        raise UsageError(f"compare does not take --{flag}. {_SET_BY_THE_STUDY[flag]}")
    plan, config = build(CompareArguments, given), given.pop("config", None)
    folder, overwrite = Path(given.pop("output_dir", "runs/compare")), given.pop("overwrite_output_dir", False)
    flags = {key: value for key, value in given.items() if key not in dataclasses.asdict(plan)}
    study = Study(Recipe.read(config, task), flags, parse_arms(plan.arms, training_flags(task)), plan)
    for arm in study.arms:  # a mistake in the last arm should not wait for the runs of the first
        build_settings(task, study.values(arm))

    every = [values for values in map(study.values, study.arms) if values.get("model_name_or_path")]
    pretrained = {
        f"{values['model_name_or_path']}@{values.get('model_revision') or 'main'}": values for values in every
    }
    fingerprints = {source: fingerprint.of_checkpoint(values) for source, values in pretrained.items()}
    settings = {"task": task.name, "config": config, "flags": flags, "fingerprints": fingerprints}
    claim(folder, settings, overwrite)
    runs = study.run(Runner(RecipeRuns(task.name), folder / "runs"))
    write_report(folder, settings, study, runs, task.metric)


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
