"""Finds a trainer's model inside the wrappers of Accelerate, `torch.compile` and peft."""

from torch import nn
from transformers import Trainer
from transformers.trainer_utils import unwrap_peft_model


def unwrapped_model(trainer: Trainer) -> nn.Module:
    """Return the model as it is saved, which may be peft's wrapper."""
    return trainer.accelerator.unwrap_model(trainer.model, keep_torch_compile=False)


def bare_model(trainer: Trainer) -> nn.Module:
    """Return the model without peft's wrapper too."""
    return unwrap_peft_model(unwrapped_model(trainer))
