"""What release 0.1.0 stored resumes to the weights that it reached."""

from pathlib import Path

import pytest
import torch

from tests.optim import problem
from tests.released import runs
from tests.trainer.running import weights

FOLDER = Path(__file__).parent / "0.1.0"
PINNED = torch.load(FOLDER / "loops.pt")
every_variant = pytest.mark.parametrize(("name", "hvp"), runs.VARIANTS)


def assert_same(actual, expected):
    # Another processor may round a bf16 product the other way.
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-12 if actual.dtype == torch.float64 else 2**-8)


def layout(value):
    if isinstance(value, dict):
        return {key: layout(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [layout(item) for item in value]
    return (value.dtype, value.shape) if torch.is_tensor(value) else type(value)


@every_variant
@pytest.mark.parametrize("dtype", runs.DTYPES)
def test_an_optimizers_state(name, hvp, dtype):
    pinned, (model, optimizer) = PINNED[name, hvp, dtype], runs.loop(name, hvp, dtype)
    model.load_state_dict(pinned["model"])
    optimizer.load_state_dict(pinned["optimizer"])
    assert_same(problem.train(model, optimizer, range(runs.STOP, runs.END)), pinned["end"])


@every_variant
@pytest.mark.parametrize("dtype", runs.DTYPES)
def test_a_new_run_stores_the_same_and_ends_in_the_same_place(name, hvp, dtype):
    pinned, (model, optimizer) = PINNED[name, hvp, dtype], runs.loop(name, hvp, dtype)
    problem.train(model, optimizer, range(runs.STOP))
    assert layout(optimizer.state_dict()) == layout(pinned["optimizer"])
    assert_same(problem.train(model, optimizer, range(runs.STOP, runs.END)), pinned["end"])


@every_variant
@pytest.mark.parametrize("resumes", [True, False])
def test_a_trainers_checkpoint(name, hvp, resumes, tmp_path):
    trainer = runs.trainer(name, hvp, tmp_path)
    trainer.train(FOLDER / f"{name}-{hvp}" if resumes else None)
    assert_same(weights(trainer.model), PINNED[name, hvp, "trainer"]["end"])


@every_variant
def test_a_checkpoints_pickled_arguments(name, hvp, tmp_path):
    stored = torch.load(FOLDER / f"{name}-{hvp}" / "training_args.bin", weights_only=False)
    stored.output_dir, stored.save_strategy = str(tmp_path), "no"
    fresh = runs.trainer(name, hvp, tmp_path)
    trainer = type(fresh)(fresh.model, stored, train_dataset=fresh.train_dataset)
    trainer.train()
    assert (stored.optim, stored.hvp) == (name, hvp)
    assert_same(weights(trainer.model), PINNED[name, hvp, "trainer"]["end"])
