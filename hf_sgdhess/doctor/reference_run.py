"""A tiny translation model, trained by our trainer and by a loop that shares no code with it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from transformers import MarianConfig, MarianMTModel, PrinterCallback, default_data_collator

from hf_sgdhess.arithmetic.tensors import whole
from hf_sgdhess.optim.soaphess import SOAPHess
from hf_sgdhess.trainer.arguments import SGDHessTrainingArguments
from hf_sgdhess.trainer.mixin import SGDHessTrainer
from hf_sgdhess.trainer.repairs.sharding import reshard

STEPS, ROWS_PER_RANK, VOCABULARY = 4, 4, 32
MOMENTUM, CORRECTION = 0.9, 0.5
LEARNING_RATES = {"sgdhess": 0.02, "soaphess": 0.002}
SIDES: dict[str, Any] = {"max_side": 16, "rank": 4}  # so that this small model has both kinds of basis
EPS = 1e-3  # a key's bias has a gradient of pure rounding error, which Adam's usual 1e-8 would blow up


def translator(width: int = 16, dropout: float = 0.0) -> MarianMTModel:
    torch.manual_seed(0)
    sizes = {"layers": 1, "attention_heads": 2, "ffn_dim": 2 * width}
    halves = {f"{half}_{name}": size for half in ("encoder", "decoder") for name, size in sizes.items()}
    tokens = {"vocab_size": VOCABULARY, "pad_token_id": 0, "eos_token_id": 1, "decoder_start_token_id": 2}
    shape = {"d_model": width, "max_position_embeddings": 64, "init_std": width**-0.5, "dropout": dropout}
    return MarianMTModel(MarianConfig(**halves, **tokens, **shape)).train()


def pairs(count: int, length: int = 12) -> list[dict[str, Tensor]]:
    """Return examples with targets of uneven length, so that micro-batches need different weights."""
    ids = torch.randint(3, VOCABULARY, (count, length), generator=torch.Generator().manual_seed(0))
    labels = ids.flip(1).masked_fill(torch.arange(length) > ids[:, :1] % length, -100)
    return [{"input_ids": source, "labels": target} for source, target in zip(ids, labels, strict=True)]


def batch_on(device: torch.device, rows: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    return {name: tensor.to(device) for name, tensor in default_data_collator(rows).items()}


@dataclass(frozen=True)
class ReferenceRun:
    """Trains the model in either way. Each method returns how far training moved the weights."""

    device: torch.device
    ranks: int
    folder: Path
    dtype: torch.dtype = torch.float32

    def trained(self, optim: str, hvp: str, dropout: float = 0.0, resume: str | None = None, **options: Any) -> Tensor:
        """Train with our trainer, on every rank and in two micro-batches a step."""
        split = {"per_device_train_batch_size": ROWS_PER_RANK // 2, "gradient_accumulation_steps": 2}
        plain = {"lr_scheduler_type": "constant", "max_grad_norm": 0, "train_sampling_strategy": "sequential"}
        quiet = {"disable_tqdm": True, "logging_strategy": "no", "save_strategy": "no", "log_level": "error"}
        rule = {
            "optim": optim,
            "hvp": hvp,
            "learning_rate": LEARNING_RATES[optim],
            "correction": CORRECTION,
            "adam_epsilon": EPS,
            **(SIDES if optim == "soaphess" else {}),
        }
        settings: dict[str, Any] = {
            **split,
            **plain,
            **quiet,
            **rule,
            "max_steps": STEPS,
            "use_cpu": self.device.type == "cpu",
        }
        model, args = (
            translator(dropout=dropout).to(self.dtype),
            SGDHessTrainingArguments(str(self.folder), **settings | options),
        )
        args._n_gpu = min(args.n_gpu, 1)  # or several visible GPUs would multiply the batch
        trainer = SGDHessTrainer(model=model, args=args, train_dataset=self._rows())
        trainer.remove_callback(PrinterCallback)
        if (scaler := trainer.accelerator.scaler) is not None:  # an overflow would skip one of the few steps
            scaler.load_state_dict({**scaler.state_dict(), "scale": 2.0**8})
        trainer.train(resume)
        reshard(model)
        return _weights(model) - _weights(translator())

    @cache  # noqa: B019  (there are few instances, and they are small)
    def in_one_batch(self, optim: str, hvp: str, correction: float = CORRECTION) -> Tensor:
        """Train on this rank alone, in whole batches. SGDHess is written out, with PyTorch's own derivatives."""
        model, rows, size = translator().to(self.device, self.dtype), self._rows(), self.ranks * ROWS_PER_RANK
        params = [param for param in model.parameters() if param.requires_grad]
        soaphess = SOAPHess(params, LEARNING_RATES["soaphess"], eps=EPS, correction=correction, hvp=hvp, **SIDES)
        momenta = [torch.zeros_like(param) for param in params]
        for start in range(0, len(rows), size):
            batch = batch_on(self.device, rows[start : start + size])

            def loss(batch: dict[str, Tensor] = batch) -> Tensor:
                return model(**batch).loss

            if optim == "soaphess":
                soaphess.zero_grad()
                soaphess.backward(loss)
                soaphess.step()
            else:
                _sgdhess_step(loss, params, momenta, hvp, correction)
        return _weights(model) - _weights(translator())

    def _rows(self) -> list[dict[str, Tensor]]:
        return pairs(STEPS * self.ranks * ROWS_PER_RANK)


def _sgdhess_step(
    loss: Callable[[], Tensor], params: list[Any], momenta: list[Tensor], hvp: str, correction: float
) -> None:
    rate, weights = LEARNING_RATES["sgdhess"], [param.data for param in params]
    shifts = [-rate * momentum * correction * MOMENTUM / (1 - MOMENTUM) for momentum in momenta]
    for param, shift in zip(params, shifts, strict=True):
        param.data = param.data + shift * (hvp == "extrapolate")
    with sdpa_kernel(SDPBackend.MATH):
        objective = loss()
    if hvp == "exact":
        gradients = torch.autograd.grad(objective, params, create_graph=True)
        objective = objective + sum((g * shift).sum() for g, shift in zip(gradients, shifts, strict=True))
    for param, x, momentum, u in zip(params, weights, momenta, torch.autograd.grad(objective, params), strict=True):
        param.data = x - rate * momentum.mul_(MOMENTUM).add_(u)


def _weights(model: nn.Module) -> Tensor:
    return torch.cat([whole(param).detach().flatten().cpu() for param in model.parameters()]).double()
