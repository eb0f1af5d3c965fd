"""The runs of the baselines whose states commit 3a342fe wrote. They were made with that commit on the path:

    python -m tests.released.baseline_runs

Never rewrite a file that is already there.
"""

from copy import deepcopy
from pathlib import Path

import torch
from peft import LoraConfig, get_peft_model

import hf_sgdhess as hs
from tests.trainer import zoo
from tests.trainer.running import make_trainer, weights

FILE = Path(__file__).parent / "3a342fe" / "baselines.pt"
RUNS = [("muon", "float32"), *((name, "bfloat16") for name in ("muon", "soap", "adamw", "nesterov", "adahessian"))]


def trainer(name, dtype):
    """That release gave Muon the rows of the embedding that the adapter trains."""
    model = zoo.build("bert", dtype=getattr(torch, dtype))
    config = LoraConfig(r=2, init_lora_weights=False, trainable_token_indices={"word_embeddings": [3, 4, 5]})
    model = get_peft_model(model, config, autocast_adapter_dtype=False)
    return make_trainer(model, zoo.examples("bert", 16), optim=name, weight_decay=0.1, learning_rate=0.02)


def trained_parts(model):
    return {name: param.detach() for name, param in model.named_parameters() if param.requires_grad}


if __name__ == "__main__":
    print(f"Pinning {hs.__file__}")
    pinned = {}
    for run in RUNS:
        (released := trainer(*run)).train()
        pinned[run] = deepcopy({"model": trained_parts(released.model), "optimizer": released.optimizer.state_dict()})
        start = weights(released.model)
        released.train()
        pinned[run]["movement"] = (weights(released.model) - start).float()
    torch.save(pinned, FILE)
