"""The tasks of docs/results.md, with the arms that each compares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.comparisons import trainers
from hf_sgdhess import SGDHessMixin, compare_optimizers
from hf_sgdhess.compare.arms import ARMS
from hf_sgdhess.compare.from_recipe import compare
from hf_sgdhess.data import read_yaml
from hf_sgdhess.tasks import recipes
from hf_sgdhess.tasks.train import prepare
from hf_sgdhess.tasks.trainer import TaskTrainer
from hf_sgdhess.trainer.arguments import with_values

GRID_FACTOR = 2


@dataclass(frozen=True, kw_only=True)
class Task:
    """A model, a data set and a length of training.

    Args:
        title: The task's name in tables and plots.
        data: The data set's folder, inside the one that `--data` names.
        arms: The arms of its comparison.
        seeds: The seeds of the final runs.
        evaluations: The points on each validation curve.
        timed_steps: How many steps `step_times` measures.
    """

    title: str
    data: str
    arms: Sequence[str] = ()
    seeds: Sequence[int] = (0, 1, 2)
    evaluations: int = 2
    timed_steps: int = 50

    def compare(self, data: Path, output_dir: Path, arms: Sequence[str], seeds: Sequence[int], test: bool) -> None:
        raise NotImplementedError

    def trainer(self, data: Path, output_dir: Path, arm: str) -> SGDHessMixin:
        """A trainer for one run of the named optimizer, at the learning rate where its search starts."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class TrainerTask(Task):
    """Compared by `compare_optimizers`."""

    build: Callable[..., trainers.Setup]
    batch_size: int
    steps: int
    learning_rate: float

    def compare(self, data: Path, output_dir: Path, arms: Sequence[str], seeds: Sequence[int], test: bool) -> None:
        trainer, test_dataset = self._setup(data, output_dir)
        plan: dict[str, Any] = {"seeds": seeds, "grid_factor": GRID_FACTOR, "evaluations": self.evaluations}
        compare_optimizers(trainer, arms, test_dataset=test_dataset if test else None, **plan)

    def trainer(self, data: Path, output_dir: Path, arm: str) -> SGDHessMixin:
        trainer = self._setup(data, output_dir).trainer
        unset = dict.fromkeys(("adam_beta1", "adam_beta2", "hvp"))
        trainer.args = with_values(trainer.args, unset | ARMS[arm])
        return trainer

    def _setup(self, data: Path, output_dir: Path) -> trainers.Setup:
        size = {"per_device_train_batch_size": self.batch_size, "max_steps": self.steps}
        return self.build(data / self.data, output_dir=str(output_dir), learning_rate=self.learning_rate, **size)


@dataclass(frozen=True, kw_only=True)
class RecipeTask(Task):
    """Compared by `hf-sgdhess compare`. `recipe` is a file in this folder."""

    recipe: str

    def compare(self, data: Path, output_dir: Path, arms: Sequence[str], seeds: Sequence[int], test: bool) -> None:
        flags: list[object] = ["--config", self._path, "--dataset_name", data / self.data, "--output_dir", output_dir]
        flags += ["--arms", *arms, "--seeds", *seeds, "--grid_factor", GRID_FACTOR, "--evaluations", self.evaluations]
        compare([*map(str, flags), "--do_predict", str(test)], description="")

    def trainer(self, data: Path, output_dir: Path, arm: str) -> SGDHessMixin:
        kind = recipes.TASKS[read_yaml(self._path)["task"]]
        flags = {"dataset_name": str(data / self.data), "output_dir": str(output_dir), "do_train": True, **ARMS[arm]}
        settings = recipes.build_settings(kind, recipes.Recipe.read(str(self._path), kind).with_flags(flags))
        return TaskTrainer(prepare(kind, settings), settings)

    @property
    def _path(self) -> Path:
        return Path("benchmarks/comparisons", self.recipe)


TASKS: dict[str, Task] = {
    "banking77_lora": TrainerTask(
        title="MiniLM on Banking77, LoRA",
        data="banking77",
        build=partial(trainers.banking77, lora=True),
        batch_size=24,
        steps=560,
        learning_rate=2e-3,
        evaluations=4,
    ),
    "banking77_full": TrainerTask(
        title="MiniLM on Banking77, in full",
        data="banking77",
        build=partial(trainers.banking77, lora=False),
        batch_size=128,
        steps=120,
        learning_rate=4e-4,
    ),
    "pythia_lora": TrainerTask(
        title="pythia-14m on E2E, LoRA",
        data="e2e",
        build=partial(trainers.e2e_pythia, lora=True),
        batch_size=8,
        steps=400,
        learning_rate=2e-3,
    ),
    "pythia_full": TrainerTask(
        title="pythia-14m on E2E, in full",
        data="e2e",
        build=partial(trainers.e2e_pythia, lora=False),
        batch_size=30,
        steps=150,
        learning_rate=4e-4,
    ),
    "t5_lora": RecipeTask(title="t5-small on Multi30k, LoRA", data="multi30k", recipe="t5_lora.yaml"),
    "smollm2_lora": TrainerTask(
        title="SmolLM2-135M on E2E, LoRA",
        data="e2e",
        build=trainers.e2e_smollm2,
        batch_size=4,
        steps=80,
        learning_rate=2e-3,
        seeds=(0,),
        evaluations=1,
    ),
    "cifar10_scratch": RecipeTask(
        title="ResNet-8 on CIFAR-10, from scratch", data="cifar10", recipe="cifar10_scratch.yaml", timed_steps=400
    ),
    "multi30k_scratch": RecipeTask(
        title="Transformer on Multi30k, from scratch", data="multi30k", recipe="multi30k_scratch.yaml", timed_steps=400
    ),
}
