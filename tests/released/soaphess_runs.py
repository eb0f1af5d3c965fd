"""The runs of SOAPHess whose files commit 3a342fe wrote. They were made with that commit on the path:

    python -m tests.released.soaphess_runs tests/released/3a342fe
    accelerate launch --config_file configs/accelerate/fsdp.yaml -m tests.released.soaphess_runs tests/released/3a342fe

Never rewrite a file that is already there.
"""

import os
import shutil
import sys
from contextlib import chdir
from copy import deepcopy
from pathlib import Path
from tempfile import gettempdir

import torch
import torch.distributed as dist
from accelerate.state import PartialState
from accelerate.utils import patch_environment
from torch import nn

import hf_sgdhess as hs
from tests.optim import problem
from tests.trainer.running import make_trainer, weights

FOLDER = Path(__file__).parent / "3a342fe"
STOP, END = 23, 32  # past the early refreshes, and across a later one
VARIANTS = {"defaults": {}, "exact": {"hvp": "exact", "max_side": 3, "refresh_interval": 4, "correction": 0.2}}
DTYPES = ("float64", "bfloat16")
FSDP_FILES = ("SHARDED_STATE_DICT", "FULL_STATE_DICT")


def network():
    """The side of 70 had no basis in that release, and has leading directions by default in later ones."""
    model = nn.Sequential(nn.Linear(4, 70), nn.Tanh(), nn.Linear(70, 3)).double()
    with torch.no_grad():
        for index, param in enumerate(model.parameters(), start=1):
            param.copy_(0.3 * problem.wave(param.numel(), 0.7, index).view_as(param))
    return model


def loop(dtype, **options):
    model = network().to(getattr(torch, dtype))
    groups = [{"params": model[0].parameters(), "weight_decay": 0.05}, {"params": model[2].parameters()}]
    return model, hs.SOAPHess(groups, 0.002, **options)


class Classifier(nn.Module):
    def __init__(self):
        super().__init__()
        self.network = network()

    def forward(self, inputs, labels):
        return {"loss": nn.functional.cross_entropy(self.network(inputs), labels)}


def trainer(folder, **options):
    rows = [{"inputs": x, "labels": y} for step in range(END) for x, y in zip(*problem.batch(step), strict=True)]
    schedule = {"lr_scheduler_type": "linear", "warmup_steps": 1, "weight_decay": 0.05, "max_grad_norm": 0.5}
    accumulation = 2 // int(os.environ.get("WORLD_SIZE", 1))
    settings = {"optim": "soaphess", "gradient_accumulation_steps": accumulation, **schedule, **options}
    return make_trainer(Classifier(), rows, output_dir=str(folder), **settings)


def saving_trainer(folder, **options):
    return trainer(folder, save_strategy="steps", save_steps=STOP, **options)


def write(folder):
    pinned = {}
    for name, options in VARIANTS.items():
        for dtype in DTYPES:
            model, optimizer = loop(dtype, **options)
            problem.train(model, optimizer, range(STOP))
            if (name, dtype) == ("defaults", "float64"):
                torch.save((model, optimizer), folder / "pickled.pt")
            stored = deepcopy({"model": model.state_dict(), "optimizer": optimizer.state_dict()})
            pinned[name, dtype] = {**stored, "end": problem.train(model, optimizer, range(STOP, END))}
        (run := saving_trainer("out", **options)).train()
        pinned[name, "trainer"] = {"end": weights(run.model)}
        shutil.copytree(f"out/checkpoint-{STOP}", folder / name)
    torch.save(pinned, folder / "loops.pt")


def write_sharded(folder):
    """These runs end where the trainer with the defaults does."""
    from tests.tasks.cluster import with_fsdp_on_cpus

    PartialState(cpu=True)
    for files in FSDP_FILES:
        with with_fsdp_on_cpus(), patch_environment(fsdp_state_dict_type=files):
            saving_trainer(files).train()
        dist.barrier()
        if dist.get_rank() == 0:
            shutil.copytree(f"{files}/checkpoint-{STOP}", folder / files.lower())
    dist.destroy_process_group()


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    target.mkdir(exist_ok="RANK" in os.environ)
    print(f"Pinning {hs.__file__}")
    with chdir(gettempdir()):  # the files name no folder of this machine
        (write_sharded if "RANK" in os.environ else write)(target)
