"""trl scores tokens with a fused language-model head that has no second derivative. This stands in for it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from transformers.utils import ModelOutput

from hf_sgdhess.curvature.tensors import working_dtype
from hf_sgdhess.trainer.weighting import IGNORED_LABEL


@contextmanager
def unfused_lm_head(model: nn.Module) -> Iterator[None]:
    """Answer calls that pass `fused_lm_head=True` from the model's ordinary logits."""
    targets: list[Tensor] = []

    def ask_for_logits(module: nn.Module, args: Any, kwargs: dict[str, Any]) -> tuple[Any, dict[str, Any]] | None:
        if not kwargs.get("fused_lm_head"):
            return None
        shifted = kwargs.get("shift_labels")
        targets.append(kwargs["labels"][:, 1:] if shifted is None else shifted)
        return args, {
            key: value for key, value in kwargs.items() if key not in ("fused_lm_head", "labels", "shift_labels")
        }

    def score(module: nn.Module, args: Any, output: Any) -> ModelOutput | None:
        return _token_scores(output, targets.pop()) if targets else None

    with model.register_forward_pre_hook(ask_for_logits, with_kwargs=True), model.register_forward_hook(score):
        yield


def _token_scores(output: Any, labels: Tensor) -> ModelOutput:
    counted = labels != IGNORED_LABEL
    logits = output.logits[:, : labels.shape[1]]
    log_probs = logits.to(working_dtype(logits)).log_softmax(-1)
    with torch.no_grad():
        entropy = torch.special.entr(log_probs.exp()).sum(-1)
    scores = ModelOutput(
        log_probs=log_probs.gather(-1, labels.clamp(min=0).unsqueeze(-1)).squeeze(-1) * counted,
        entropy=entropy * counted,
        is_top1=(logits.argmax(-1) == labels) & counted,
        label_mask=counted,
    )
    if getattr(output, "aux_loss", None) is not None:
        scores["aux_loss"] = output.aux_loss
    return scores
