"""Writes a release's files. Run it with that release's package on the path, and never rewrite a file:

python -m tests.released.write RELEASE
accelerate launch --config_file configs/accelerate/fsdp.yaml --num_processes 2 -m tests.released.write RELEASE
"""

import gzip
import os
import shutil
import sys
from contextlib import chdir
from tempfile import gettempdir

import torch
import torch.distributed as dist
from accelerate.state import PartialState
from accelerate.utils import patch_environment

from tests.optim import problem
from tests.released import runs


def checkpoint(release, name, **options):
    stop = runs.STOP[release]
    runs.trainer(release, name, save_strategy="steps", save_steps=stop, **options).train()
    if dist.is_initialized():
        dist.barrier()
    if int(os.environ.get("RANK", 0)) == 0:
        shutil.copytree(f"{name}/checkpoint-{stop}", runs.ROOT / release / name)


def whole_states(release):
    folder, loops = runs.ROOT / release, {}
    for name, options in runs.OPTIONS[release].items():
        checkpoint(release, name, **options)
        for dtype in runs.DTYPES:
            model, optimizer = runs.loop(release, dtype, **options)
            problem.train(model, optimizer, range(runs.STOP[release]))
            loops[name, dtype] = {"model": model.state_dict(), "optimizer": optimizer.state_dict()}
            if (name, dtype) == ("defaults", "float64"):
                torch.save((model, optimizer), folder / "pickled.pt")
    torch.save(loops, folder / "loops.pt")
    for name, options in runs.AUTO.items():
        checkpoint(release, name, **options)


def layouts(release):
    for name in filter(lambda name: name.startswith(release), runs.LAYOUTS):
        weight, optimizer = runs.LAYOUTS[name]()
        for step in range(3):
            runs.step_on(weight, optimizer, step)
        with gzip.open(runs.ROOT / name, "xb") as file:
            torch.save(optimizer.state_dict(), file)


def sharded_states(release):
    from tests.tasks.cluster import with_fsdp_on_cpus

    PartialState(cpu=True)
    for (its_release, name), optim in runs.SHARDED.items():
        if its_release == release:
            with with_fsdp_on_cpus(), patch_environment(fsdp_state_dict_type=name.partition("-")[0].upper()):
                checkpoint(release, name, optim=optim)
    dist.destroy_process_group()


if __name__ == "__main__":
    with chdir(gettempdir()):  # so that the files name no folder of the machine
        for write in [sharded_states] if "RANK" in os.environ else [whole_states, layouts]:
            write(sys.argv[1])
