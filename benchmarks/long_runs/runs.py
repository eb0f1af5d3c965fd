"""Makes one run under `accelerate launch`, and keeps every run as a line of docs/results/long_runs.jsonl."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parents[2]
FILE = ROOT / "docs" / "results" / "long_runs.jsonl"

Result = dict[str, Any]
_KEPT = ("train_runtime", "peak_learning_rate", "eval_loss", "eval_bleu", "eval_accuracy")
_KEPT_OF_THE_TEST = ("predict_loss", "predict_bleu", "predict_accuracy")


class Job(NamedTuple):
    """`recipe` is a path in the repository, and `data` a folder among the data sets."""

    task: str
    recipe: str
    data: str


JOBS = {
    "translation": Job("translation", "docs/results/translation_long.yaml", "iwslt14"),
    "image": Job("image", "docs/results/image_long.yaml", "cifar10"),
    "iwslt14": Job("translation", "configs/iwslt14_de_en.yaml", "iwslt14"),
}


class Run(NamedTuple):
    """`flags` go on top of the job's recipe. Each is written as name=value."""

    job: str
    optim: str
    steps: int
    flags: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return "-".join([self.job, self.optim, str(self.steps), *self.flags])

    def flag(self, name: str) -> str | None:
        return dict(flag.split("=", 1) for flag in self.flags).get(name)


def stored(file: Path = FILE) -> dict[Run, Result]:
    """Return the results of each run. A later line adds to an earlier one."""
    results: dict[Run, Result] = {}
    for line in map(json.loads, file.read_text(encoding="utf-8").splitlines() if file.exists() else []):
        run = Run(line["job"], line["optim"], line["steps"], tuple(line["flags"]))
        results[run] = results.get(run, {}) | line
    return results


def train(run: Run, data: Path, folder: Path) -> Result:
    """Train, or resume, in the folder. Return the scores on the validation split."""
    job = JOBS[run.job]
    if not (folder / "all_results.json").exists():
        flags = [f"config={ROOT / job.recipe}", f"optim={run.optim}", f"max_steps={run.steps}", *run.flags]
        _launch(f"train-{job.task}", f"dataset_name={data / job.data}", f"output_dir={folder}", *flags)
    return _results_in(folder, _KEPT)


def test(run: Run, data: Path, folder: Path) -> Result:
    """Return the test scores of the model that `train` left in the folder."""
    flags = [f"model_name_or_path={folder}", f"dataset_name={data / JOBS[run.job].data}", "do_predict=true"]
    _launch("evaluate", *flags, "do_eval=false", f"output_dir={folder / 'test'}")
    return _results_in(folder / "test", _KEPT_OF_THE_TEST)


def store(run: Run, result: Result, file: Path) -> None:
    with file.open("a", encoding="utf-8") as lines:
        print(json.dumps(run._asdict() | result), file=lines)


def _launch(command: str, *flags: str) -> None:
    launcher = [sys.executable, "-m", "accelerate.commands.launch", "--num_processes", "1"]
    subprocess.run([*launcher, "-m", "hf_sgdhess", command, *(f"--{flag}" for flag in flags)], check=True)


def _results_in(folder: Path, keys: tuple[str, ...]) -> Result:
    results = json.loads((folder / "all_results.json").read_text(encoding="utf-8"))
    return {key: float(f"{results[key]:.5g}") for key in keys if key in results}
