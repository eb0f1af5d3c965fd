"""Runs the checks on every rank, and prints Markdown for a bug report."""

import platform
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

import accelerate
import torch
import transformers
from accelerate import PartialState
from accelerate.utils import broadcast_object_list, gather_object, patch_environment

import hf_sgdhess
from hf_sgdhess.doctor import costs
from hf_sgdhess.doctor.checks import Check, checks_of
from hf_sgdhess.doctor.reference_run import ReferenceRun
from hf_sgdhess.errors import abridged
from hf_sgdhess.optim.matrix_layout import without_soaphess_summary
from hf_sgdhess.utils.options import option

_PACKAGES = (hf_sgdhess, torch, transformers, accelerate)


@dataclass
class DoctorArguments:
    use_cpu: bool = option(False, "Run on the CPU even if there is a GPU.")


def run_doctor(args: DoctorArguments) -> bool:
    """Run the checks, and return whether every one that could be run passed."""
    transformers.logging.disable_progress_bar()
    with without_soaphess_summary():
        return _run_checks(args)


def _run_checks(args: DoctorArguments) -> bool:
    state = PartialState(cpu=args.use_cpu or not torch.accelerator.is_available())
    say = print if state.is_main_process else lambda *_, **__: None
    device, ranks = state.device, state.num_processes
    (folder,) = broadcast_object_list([tempfile.mkdtemp(prefix="hf-sgdhess-") if state.is_main_process else None])
    say(_setup(state), "\n\n| check | of | gap | limit | result |\n|---|---|---|---|---|")
    passed = True
    # Each check chooses its own precision, whatever the launcher was told.
    with patch_environment(accelerate_mixed_precision="no"):
        for check in checks_of(ReferenceRun(device, ranks, Path(folder))):
            gap, result = ("", f"not run: {check.obstacle}") if check.obstacle else _outcome(check)
            passed &= not result.startswith("FAILED")
            say(f"| {check.name} | {check.subject} | {gap} | {check.limit:g} | {result} |", flush=True)
    PartialState().wait_for_everyone()
    shutil.rmtree(folder, ignore_errors=True)

    seconds = costs.seconds_per_step(device)
    say(f"\n| a step at width {costs.WIDTH}, {costs.SENTENCES * costs.LENGTH} tokens | ms | SGD steps |\n|---|---|---|")
    for name, cost in seconds.items():
        say(f"| {name} | {1000 * cost:.1f} | {cost / seconds['sgd']:.2f} |")
    say(
        "\nEvery check that was run passed." if passed else "\nA check FAILED. Please report it, with all of the above."
    )
    return passed


def _outcome(check: Check) -> tuple[str, str]:
    """Return the gap and the result on the worst rank."""
    try:
        found: float | str = check.gap()
    except Exception as error:  # a crash is a finding too, and the other checks may still tell more
        found = f"{type(error).__name__}: {abridged(error)}".replace("|", "/")
    everywhere = gather_object([found])
    if crashes := [entry for entry in everywhere if isinstance(entry, str)]:
        return "", f"FAILED: {crashes[0]}"
    gap = float(torch.tensor(everywhere, dtype=torch.float64).max())
    return f"{gap:.1e}", "ok" if gap <= check.limit else "FAILED"


def _setup(state: PartialState) -> str:
    versions = ", ".join(f"{package.__name__} {package.__version__}" for package in _PACKAGES)
    device = state.device.type
    if device == "cuda":
        device = f"{torch.cuda.get_device_name(state.device)}, CUDA {torch.version.cuda}"
    ranks = f"{state.num_processes} ranks on {torch.distributed.get_backend()}" if state.num_processes > 1 else "1 rank"
    return f"{versions}\nPython {platform.python_version()} on {platform.platform()}; {device}; {ranks}"
