"""`soaphess` on two ranks under DeepSpeed, against one plain process on the same batches."""

import os
import sys
from pathlib import Path

import pytest
import torch
from peft import PeftModel

from tests.launching import finish, free_port, start
from tests.trainer import zero_ranks, zoo
from tests.trainer.running import movement, relative_gap, weights

pytestmark = pytest.mark.slow
every_run = pytest.mark.parametrize(
    ("name", "stage"), [(n, stage) for stage in zero_ranks.STAGES for n in zero_ranks.RUNS]
)


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder, place = tmp_path_factory.mktemp("zero"), ["--master_addr", "127.0.0.1", "--master_port", free_port()]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc_per_node", 2, *place]
    environment = os.environ | {"DS_ACCELERATOR": "cpu", "TORCHDYNAMO_DISABLE": "1"}
    finish(start(*launcher, "-m", zero_ranks.__name__, folder, env=environment))
    return [torch.load(folder / f"rank{rank}.pt") for rank in range(2)]


@every_run
def test_it_takes_the_steps_of_one_process(ranks, name, stage):
    expected, start = movement(zero_ranks.trainer_of(name, 8)), weights(zero_ranks.model_of(name))
    assert torch.equal(ranks[0][name, stage][0], ranks[1][name, stage][0])
    # In bf16 each micro-batch's gradient is rounded, and so are the weights that show the movement.
    assert relative_gap(ranks[1][name, stage][0] - start, expected) < (0.1 if name == "bf16" else 1e-3)


@every_run
def test_resuming_gives_the_same_bits(ranks, name, stage):
    assert torch.equal(*ranks[1][name, stage])


@pytest.mark.parametrize("stage", zero_ranks.STAGES)
def test_a_weight_that_was_trained_beside_an_adapter_is_saved_with_it(ranks, stage):
    folder = Path(ranks[0]["folder"], f"lora{stage}", "checkpoint-4")
    loaded = PeftModel.from_pretrained(zoo.build("llama", dtype=torch.float32), folder)
    assert torch.equal(weights(loaded), ranks[0]["lora", stage][0])


@pytest.mark.parametrize("cause", ["offloads the optimizer", "names an optimizer"])
def test_what_cannot_be_right_is_refused_by_name(ranks, cause):
    assert cause in ranks[0][cause]
