"""Makes the stock model card show the optimizer that ran."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from transformers import Trainer

from hf_sgdhess.utils.overriding import overridden


@contextmanager
def card_showing(trainer: Trainer, settings: dict[str, Any]) -> Iterator[None]:
    """Wrap the writing of the card. It takes its values from the arguments, and gains a section with `settings`."""
    shown = copy.copy(trainer.args)
    shown.optim, shown.optim_args = settings["optim"], "(see Optimizer below)"
    shown.learning_rate = settings.get("learning_rate", shown.learning_rate)
    with overridden(trainer, "args", shown):
        yield
    card = Path(shown.output_dir, "README.md")
    if trainer.is_world_process_zero() and trainer.optimizer is not None and card.exists():
        lines = "".join(f"- {key}: {value}\n" for key, value in settings.items())
        with card.open("a", encoding="utf-8") as file:
            file.write(f"\n### Optimizer\n\nTrained with hf_sgdhess.\n\n{lines}")
