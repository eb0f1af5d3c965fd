"""Makes the stock model card show the optimizer that ran."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from transformers import Trainer

from hf_sgdhess.trainer.plan import with_numbers
from hf_sgdhess.utils.overriding import overridden


@contextmanager
def card_showing(trainer: Trainer, settings: dict[str, Any]) -> Iterator[None]:
    """Wrap the writing of the card. It takes its values from the arguments, and gains a section with `settings`."""
    args = trainer.args
    shown = {"optim": settings["optim"], "optim_args": "(see Optimizer below)"}
    if "learning_rate" in settings:
        shown["learning_rate"] = settings["learning_rate"]
    with with_numbers(args), ExitStack() as stack:
        for name, value in shown.items():
            stack.enter_context(overridden(args, name, value))
        yield
    card = Path(args.output_dir, "README.md")
    if trainer.is_world_process_zero() and trainer.optimizer is not None and card.exists():
        lines = "".join(f"- {key}: {value}\n" for key, value in settings.items())
        with card.open("a", encoding="utf-8") as file:
            file.write(f"\n### Optimizer\n\nTrained with hf_sgdhess.\n\n{lines}")
