"""Runs a study in its folder, and writes the report."""

import dataclasses
import math
import os
import platform
from collections.abc import Callable
from typing import Any

import torch
import transformers

from hf_sgdhess.compare.advice import Settings, settings_of
from hf_sgdhess.compare.arms import PRESENT
from hf_sgdhess.compare.factors import catch_up_factors, factor_table
from hf_sgdhess.compare.plan import expected_runs
from hf_sgdhess.compare.plots import write_plots
from hf_sgdhess.compare.report import judged, markdown_table, untrained_loss
from hf_sgdhess.compare.results import Runs, finals_by_arm
from hf_sgdhess.compare.runner import FORMAT_VERSION, Runner, Trial
from hf_sgdhess.compare.study import Study
from hf_sgdhess.errors import UsageError
from hf_sgdhess.tasks.run_folder import RunFolder
from hf_sgdhess.utils.files import write_json


def run_study(study: Study, execute: Callable[[Trial, float], dict[str, Any]], folder: RunFolder, start: float) -> Runs:
    """`start` is the `time.time()` from which `max_minutes` counts."""
    plan, searches = study.plan, sum(arm.is_searched for arm in study.arms)
    lengths = expected_runs(plan, study.arms, study.values(study.arms[0], final=True)["do_predict"])
    cost = f"This comparison makes {len(lengths)} runs, with about {sum(lengths):.3g} times the steps of one training."
    if extra := plan.extra_tries * searches:
        cost += f" Up to {extra} more follow if a best learning rate lies at the edge of those tried."
    print(cost, flush=True)
    deadline = start + 60 * (plan.max_minutes or math.inf)
    runs = study.run(Runner(execute, folder, deadline, sum(lengths)))
    if not runs:
        raise UsageError(f"No run ended within max_minutes={plan.max_minutes:g}. Raise it, or shorten the training.")
    return runs


def write_report(
    folder: RunFolder,
    settings: dict[str, Any],
    study: Study,
    runs: Runs,
    metric: str | None,
    spelt: Callable[[Settings], str],
) -> dict[str, Any]:
    """Print and store the results. `spelt` turns the winner's settings into the text to paste."""
    factors, arms = catch_up_factors(runs, study.arms), {arm.label: arm for arm in study.arms}
    winner, verdict = judged(runs, factors, list(arms))
    best = settings_of(study, arms[winner], finals_by_arm(runs)[winner][0]["learning_rate"]) if winner else None
    results = {
        "format_version": FORMAT_VERSION,
        "verdict": verdict,
        "winner": winner,
        "winner_settings": best,
        "untrained_loss": (start := untrained_loss(runs)),
        "factors": [factor._asdict() for factor in factors],
        **settings,
        "metric": f"eval_{metric or 'loss'}",
        "plan": dataclasses.asdict(study.plan),
        "machine": _machine(),
        "runs": runs,
    }
    report = f"{verdict}\n\n{markdown_table(runs, metric)}"
    if start is not None:
        report += f"The untrained model has a validation loss of {start:.3f}.\n"
    report += factor_table(factors)
    if best is not None:
        report += "\nKeep your present settings.\n" if winner == PRESENT else f"\n{spelt(best)}"
    with folder.publishing(stage="reported") as drafts:
        write_json(drafts / "results.json", results)
        (drafts / "results.md").write_text(report, encoding="utf-8")
        write_plots(runs, drafts)
    print(f"Results and plots are in {folder.path}\n\n{report}")
    return results


def _machine() -> dict[str, Any]:
    device = torch.cuda.get_device_name() if torch.cuda.is_available() else f"{platform.machine()} CPU"
    return {
        "device": device,
        "cores": os.cpu_count(),
        "torch": torch.__version__,
        "transformers": transformers.__version__,
    }
