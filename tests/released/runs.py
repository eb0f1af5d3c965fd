"""The runs whose files a release wrote. To pin a release, run this module with that release on the path:

    python -m tests.released.runs tests/released/NAME

Never rewrite a folder that is already there.
"""

import shutil
import sys
import tempfile
from contextlib import chdir
from copy import deepcopy
from pathlib import Path

import torch

import hf_sgdhess as hs
from tests.optim import problem
from tests.trainer.running import make_trainer, weights

STOP, END = 3, 7
OPTIONS = {
    "sgdhess": {"dampening": 0.2, "max_momentum_norm": 0.3},
    "sgdhess_normalized": {"correction": 0.3},
    "sgdhess_adaptive": {"alpha_scale": 2.0, "offset": 0.5, "max_momentum_norm": 0.3},
    "adamhess": {"correction": 0.3},
}
VARIANTS = [(name, hvp) for name in OPTIONS for hvp in problem.METHODS]
DTYPES = ("float64", "bfloat16")


def loop(name, hvp, dtype):
    model = problem.network().to(getattr(torch, dtype))
    groups = [{"params": model[0].parameters(), "weight_decay": 0.05}, {"params": model[2].parameters()}]
    return model, problem.OPTIMIZERS[name](groups, hvp=hvp, **OPTIONS[name])


class Classifier(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.network = problem.network()

    def forward(self, inputs, labels):
        return {"loss": torch.nn.functional.cross_entropy(self.network(inputs), labels)}


def trainer(name, hvp, folder, **options):
    rows = [{"inputs": x, "labels": y} for step in range(END) for x, y in zip(*problem.batch(step), strict=True)]
    schedule = {"lr_scheduler_type": "linear", "warmup_steps": 1, "weight_decay": 0.05, "max_grad_norm": 0.5}
    settings = {"optim": name, "hvp": hvp, "gradient_accumulation_steps": 2, **schedule, **OPTIONS[name], **options}
    return make_trainer(Classifier(), rows, output_dir=str(folder), **settings)


def write(folder):
    pinned = {}
    for name, hvp in VARIANTS:
        for dtype in DTYPES:
            model, optimizer = loop(name, hvp, dtype)
            problem.train(model, optimizer, range(STOP))
            stored = deepcopy({"model": model.state_dict(), "optimizer": optimizer.state_dict()})
            pinned[name, hvp, dtype] = {**stored, "end": problem.train(model, optimizer, range(STOP, END))}
        run = trainer(name, hvp, "out", save_strategy="steps", save_steps=STOP)
        run.train()
        pinned[name, hvp, "trainer"] = {"end": weights(run.model)}
        shutil.copytree(f"out/checkpoint-{STOP}", folder / f"{name}-{hvp}")
    torch.save(pinned, folder / "loops.pt")


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    target.mkdir()
    print(f"Pinning {hs.__file__}")
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):  # the files name no folder of this machine
        write(target)
