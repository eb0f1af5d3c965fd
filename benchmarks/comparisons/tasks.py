"""The tasks of docs/results.md, with the arms that each compares."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.comparisons import trainers
from hf_sgdhess import SGDHessMixin, compare_optimizers
from hf_sgdhess.compare.from_recipe import compare
from hf_sgdhess.data.yaml_file import read_yaml
from hf_sgdhess.tasks import recipes
from hf_sgdhess.tasks.train import prepare
from hf_sgdhess.tasks.trainer import TaskTrainer
from hf_sgdhess.trainer.arguments import with_values

GRID_FACTOR = 2
SEEDS = (0, 1, 2)
HEAD_RATIO = 8  # a new classifier wants a higher learning rate than the pretrained weights
LORA_RATE, FULL_RATE, SCRATCH_RATE = 2e-4, 5e-5, 1e-3  # the QLoRA paper's, Trainer's default, and torch's default
ADAMW_LENGTHS = ("adamw", "adamw:length=1.5", "adamw:length=2")
OTHER_BETAS = ("adamw:adam_beta2=0.99", "adamw:adam_beta1=0.95,adam_beta2=0.99", "adamw:adam_beta1=0.8")
CORRECTED_PRODIGY = "prodigy:use_bias_correction=true"  # for the tasks where Prodigy's advised settings learn little

Results = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Task:
    """A model, a data set and a length of training.

    Args:
        title: The task's name in tables and plots.
        data: The data set's folder, inside the one that `--data` names.
        arms: The arms whose learning rate is searched.
        variations: AdamW with other betas. Each runs once, at AdamW's best learning rate.
        seeds: The seeds of each arm. Every main task has three.
        evaluations: The points on each validation curve.
        customary_rate: The learning rate that people give AdamW on such a task when they do not search.
        auto_arms: The arms of `auto.py`, besides those that a customary learning rate adds.
        timed: The optimizers whose step time is measured, besides AdamW.
        timed_steps: How many steps `step_times` measures.
    """

    title: str
    data: str
    arms: Sequence[str] = ()
    variations: Sequence[str] = OTHER_BETAS
    seeds: Sequence[int] = SEEDS
    evaluations: int = 2
    customary_rate: float | None = None
    auto_arms: Sequence[str] = ("soaphess",)
    timed: Sequence[str] = ("soaphess", "muon")
    timed_steps: int = 40

    @property
    def single_arms(self) -> list[str]:
        return [*self.auto_arms, *self.rivals]

    @property
    def rivals(self) -> list[str]:
        """The other ways to do without a search. Schedule-free AdamW is advised 1 to 10 times AdamW's learning rate."""
        if (rate := self.customary_rate) is None:
            return []
        return [*_at("adamw", rate), "prodigy", *_at("schedulefree", 10 * rate)]

    def compare(self, data: Path, output_dir: Path, arms: Sequence[str], seeds: Sequence[int], test: bool) -> Results:
        raise NotImplementedError

    def trainer(self, data: Path, output_dir: Path, flags: dict[str, Any]) -> SGDHessMixin:
        """A trainer for one run of the optimizer that `flags` names."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class TrainerTask(Task):
    """Compared by `compare_optimizers`. `learning_rate` is where the search of the Adam-like arms starts."""

    build: Callable[..., trainers.Setup]
    batch_size: int
    steps: int
    learning_rate: float
    loraplus_ratio: float | None = None
    head_ratio: float | None = None

    def compare(self, data: Path, output_dir: Path, arms: Sequence[str], seeds: Sequence[int], test: bool) -> Results:
        trainer, test_dataset = self._setup(data, output_dir)
        plan: dict[str, Any] = {"seeds": seeds, "grid_factor": GRID_FACTOR, "evaluations": self.evaluations}
        trainer.loraplus_ratio, trainer.head_ratio = self.loraplus_ratio, self.head_ratio
        return compare_optimizers(trainer, arms, test_dataset=test_dataset if test else None, **plan)

    def trainer(self, data: Path, output_dir: Path, flags: dict[str, Any]) -> SGDHessMixin:
        trainer = self._setup(data, output_dir).trainer
        unset = dict.fromkeys(("adam_beta1", "adam_beta2"))
        trainer.args = with_values(trainer.args, unset | flags)
        return trainer

    def _setup(self, data: Path, output_dir: Path) -> trainers.Setup:
        size = {"per_device_train_batch_size": self.batch_size, "max_steps": self.steps}
        return self.build(data / self.data, output_dir=str(output_dir), learning_rate=self.learning_rate, **size)


@dataclass(frozen=True, kw_only=True)
class RecipeTask(Task):
    """Compared by `hf-sgdhess compare`. `recipe` is a file in this folder."""

    recipe: str

    def compare(self, data: Path, output_dir: Path, arms: Sequence[str], seeds: Sequence[int], test: bool) -> Results:
        flags: list[object] = ["--config", self._path, "--dataset_name", data / self.data, "--output_dir", output_dir]
        flags += ["--arms", *arms, "--seeds", *seeds, "--grid_factor", GRID_FACTOR, "--evaluations", self.evaluations]
        compare([*map(str, flags), "--do_predict", str(test)], description="")
        return dict(json.loads((output_dir / "results.json").read_text(encoding="utf-8")))

    def trainer(self, data: Path, output_dir: Path, flags: dict[str, Any]) -> SGDHessMixin:
        kind = recipes.TASKS[read_yaml(self._path)["task"]]
        flags = {"dataset_name": str(data / self.data), "output_dir": str(output_dir), "do_train": True, **flags}
        settings = recipes.build_settings(kind, recipes.Recipe.read(str(self._path), kind).with_flags(flags))
        return TaskTrainer(prepare(kind, settings), settings)

    @property
    def _path(self) -> Path:
        return Path("benchmarks/comparisons", self.recipe)


def _arms(muon_length: float = 1) -> list[str]:
    """Where Muon's step is the faster one, `muon_length` gives it the time of `soaphess`."""
    longer = "" if muon_length == 1 else f",length={muon_length}"
    return [*ADAMW_LENGTHS, *(f"muon:momentum={momentum}{longer}" for momentum in (0.9, 0.95))]


