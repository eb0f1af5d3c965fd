"""Trains a digit classifier in a plain PyTorch loop, once with SOAPHess and once with SGDHess. Needs no network.

python examples/plain_loop.py
"""

import argparse
from functools import partial

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

from hf_sgdhess import SGDHess, SOAPHess

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--steps", type=int, default=300)
options = parser.parse_args()

digits = load_digits()
images, labels = torch.tensor(digits.data, dtype=torch.float32) / 16, torch.tensor(digits.target)
train, test = torch.arange(1500), torch.arange(1500, len(labels))


def new_model() -> nn.Module:
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(64, 64), nn.GELU(), nn.Linear(64, 10))


def loss_on_a_batch(model: nn.Module) -> Tensor:
    rows = train[torch.randint(len(train), (64,))]
    return nn.functional.cross_entropy(model(images[rows]), labels[rows])


def report(name: str, model: nn.Module) -> None:
    print(f"{name}: test accuracy {(model(images[test]).argmax(1) == labels[test]).float().mean():.1%}")


# SOAPHess is used like any torch optimizer.
model = new_model()
soaphess = SOAPHess(model.parameters(), lr=0.01)
for _ in range(options.steps):
    soaphess.zero_grad()
    loss_on_a_batch(model).backward()
    soaphess.step()
report("SOAPHess", model)

# The exact Hessian-vector product needs its own forward and backward passes, so SGDHess is given a function.
model = new_model()
sgdhess = SGDHess(model.parameters(), lr=0.2, momentum=0.9)
for _ in range(options.steps):
    sgdhess.zero_grad()
    sgdhess.backward(partial(loss_on_a_batch, model))
    sgdhess.step()
report("SGDHess", model)
