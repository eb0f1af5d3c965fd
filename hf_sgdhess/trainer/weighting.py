"""Makes a step's loss the mean over all its targets, however the batch is split over micro-batches and ranks.

Some models divide by `num_items_in_batch` and others accept it and ignore it. So each micro-batch is told its own
count, which makes both kinds return its own mean, and that mean is weighted here.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from accelerate import Accelerator
from torch import Tensor, nn
from transformers.loss.loss_utils import LOSS_MAPPING, ForCausalLMLoss
from transformers.models.auto.modeling_auto import (
    MODEL_FOR_CAUSAL_LM_MAPPING_NAMES,
    MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING_NAMES,
)

IGNORED_LABEL = -100


class Share(NamedTuple):
    """A micro-batch's number of targets, and the weight of its mean loss."""

    targets: Tensor
    weight: Tensor

    def of(self, loss: Tensor) -> Tensor:
        dtype = torch.promote_types(loss.dtype, torch.float32)
        weight = self.weight.to(loss.device, dtype)
        # The mean over no targets is NaN.
        return torch.where(weight > 0, loss.to(dtype), 0.0) * weight


def shares_of(batches: Sequence[Any], real: Sequence[bool], shifts: bool, accelerator: Accelerator) -> list[Share]:
    counts = [
        count_targets(batch, shifts).to(accelerator.device) * keep for batch, keep in zip(batches, real, strict=True)
    ]
    total = accelerator.reduce(torch.stack(counts).sum(), "sum").clamp(min=1)
    dtype = torch.float32 if total.is_mps else torch.float64
    # DDP then averages over the ranks.
    return [Share(count.clamp(min=1), count.to(dtype) * accelerator.num_processes / total) for count in counts]


def count_targets(batch: Any, shifts: bool) -> Tensor:
    """Tokens or classes where there are integer labels, and examples otherwise."""
    entries = batch if isinstance(batch, Mapping) else {}
    labels = entries.get("shift_labels", entries.get("labels"))
    if not isinstance(labels, Tensor) or labels.is_floating_point():
        return torch.tensor(_rows(batch))
    if shifts and "shift_labels" not in entries and labels.ndim > 1:
        labels = labels[..., 1:]
    return labels.ne(IGNORED_LABEL).sum()


def shifts_labels(model: nn.Module, smoothed: bool) -> bool:
    """Whether the loss predicts each label from the positions before it, so that the first is no target."""
    config = getattr(model, "config", None)
    if config is None or getattr(config, "is_encoder_decoder", False):
        return False
    if any(kind.__name__ in MODEL_FOR_CAUSAL_LM_MAPPING_NAMES.values() for kind in type(model).__mro__):
        # The decoder half of BART and its kin takes labels that are already shifted, unless Trainer smooths them.
        return smoothed or config.model_type not in MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING_NAMES
    return LOSS_MAPPING.get(getattr(model, "loss_type", None)) is ForCausalLMLoss


def without_filler(batches: Iterator[Any], accelerator: Accelerator, real: list[bool]) -> Iterator[Any]:
    """Drop the repeated examples with which Accelerate fills the last batch of an epoch to suit all ranks.

    A batch that is all filler must still run, or DDP would hang. `real` records which batches count.
    """
    for batch in batches:
        state, rows = accelerator.gradient_state, _rows(batch)
        wanted = rows
        if accelerator.num_processes > 1 and state.end_of_dataloader and state.remainder > 0:
            wanted = state.remainder - accelerator.process_index * rows
        real.append(wanted > 0)
        if 0 < wanted < rows and all(isinstance(v, Tensor) and v.shape[:1] == (rows,) for v in batch.values()):
            batch = {name: value[:wanted] for name, value in batch.items()}
        yield batch


def with_decoder_inputs(model: Any, inputs: dict[str, Any]) -> dict[str, Any]:
    """Trainer withholds the labels when it computes the loss itself, and the decoder's inputs come from them."""
    config, labels = getattr(model, "config", None), inputs.get("labels")
    given = "decoder_input_ids" in inputs or "decoder_inputs_embeds" in inputs
    if given or not getattr(config, "is_encoder_decoder", False) or not isinstance(labels, Tensor) or labels.ndim != 2:
        return inputs
    if hasattr(model, "prepare_decoder_input_ids_from_labels"):
        return {**inputs, "decoder_input_ids": model.prepare_decoder_input_ids_from_labels(labels=labels)}
    if not model.can_generate():
        return inputs
    shifted = nn.functional.pad(labels[:, :-1], (1, 0), value=model.config.decoder_start_token_id)
    return {**inputs, "decoder_input_ids": shifted.masked_fill(shifted == IGNORED_LABEL, model.config.pad_token_id)}


def _rows(batch: Any) -> int:
    values = [batch.get("labels"), *batch.values()] if isinstance(batch, Mapping) else batch
    return next((len(value) for value in values if isinstance(value, Tensor) and value.ndim), 1)
