"""The optimizers need only torch, and a private name that a library drops stops only the feature that uses it."""

import sys

import pytest
import torch
import transformers

from hf_sgdhess import UsageError
from tests.launching import finish, start
from tests.optim import problem
from tests.trainer import zoo
from tests.trainer.running import make_trainer, movement

WITH_TORCH_ALONE = """
import sys
sys.modules.update(dict.fromkeys(["accelerate", "transformers", "datasets", "peft", "huggingface_hub", "safetensors"]))
import torch
del torch._weight_norm
import hf_sgdhess

x = torch.ones(2, 2, requires_grad=True)
optimizer = hf_sgdhess.SOAPHess([x], 0.1)
auto = hf_sgdhess.AutoLearningRate(optimizer, 10)
loss = optimizer.backward(lambda: x.square().sum())
with auto.stepping():
    optimizer.step()
assert x.lt(1).all() and not [name for name in sys.modules if name.startswith("hf_sgdhess.curvature")]

for kind in ("SGDHess", "NormalizedSGDHess", "AdaptiveSGDHess", "AdamHess"):
    optimizer, before = getattr(hf_sgdhess, kind)([x], 0.01), x.detach().clone()
    for _ in range(2):
        optimizer.zero_grad()
        optimizer.backward(lambda: x.square().sum())
        optimizer.step()
    assert x.lt(before).all()
"""


@pytest.mark.slow
def test_the_optimizers_run_with_torch_alone_and_soaphess_without_the_products_code():
    finish(start(sys.executable, "-c", WITH_TORCH_ALONE))


def trained(optim, **options):
    model = problem.network()
    return problem.train(model, problem.OPTIMIZERS[optim](model.parameters(), **options), range(2))


def test_a_name_that_torch_drops_stops_one_method_and_is_named(monkeypatch):
    expected = trained("soaphess")
    monkeypatch.delattr(torch._C, "DisableTorchFunction")
    with pytest.raises(UsageError, match='hvp="exact" needs.*DisableTorchFunction.*another hvp'):
        trained("sgdhess", hvp="exact")
    assert torch.equal(trained("soaphess"), expected)


def test_a_mistake_in_the_users_loss_stays_theirs():
    optimizer = problem.OPTIMIZERS["sgdhess"](problem.network().parameters())
    with pytest.raises(AttributeError, match="_no_such_name"):
        optimizer.backward(lambda: torch._no_such_name())


@pytest.mark.parametrize(
    ("owner", "name"),
    [(transformers.modeling_utils, "LoadStateDictConfig"), (transformers.Trainer, "_load_optimizer_and_scheduler")],
)
def test_a_name_that_transformers_drops_stops_resuming_and_not_training(owner, name, tmp_path, monkeypatch):
    def trainer(**options):
        return make_trainer(zoo.build("bert"), zoo.examples("bert", 8), optim="soaphess", **options)

    trainer(output_dir=tmp_path, save_strategy="steps", save_steps=1).train()
    monkeypatch.delattr(owner, name)
    assert movement(trainer()).any()
    with pytest.raises(UsageError, match=f"(Loading|Resuming).*{name}.*from_pretrained"):
        trainer().train(tmp_path / "checkpoint-1")
