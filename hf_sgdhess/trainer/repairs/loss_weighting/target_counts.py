"""The counts by which a batch's loss may be divided: labels, positions or examples."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from transformers.loss.loss_utils import LOSS_MAPPING, ForCausalLMLoss
from transformers.models.auto.modeling_auto import (
    MODEL_FOR_CAUSAL_LM_MAPPING_NAMES,
    MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING_NAMES,
)

IGNORED_LABEL = -100

TargetCounter = Callable[[Any], Tensor]


@dataclass(frozen=True)
class LabelCounter:
    """Counts the integer labels that are not ignored. Without such labels, it counts the examples."""

    shifted: bool
    ignored: int = IGNORED_LABEL
    class_weights: Tensor | None = None

    def __call__(self, batch: Any) -> Tensor:
        labels = _labels(batch)
        if labels is None or labels.is_floating_point():
            return examples(batch)
        if self.shifted and "shift_labels" not in batch and labels.ndim > 1:
            labels = labels[..., 1:]
        if (weights := self.class_weights) is None:
            return labels.ne(self.ignored).sum()
        return (weights.to(labels.device)[labels.long().clamp(0, len(weights) - 1)] * labels.ne(self.ignored)).sum()


def positions(batch: Any) -> Tensor:
    """Count the labels' positions, padding included."""
    return examples(batch) if (labels := _labels(batch)) is None else torch.tensor(labels.numel())


def examples(batch: Any) -> Tensor:
    return torch.tensor(rows_of(batch))


def rows_of(batch: Any) -> int:
    values = [batch.get("labels"), *batch.values()] if isinstance(batch, Mapping) else batch
    return next((len(value) for value in values if isinstance(value, Tensor) and value.ndim), 1)


def is_table(batch: Any) -> bool:
    """Whether every entry is a tensor with one row for each example."""
    size = (rows_of(batch),)
    return isinstance(batch, Mapping) and all(isinstance(v, Tensor) and v.shape[:1] == size for v in batch.values())


def _labels(batch: Any) -> Tensor | None:
    labels = batch.get("shift_labels", batch.get("labels")) if isinstance(batch, Mapping) else None
    return labels if isinstance(labels, Tensor) else None


def shifts_labels(model: nn.Module, smoothed: bool) -> bool:
    """Whether the loss predicts each label from the positions before it, so that the first is no target."""
    config = getattr(model, "config", None)
    if config is None or getattr(config, "is_encoder_decoder", False):
        return False
    if any(kind.__name__ in MODEL_FOR_CAUSAL_LM_MAPPING_NAMES.values() for kind in type(model).__mro__):
        # The decoders of BART and similar models take labels that are already shifted, unless Trainer smooths them.
        return smoothed or config.model_type not in MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING_NAMES
    return LOSS_MAPPING.get(getattr(model, "loss_type", None)) is ForCausalLMLoss


def with_decoder_inputs(model: Any, inputs: dict[str, Any]) -> dict[str, Any]:
    """Add the decoder's inputs. They come from the labels, which Trainer removes when it computes the loss itself."""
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
