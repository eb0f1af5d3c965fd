"""`hf-sgdhess compare`, from its flags to its report."""

import argparse
import dataclasses
import json
import os
import platform
from pathlib import Path
from typing import Any

import torch
import transformers

from hf_sgdhess.compare.arms import parse_arms
from hf_sgdhess.compare.plots import write_plots
from hf_sgdhess.compare.runner import FORMAT_VERSION, Runner
from hf_sgdhess.compare.study import CompareArguments, Study
from hf_sgdhess.compare.table import markdown_table
from hf_sgdhess.data import read_yaml
from hf_sgdhess.errors import UsageError
from hf_sgdhess.tasks.flags import build
from hf_sgdhess.tasks.output import make_folder, read_versioned
from hf_sgdhess.tasks.recipes import TASKS, Recipe, RecipeArguments, build_settings, find_recipe, training_flags
from hf_sgdhess.tasks.task import Task
from hf_sgdhess.trainer.record import write_json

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

    settings = {"task": task.name, "config": config, "flags": flags}
    _claim(folder, settings, overwrite)
    runs = study.run(Runner(task.name, folder / "runs"))
    header = {"format_version": FORMAT_VERSION, **settings, "metric": f"eval_{task.metric}"}
    write_json(
        folder / "results.json", {**header, "plan": dataclasses.asdict(plan), "machine": _machine(), "runs": runs}
    )
    table = markdown_table(runs, task.metric)
    (folder / "results.md").write_text(table, encoding="utf-8")
    write_plots(runs, folder)
    print(f"\n{table}\nResults and plots are in {folder}")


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


def _claim(folder: Path, settings: dict[str, Any], overwrite: bool) -> None:
    """More arms, seeds or tries may be added to a comparison, but another one may not replace it unasked."""
    record, finished = folder / "settings.json", list(folder.glob("runs/*.json"))
    if overwrite:
        for path in finished:
            path.unlink()
    elif finished and record.exists() and read_versioned(record)["settings"] != json.loads(json.dumps(settings)):
        raise UsageError(
            f"{folder} holds another comparison. Choose another --output_dir, or add --overwrite_output_dir."
        )
    make_folder(folder / "runs")
    write_json(record, {"format_version": FORMAT_VERSION, "settings": settings})


def _machine() -> dict[str, Any]:
    device = torch.cuda.get_device_name() if torch.cuda.is_available() else f"{platform.machine()} CPU"
    return {
        "device": device,
        "cores": os.cpu_count(),
        "torch": torch.__version__,
        "transformers": transformers.__version__,
    }
