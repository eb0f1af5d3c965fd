"""What training needs to know of a task."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from datasets import Dataset, IterableDataset
from transformers import PreTrainedModel

from hf_sgdhess.tasks.arguments import RunArguments
from hf_sgdhess.tasks.batches import Budget, Collate
from hf_sgdhess.tasks.models import ModelArguments, write_notes
from hf_sgdhess.tasks.scoring import Scores
from hf_sgdhess.trainer.arguments import SGDHessTrainingArguments


@dataclass
class Settings:
    """A run's flags. `given` holds those that recipe and command line set, as they were set."""

    model: ModelArguments
    run: RunArguments
    data: Any
    task: Any
    training: SGDHessTrainingArguments
    given: dict[str, Any]

    @property
    def splits(self) -> list[str]:
        args = self.training
        wanted = {"train": args.do_train, "validation": args.do_eval, "test": args.do_predict}
        return [name for name, is_wanted in wanted.items() if is_wanted]


class Task:
    """Constructing one reads the data and builds the model, so every mistake in them shows before training."""

    name: ClassVar[str]
    hub_task: ClassVar[str]
    metric: ClassVar[str]
    metrics: ClassVar[tuple[str, ...]]
    argument_classes: ClassVar[tuple[type, type, type]]  # for `data`, `task` and `training`

    splits: dict[str, Dataset | IterableDataset]
    counts: dict[str, int]
    summary: list[str]  # what was understood of the data
    languages: Sequence[str] = ()
    model: PreTrainedModel
    processor: Any
    collate: Collate
    scorer: Callable[..., Scores]
    scores_fully_while_training: bool = True

    def __init__(self, settings: Settings, checkpoint: Path | None = None) -> None:
        raise NotImplementedError

    def budget(self, examples: int, share: float, drop_last: bool) -> Budget:
        """`share` falls below 1 as `auto_find_batch_size` shrinks the batch."""
        return Budget(examples, None, drop_last)

    @staticmethod
    def prediction_files(model: PreTrainedModel, scores: Scores) -> dict[str, list[str]]:
        """The lines of each file, by its name."""
        raise NotImplementedError

    def describe(self) -> str:
        """For the model card: what the model does."""
        raise NotImplementedError

    def snippet(self, place: str) -> str:
        """For the model card: Python that loads the model from `place` and uses it."""
        raise NotImplementedError

    def _note_scoring(self, settings: Settings, notes: dict[str, Any]) -> None:
        """Save with the model the flags that `evaluate` needs to arrive at the same figures."""
        shared = {
            "per_device_eval_batch_size": settings.training.per_device_eval_batch_size,
            "train_val_split": settings.data.train_val_split,
            "dtype": settings.model.dtype,
        }
        write_notes(self.model.config, {**shared, **notes})