_WITH_ONE_MUON = (*ADAMW_LENGTHS, "muon:momentum=0.9")
_PAPER = (
    *("sgd", "nesterov", "sgdhess", "sgdhess_extrapolate", "sgdhess_extrapolate:correction=1,start_rate=0.05"),
    *("sgdhess_normalized", "sgdhess_adaptive", "nadam", "adamhess"),
)

TASKS: dict[str, Task] = {
    "banking77_lora": TrainerTask(
        title="MiniLM, Banking77, LoRA",
        customary_rate=LORA_RATE,
        data="banking77",
        build=partial(trainers.banking77, lora=True),
        batch_size=24,
        steps=560,
        learning_rate=1e-3,
        head_ratio=HEAD_RATIO,
        arms=_WITH_ONE_MUON,
        evaluations=4,
        auto_arms=("soaphess", CORRECTED_PRODIGY),
        timed=("soaphess", "muon", "sgdhess"),
        timed_steps=100,
    ),
    "pythia_lora": TrainerTask(
        title="pythia-14m, E2E, LoRA",
        customary_rate=LORA_RATE,
        data="e2e",
        build=partial(trainers.e2e_pythia, lora=True),
        batch_size=8,
        steps=400,
        learning_rate=2e-3,
        arms=[*_arms(), "sgdhess:start_rate=0.025"],
        timed=("soaphess", "muon", "sgdhess"),
        timed_steps=100,
    ),
    "t5_lora": RecipeTask(
        title="t5-small, Multi30k, LoRA",
        customary_rate=LORA_RATE,
        data="multi30k",
        recipe="t5_lora.yaml",
        arms=_arms(),
        variations=OTHER_BETAS[:2],
    ),
    "smollm2_lora": TrainerTask(
        title="SmolLM2, E2E, LoRA",
        customary_rate=LORA_RATE,
        data="e2e",
        build=trainers.e2e_smollm2,
        batch_size=4,
        steps=80,
        learning_rate=2e-3,
        arms=_arms(muon_length=1.05),
        variations=OTHER_BETAS[2:],
        evaluations=1,
    ),
    "distilgpt2_lora": TrainerTask(
        title="distilgpt2, TED talks, LoRA",
        customary_rate=LORA_RATE,
        data="iwslt14",
        build=partial(trainers.talks_distilgpt2, lora=True),
        batch_size=4,
        steps=60,
        learning_rate=2e-3,
        arms=_WITH_ONE_MUON,
        evaluations=1,
    ),
    "banking77_full": TrainerTask(
        title="MiniLM, Banking77, full",
        customary_rate=FULL_RATE,
        data="banking77",
        build=partial(trainers.banking77, lora=False),
        batch_size=128,
        steps=120,
        learning_rate=8e-4,
        head_ratio=HEAD_RATIO,
        arms=_WITH_ONE_MUON,
    ),
    "pythia_full": TrainerTask(
        title="pythia-14m, E2E, full",
        customary_rate=FULL_RATE,
        data="e2e",
        build=partial(trainers.e2e_pythia, lora=False),
        batch_size=30,
        steps=150,
        learning_rate=2e-4,
        arms=_arms(muon_length=1.1),
    ),
    # Nesterov's longer arm has the time of `sgdhess`.
    "cifar10_scratch": RecipeTask(
        title="ResNet-8, CIFAR-10, scratch",
        customary_rate=SCRATCH_RATE,
        data="cifar10",
        recipe="cifar10_scratch.yaml",
        arms=[*_arms(muon_length=1.1), *_PAPER, "nesterov:length=2.6"],
        timed=("soaphess", "muon", "nesterov", "sgdhess", "sgdhess_extrapolate"),
        timed_steps=200,
    ),
    "multi30k_scratch": RecipeTask(
        title="Transformer, Multi30k, scratch",
        customary_rate=SCRATCH_RATE,
        data="multi30k",
        recipe="multi30k_scratch.yaml",
        auto_arms=("soaphess", CORRECTED_PRODIGY),
        arms=_arms(),
        timed_steps=200,
    ),
}


