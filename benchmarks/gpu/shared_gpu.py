"""Runs a command of ours on ranks that share one GPU. NCCL refuses that, so they join through gloo."""

import os
import sys

import torch.distributed as dist

from hf_sgdhess.cli import main

if __name__ == "__main__":
    os.environ["ACCELERATE_BYPASS_DEVICE_MAP"] = "true"  # or else DDP sends the second rank's inputs to a second GPU
    dist.init_process_group("gloo")
    sys.exit(main(sys.argv[1:]))
