"""Makes one run of a job, and keeps every run as a line of docs/results/jobs.jsonl."""

import contextlib
import io
import json
import math
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import torch
import transformers

from benchmarks.jobs.catalog import JOBS
from benchmarks.jobs.job import Arguments, Job, Setup
from hf_sgdhess import DivergenceError

FILE = Path(__file__).parents[2] / "docs" / "results" / "jobs.jsonl"
HEAD_RATIO = 8  # a new head wants a higher learning rate than the pretrained weights
UNTRAINED, CUSTOMARY, AUTO = "untrained", "customary", "auto"

Result = dict[str, Any]
_SHARED: Arguments = {
    "warmup_steps": 0.1,
    "per_device_eval_batch_size": 50,
    "use_cpu": True,
    "bf16": False,
    "disable_tqdm": True,
    "save_strategy": "no",
    "logging_strategy": "no",
    "report_to": "none",
}


class Run(NamedTuple):
    """`rate` is a fixed learning rate, or one of `UNTRAINED`, `CUSTOMARY` and `AUTO`."""

    job: str
    optim: str
    rate: float | str
    seed: int = 0


def stored(file: Path = FILE) -> dict[Run, Result]:
    lines = map(json.loads, file.read_text(encoding="utf-8").splitlines() if file.exists() else [])
    return {Run(*map(line.get, Run._fields)): line for line in lines}


def loss_of(result: Result) -> float:
    """A run that diverged has no loss, and counts as the worst."""
    return math.inf if result["loss"] is None else float(result["loss"])


def swept(results: dict[Run, Result], job: str, optim: str) -> dict[float, float]:
    """Return the loss at each fixed learning rate."""
    own = {run.rate: result for run, result in results.items() if (run.job, run.optim) == (job, optim)}
    return {rate: loss_of(result) for rate, result in own.items() if isinstance(rate, float)}


def set_up(run: Run, data: Path, folder: str, **more: Any) -> Setup:
    """Build the run's trainer. `more` has further training arguments."""
    job = JOBS[run.job]
    sizes = {"max_steps": job.steps, "per_device_train_batch_size": job.batch}
    arguments = _SHARED | sizes | job.arguments | _optimizer_arguments(run, job)
    transformers.set_seed(run.seed)
    return job.build(data, arguments | {"output_dir": folder, "seed": run.seed} | more)


def _optimizer_arguments(run: Run, job: Job) -> Arguments:
    rate = job.customary if run.rate in (UNTRAINED, CUSTOMARY) else run.rate
    arguments: Arguments = {"optim": run.optim, "learning_rate": rate}
    if run.optim == "adamw" and run.rate != AUTO:
        arguments["optim"] = "adamw_torch_fused"  # Trainer's default
    if run.optim in ("sgdhess", "adamhess"):
        arguments["hvp"] = "extrapolate"  # it trains as the exact product does, in half the time
    if run.optim == "sgdhess":
        return arguments | job.sgd_arguments
    if job.has_new_head and isinstance(run.rate, float):
        arguments["head_learning_rate"] = HEAD_RATIO * run.rate
    return arguments


def carried_out(run: Run, data: Path) -> Result:
    """Train on one core, and score on the validation set."""
    torch.set_num_threads(1)
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    result: Result = run._asdict()
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        trainer, score = set_up(run, data, folder)
        if run.rate != UNTRAINED:
            start = time.process_time()
            try:
                metrics = trainer.train().metrics
            except DivergenceError:
                return result | {"loss": None}
            result["seconds"] = round(time.process_time() - start, 1)
            result |= {key: float(f"{value:.3g}") for key, value in metrics.items() if key.startswith("peak_")}
        scores = trainer.evaluate()
        metric = scores.get("eval_metric") if score is None else score()
    result["loss"] = float(f"{scores['eval_loss']:.5g}") if math.isfinite(scores["eval_loss"]) else None
    return result if metric is None else result | {"metric": round(metric, 4)}


def store(result: Result, file: Path) -> None:
    with file.open("a", encoding="utf-8") as lines:
        print(json.dumps(result), file=lines)
