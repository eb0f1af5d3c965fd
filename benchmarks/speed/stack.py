"""A model whose activations are nothing beside its weights, as a large one's are at a small batch."""

import tempfile
from typing import Any

import torch
from torch import Tensor, nn
from transformers import PrinterCallback

from hf_sgdhess import SGDHessTrainer, SGDHessTrainingArguments

_WIDTH, _DEPTH = 256, 40


class _Stack(nn.ModuleList):
    def forward(self, state: Tensor, labels: Tensor) -> dict[str, Tensor]:
        for layer in self:
            state = state + layer(state).sin() / _DEPTH
        return {"loss": nn.functional.cross_entropy(state, labels)}


def trainer_of_a_stack(**options: Any) -> SGDHessTrainer:
    rows = [{"state": torch.randn(_WIDTH), "labels": 0}]
    quiet: dict[str, Any] = {"save_strategy": "no", "disable_tqdm": True}
    args = SGDHessTrainingArguments(tempfile.gettempdir(), momentum=0.9, max_steps=3, **quiet, **options)
    model = _Stack(nn.Linear(_WIDTH, _WIDTH) for _ in range(_DEPTH))
    trainer = SGDHessTrainer(model=model, args=args, train_dataset=rows)
    trainer.remove_callback(PrinterCallback)
    if args.fp16:  # Accelerate sets this up only for a GPU, and with a scale that would overflow at first
        trainer.accelerator.scaler = torch.amp.GradScaler(args.device.type, init_scale=2.0**8)
        trainer.accelerator.native_amp = True
    return trainer
