"""A comparison's folder: the check that it belongs to this comparison, and the report in it."""

import dataclasses
import json
import os
import platform
import warnings
from pathlib import Path
from typing import Any

import torch
import transformers

from hf_sgdhess.compare.factors import catch_up_factors, factor_table
from hf_sgdhess.compare.plots import write_plots
from hf_sgdhess.compare.report import markdown_table, verdict
from hf_sgdhess.compare.results import Runs
from hf_sgdhess.compare.runner import FORMAT_VERSION
from hf_sgdhess.compare.study import Study
from hf_sgdhess.errors import UsageError
from hf_sgdhess.utils.files import make_folder, read_versioned, write_json

# Each is in a run's key. Test scores may be asked for later, and 0.1.0 stored `hvp` and `rank` otherwise.
_MAY_DIFFER = ("do_predict", "hvp", "rank", "hub_token")  # the last is no longer stored


def open_comparison_folder(folder: Path, settings: dict[str, Any], overwrite: bool) -> None:
    """Create or reopen the folder. Arms, seeds and tries may be added, but another comparison needs `overwrite`."""
    record, finished = folder / "settings.json", list(folder.glob("runs/*.json"))
    if overwrite:
        for path in finished:
            path.unlink()
    elif finished and record.exists():
        settings = _continuing(read_versioned(record, FORMAT_VERSION)["settings"], settings, folder)
    make_folder(folder / "runs")
    write_json(record, {"format_version": FORMAT_VERSION, "settings": settings})


def _continuing(stored: dict[str, Any], settings: dict[str, Any], folder: Path) -> dict[str, Any]:
    fix = "Choose another output_dir, or give the command --overwrite_output_dir."
    if _identity(stored) != _identity(settings):
        raise UsageError(f"{folder} holds another comparison. {fix}")
    known, given = stored.get("fingerprints", {}), settings["fingerprints"]
    if any(known.get(source, digest) != digest for source, digest in given.items()):
        raise UsageError(f"{folder} holds a comparison on another checkpoint or adapter. {fix}")
    if given and "fingerprints" not in stored:
        warnings.warn(f"{folder} does not record its model's weights. If they have changed: {fix}", stacklevel=4)
    return settings | {"fingerprints": known | given}


def _identity(settings: dict[str, Any]) -> dict[str, Any]:
    """Return what must agree to continue."""
    flags = {key: value for key, value in settings["flags"].items() if key not in _MAY_DIFFER}
    return json.loads(json.dumps({**settings, "flags": flags, "fingerprints": None}))


def write_report(
    folder: Path, settings: dict[str, Any], study: Study, runs: Runs, metric: str | None
) -> dict[str, Any]:
    factors = catch_up_factors(runs, study.arms)
    results = {
        "format_version": FORMAT_VERSION,
        "verdict": verdict(runs, factors),
        "factors": [factor._asdict() for factor in factors],
        **settings,
        "metric": f"eval_{metric or 'loss'}",
        "plan": dataclasses.asdict(study.plan),
        "machine": _machine(),
        "runs": runs,
    }
    write_json(folder / "results.json", results)
    report = f"{results['verdict']}\n\n{markdown_table(runs, metric)}{factor_table(factors)}"
    (folder / "results.md").write_text(report, encoding="utf-8")
    write_plots(runs, folder)
    print(f"\n{report}\nResults and plots are in {folder}")
    return results


def _machine() -> dict[str, Any]:
    device = torch.cuda.get_device_name() if torch.cuda.is_available() else f"{platform.machine()} CPU"
    return {
        "device": device,
        "cores": os.cpu_count(),
        "torch": torch.__version__,
        "transformers": transformers.__version__,
    }