def _variant(name: str, arms: Sequence[str] = ("adamw",), **changes: Any) -> Task:
    """An arm cannot give parameters different learning rates, so such a change is a comparison of its own."""
    return replace(TASKS[name], arms=arms, **changes)


MAIN_TASKS = list(TASKS)
TASKS |= {
    "banking77_lora_one_rate": _variant(
        "banking77_lora", head_ratio=None, learning_rate=2e-3, arms=["adamw", "sgdhess:start_rate=0.1"]
    ),
    "banking77_lora_plus4": _variant("banking77_lora", loraplus_ratio=4, learning_rate=5e-4, seeds=(0,)),
    "pythia_lora_plus4": _variant("pythia_lora", loraplus_ratio=4, learning_rate=1e-3),
    "pythia_lora_plus16": _variant("pythia_lora", loraplus_ratio=16, learning_rate=2.5e-4),
}


def _at(optim: str, *rates: float) -> list[str]:
    return [f"{optim}:learning_rate={rate:g}" for rate in rates]


# The commands train these. They are tasks here only so that `time` can find the steps that take equally long.
LONG_TASKS = {
    name: RecipeTask(title=title, data=data, recipe=f"../../docs/results/{name}.yaml", timed=timed, timed_steps=60)
    for name, title, data, timed in (
        ("translation_long", "IWSLT'14, BLEU", "iwslt14", ("soaphess", "sgdhess")),
        ("image_long", "CIFAR-10, accuracy", "cifar10", ("nesterov", "soaphess", "sgdhess")),
    )
}
TASKS |= LONG_TASKS
