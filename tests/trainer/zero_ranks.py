"""What each of two ranks runs for test_zero.py."""

import gc
import sys
from pathlib import Path

import torch
import torch.distributed as dist
from accelerate.state import AcceleratorState
from accelerate.utils import patch_environment

from hf_sgdhess import UsageError
from hf_sgdhess.cli import _leave_process_group
from hf_sgdhess.trainer import zero
from tests.trainer import zoo
from tests.trainer.running import make_trainer, weights

_AUTO = {"learning_rate": "auto", "max_grad_norm": 0.5, "weight_decay": 0.1, "lr_scheduler_type": "linear"}
# The model, its type, and the arguments. BERT's head has three rows, and gets parameter groups of its own.
RUNS = {
    "full": ("bert", torch.float32, _AUTO),
    "lora": ("lora", torch.float32, {}),
    "bf16": ("llama", torch.bfloat16, {}),
}
STAGES = range(4)


def model_of(name):
    (model := zoo.build(RUNS[name][0], dtype=RUNS[name][1])).name_or_path = "someone/model"
    if name == "lora":
        model.base_model.model.model.norm.requires_grad_(True)  # no part of the adapter
    return model


def trainer_of(name, batch, **options):
    settings = {"optim": "soaphess", "hvp": "lookahead", **RUNS[name][2], **options}
    return make_trainer(model_of(name), zoo.examples(RUNS[name][0], 32), batch, **settings)


def under_zero(name, stage, folder, resume=None, extra=None, **options):
    import deepspeed

    AcceleratorState._reset_state()
    sizes = ("train_micro_batch_size_per_gpu", "train_batch_size", "gradient_accumulation_steps", "gradient_clipping")
    small = dict.fromkeys(("reduce_bucket_size", "allgather_bucket_size"), 1000) | {
        "stage3_param_persistence_threshold": 10,
        "stage3_gather_16bit_weights_on_model_save": True,
    }
    config = {
        **dict.fromkeys(sizes, "auto"),
        "zero_optimization": {"stage": stage, **small},
        "bf16": {"enabled": "auto"},
    }
    with patch_environment(accelerate_use_deepspeed="true"):
        saving = {"output_dir": str(folder), "save_strategy": "no" if resume else "steps", "save_steps": 2}
        more = {"gradient_accumulation_steps": 2, "bf16": name == "bf16", **saving, **options}
        (trainer := trainer_of(name, 2, deepspeed=config | (extra or {}), **more)).train(resume)
    with deepspeed.zero.GatheredParameters(list(trainer.model.parameters()), enabled=stage == 3):
        return weights(trainer.model)


def refusal(folder, **options):
    try:
        under_zero("lora", 2, folder, **options)
    except UsageError as error:
        return str(error)


if __name__ == "__main__":
    import deepspeed

    gc.freeze()  # see conftest.py
    deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False  # or it compiles an extension first
    zero._MAX_UNDIVIDED = 10  # so that tiny models have both kinds of copy
    folder, results = Path(sys.argv[1]), {}
    for stage in STAGES:
        for name in RUNS:
            place = folder / f"{name}{stage}"
            results[name, stage] = (
                under_zero(name, stage, place),
                under_zero(name, stage, place, place / "checkpoint-2"),
            )
    offloading = {"zero_optimization": {"stage": 2, "offload_optimizer": {"device": "cpu"}}}
    results["offloads the optimizer"] = refusal(folder, extra=offloading)
    results["names an optimizer"] = refusal(folder, extra={"optimizer": {"type": "AdamW"}})
    results["folder"] = str(folder)
    torch.save(results, folder / f"rank{dist.get_rank()}.pt")
    _leave_process_group()
