"""What a new installation needs, and the shipped launcher settings."""

import ast
import re
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
import torch
import yaml

from hf_sgdhess.compare.from_recipe import RecipeRuns
from hf_sgdhess.tasks.scoring import map_batches
from hf_sgdhess.trainer.arguments import SGDHessTrainingArguments
from hf_sgdhess.utils.flags import Flags
from tests.versions import from_transformers

ROOT = Path(__file__).parents[1]
HOSTS = ("axolotl", "deepspeed", "pydantic", "swift", "trl")  # imported only where the user works with them


def plain(name):
    return re.match(r"[\w-]+", name)[0].lower().replace("_", "-")


def test_every_import_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    declared = set(map(plain, project["dependencies"] + extras["baselines"] + extras["lora"]))
    nodes = [node for path in ROOT.glob("hf_sgdhess/**/*.py") for node in ast.walk(ast.parse(path.read_text()))]
    names = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    names += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    foreign, owners = (
        {name.split(".")[0] for name in names} - {*sys.stdlib_module_names, "hf_sgdhess", *HOSTS},
        metadata.packages_distributions(),
    )
    assert "torch" in foreign and [name for name in foreign if not declared & set(map(plain, owners[name]))] == []


def test_the_single_gpu_settings_show_one_gpu():
    assert yaml.safe_load((ROOT / "configs/accelerate/single_gpu.yaml").read_text())["gpu_ids"] == "0"


@pytest.mark.parametrize(
    ("words", "value"), [([], True), (["true"], True), (["false"], False), (["full_shard"], "full_shard")]
)
@from_transformers("5.7", "it takes only a strategy's name")
def test_fsdp_is_a_switch(words, value):
    assert Flags([SGDHessTrainingArguments]).parse(["--fsdp", *words], "", "") == {"fsdp": value}


@pytest.mark.parametrize(("platform", "method"), [("linux", "forkserver"), ("darwin", "spawn")])
def test_comparisons_fork_only_on_linux(platform, method, monkeypatch):
    monkeypatch.setattr(sys, "platform", platform)
    assert RecipeRuns("image", dict)._context.get_start_method() == method


@pytest.mark.usefixtures("fresh_accelerate")
def test_an_accelerate_that_hides_the_plain_forward_is_refused():
    from accelerate import Accelerator

    model = Accelerator(cpu=True, mixed_precision="bf16").prepare(torch.nn.Linear(1, 1))
    del model._original_forward
    with pytest.raises(RuntimeError, match="This accelerate"):
        map_batches(model, [[0]], list, False)
