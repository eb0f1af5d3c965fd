"""The programs whose files the releases wrote. write.py made the newest, and git history has the earlier writers."""

import os
from functools import partial
from pathlib import Path

import torch
from peft import LoraConfig, get_peft_model
from torch import nn

from tests.optim import problem
from tests.trainer import zoo
from tests.trainer.running import make_trainer

ROOT = Path(__file__).parent
DTYPES = ("float64", "bfloat16")
_FIRST_OPTIONS = {
    "sgdhess": {"dampening": 0.2, "max_momentum_norm": 0.3},
    "sgdhess_normalized": {"correction": 0.3},
    "sgdhess_adaptive": {"alpha_scale": 2.0, "offset": 0.5, "max_momentum_norm": 0.3},
    "adamhess": {"correction": 0.3},
}
# For each release, the optimizer and its options, by the name under which a run is stored.
OPTIONS = {
    "0.1.0": {
        f"{name}-{hvp}": {"optim": name, "hvp": hvp, **options}
        for name, options in _FIRST_OPTIONS.items()
        for hvp in problem.METHODS
    },
    "3a342fe": {
        "defaults": {"optim": "soaphess"},
        "exact": {"optim": "soaphess", "hvp": "exact", "max_side": 3, "refresh_interval": 4, "correction": 0.2},
    },
    "f3412b9": {
        "defaults": {"optim": "soaphess"},
        "exact": {"optim": "soaphess", "hvp": "exact", "max_side": 0, "rank": 2},
        "adamhess": {"optim": "adamhess", "hvp": "lookahead"},
    },
    "53bde79": {"defaults": {"optim": "soaphess"}, "sgdhess": {"optim": "sgdhess", "hvp": "exact"}},
}
RUNS = [(release, name) for release, runs in OPTIONS.items() for name in runs]
STOP = {"0.1.0": 3, "3a342fe": 23, "f3412b9": 23, "53bde79": 23}
STEPS = {"0.1.0": 7, "3a342fe": 32, "f3412b9": 32, "53bde79": 32}
SHARDED = {
    ("3a342fe", "sharded_state_dict"): "soaphess",
    ("3a342fe", "full_state_dict"): "soaphess",
    ("f3412b9", "sharded_state_dict"): "soaphess",
    ("f3412b9", "sharded_state_dict-muon"): "muon",
    ("53bde79", "sharded_state_dict"): "soaphess",
}
# Runs of 53bde79 whose learning rate was being chosen.
AUTO = {
    "auto-soaphess": {"optim": "soaphess", "learning_rate": None},
    "auto-sgdhess": {"optim": "sgdhess", "learning_rate": None},
    "auto-muon": {"optim": "muon", "learning_rate": "auto"},
}
BASELINES = [("muon", "float32"), *((name, "bfloat16") for name in ("muon", "soap", "adamw", "nesterov", "adahessian"))]


def network(release):
    """The side of 70 has no basis in 3a342fe, and leading directions in later releases."""
    if release == "0.1.0":
        return problem.network()
    model = nn.Sequential(nn.Linear(4, 70), nn.Tanh(), nn.Linear(70, 3)).double()
    with torch.no_grad():
        for index, param in enumerate(model.parameters(), start=1):
            param.copy_(0.3 * problem.wave(param.numel(), 0.7, index).view_as(param))
    return model


def loop(release, dtype, optim, **options):
    model = network(release).to(getattr(torch, dtype))
    groups = [{"params": model[0].parameters(), "weight_decay": 0.05}, {"params": model[2].parameters()}]
    return model, problem.OPTIMIZERS[optim](groups, **options)


class Classifier(nn.Module):
    def __init__(self, release):
        super().__init__()
        self.network = network(release)

    def forward(self, inputs, labels):
        return {"loss": nn.functional.cross_entropy(self.network(inputs), labels)}


def trainer(release, folder, **options):
    batches = map(problem.batch, range(STEPS[release]))
    rows = [{"inputs": x, "labels": y} for batch in batches for x, y in zip(*batch, strict=True)]
    schedule = {"lr_scheduler_type": "linear", "warmup_steps": 1, "weight_decay": 0.05, "max_grad_norm": 0.5}
    accumulation = {"gradient_accumulation_steps": 2 // int(os.environ.get("WORLD_SIZE", 1))}
    return make_trainer(Classifier(release), rows, output_dir=str(folder), **schedule, **accumulation, **options)


def adapter_trainer(optim, dtype):
    """The adapter trains rows of an embedding. 3a342fe gave those to Muon, and f3412b9 to AdamW in Muon's group."""
    model = zoo.build("bert", dtype=getattr(torch, dtype))
    config = LoraConfig(r=2, init_lora_weights=False, trainable_token_indices={"word_embeddings": [3, 4, 5]})
    model = get_peft_model(model, config, autocast_adapter_dtype=False)
    return make_trainer(model, zoo.examples("bert", 16), optim=optim, weight_decay=0.1, learning_rate=0.02)


def single_weight(shape, **options):
    weight = nn.Parameter(torch.zeros(shape, dtype=torch.float64))
    return weight, problem.OPTIMIZERS["soaphess"]([weight], eps=1e-3, hvp="extrapolate", **options)


def step_on(weight, optimizer, step):
    """Only every 100th row has a gradient, so that a long side's basis compresses well."""
    slope = problem.wave(weight.numel(), 0.3, step).view_as(weight)
    slope[torch.arange(len(slope)) % 100 > (0 if len(slope) > 100 else 99)] = 0
    optimizer.zero_grad()
    optimizer.backward(lambda: (weight * slope).sum())
    optimizer.step()


# Layouts that no release makes any more: a side in two halves, and a stack that is read as one matrix.
LAYOUTS = {
    "3a342fe/halves.pt.gz": partial(single_weight, (514, 33)),
    "f3412b9/flat_stack.pt.gz": partial(single_weight, (2, 3, 4), rank=0),
}
