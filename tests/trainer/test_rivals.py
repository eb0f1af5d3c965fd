"""`muon` and `soap` by name, against the library's classes set up by hand."""

import pytest
import torch
from transformers import default_data_collator

from tests.trainer import zoo
from tests.trainer.running import make_trainer, movement, relative_gap, weights

library = pytest.importorskip("pytorch_optimizer")


def by_hand(model, optimizer, data):
    start = weights(model)
    for index in range(0, len(data), 4):
        optimizer.zero_grad()
        model.train()(**default_data_collator(data[index : index + 4])).loss.backward()
        optimizer.step()
    return weights(model) - start


@pytest.mark.parametrize(
    ("name", "outer"),
    [
        ("marian", ("shared", "embed")),
        ("llama", ("embed", "lm_head")),
        ("resnet", ("classifier",)),
        ("vit", ("cls_token", "position", "classifier")),
    ],
)
def test_muon_leaves_embeddings_heads_and_vectors_to_adamw(name, outer):
    model, data = zoo.build(name), zoo.examples(name, 12)
    trained = {key: param for key, param in model.named_parameters() if param.requires_grad}
    hidden = {key for key, param in trained.items() if param.ndim > 1 and not any(word in key for word in outer)}
    groups = [
        {"params": [param for key, param in trained.items() if (key in hidden) == use], "use_muon": use}
        for use in (True, False)
    ]
    adamw = {"adamw_lr": 0.01, "adamw_betas": (0.9, 0.999), "adamw_eps": 1e-3}
    expected = by_hand(model, library.Muon(groups, 0.01, 0.8, use_adjusted_lr=True, foreach=True, **adamw), data)
    trainer = make_trainer(zoo.build(name), data, optim="muon", momentum=0.8, adam_epsilon=1e-3)
    assert relative_gap(movement(trainer), expected) < 1e-9


def test_soap_takes_the_options_of_soaphess():
    model, data = zoo.build("bert"), zoo.examples("bert", 20)
    options = {"weight_decay": 0, "eps": 1e-3, "precondition_frequency": 2, "max_precondition_dim": 8}
    expected = by_hand(model, library.SOAP(model.parameters(), 0.01, (0.95, 0.99), **options), data)
    trainer = make_trainer(zoo.build("bert"), data, optim="soap", refresh_interval=2, max_side=8, adam_epsilon=1e-3)
    assert torch.equal(movement(trainer), expected)
