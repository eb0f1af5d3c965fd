"""What training needs to know of a task."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from accelerate import PartialState
from datasets import Dataset, IterableDataset

from hf_sgdhess.data.sources import LoadedData
from hf_sgdhess.tasks import held_out
from hf_sgdhess.tasks.adapters import CHANGES_NAME, LoraArguments, adapter_config, changes_from
from hf_sgdhess.tasks.arguments import BATCH_FLAGS, RunArguments
from hf_sgdhess.tasks.batches import Collate
from hf_sgdhess.tasks.models import NOTES_KEY, ModelArguments, read_notes, write_notes
from hf_sgdhess.tasks.pretrained import LoadedModel, Pretrained, model_line
from hf_sgdhess.tasks.scoring import Scorer
from hf_sgdhess.trainer.arguments import SGDHessTrainingArguments
from hf_sgdhess.trainer.repairs.weight_files import unsaved_weights_frozen


@dataclass
class Settings:
    """A run's flags. `given` holds those that recipe and command line set, as they were set."""

    model: ModelArguments
    lora: LoraArguments
    run: RunArguments
    data: Any
    task: Any
    training: SGDHessTrainingArguments
    given: dict[str, Any]

    @property
    def batch_flags(self) -> list[str]:
        """The flags that were given for the batch's size. The first counts."""
        return [flag for flag in BATCH_FLAGS if self.given.get(flag) is not None]

    @property
    def splits(self) -> list[str]:
        args = self.training
        wanted = {"train": args.do_train, "validation": args.do_eval, "test": args.do_predict}
        return [name for name, is_wanted in wanted.items() if is_wanted]


class Task:
    """A model with its data. The constructor loads both, so that every mistake in them shows before training."""

    name: ClassVar[str]
    hub_task: ClassVar[str]
    metric: ClassVar[str]
    metrics: ClassVar[tuple[str, ...]]
    argument_classes: ClassVar[tuple[type, type, type]]  # for `data`, `task` and `training`
    load_data: ClassVar[Any]  # from the data's arguments and the names of the splits

    data: LoadedData
    splits: dict[str, Dataset | IterableDataset]  # as the model takes them
    counts: dict[str, int]
    summary: dict[str, str]  # what was understood of the model
    languages: Sequence[str] = ()
    classes: Sequence[str] = ()
    pretrained: Pretrained | None
    model: Any  # a `PreTrainedModel`, or peft's wrapper of one
    processor: Any
    collate: Collate
    scorer: Scorer
    batch_tokens: int | None = None  # if batches are counted in tokens
    smallest_batch: int = 1
    loss_function: Callable[..., Any] | None = None  # for a model that computes no loss itself
    scores_fully_while_training: bool = True

    def __init__(self, settings: Settings, pretrained: Pretrained | None, checkpoint: Path | None = None) -> None:
        raise NotImplementedError

    def saved_model(self, saved: Pretrained) -> Any:
        """The model that training saved, for scoring."""
        raise NotImplementedError

    def describe(self) -> str:
        """For the model card: what the model does."""
        raise NotImplementedError

    def snippet(self, place: str) -> str:
        """For the model card: Python that loads the model from `place` and uses it."""
        raise NotImplementedError

    def _load_data(self, read: Callable[..., Any], settings: Settings, *options: Any) -> Any:
        """Load the splits, and refuse a validation split that the pretrained model was trained on."""

        def load(args: Any) -> Any:
            with PartialState().local_main_process_first():
                return read(args, settings.splits, *options)

        if self.pretrained is None:
            return load(settings.data)
        notes = read_notes(self.pretrained.config)
        data = held_out.load_unseen(load, settings.data, notes, "train_val_split" in settings.given)
        held_out.require_unseen(data, notes, self.pretrained.name, "train" if settings.training.do_train else "score")
        return data

    def _model_lines(self, settings: Settings, loaded: LoadedModel) -> dict[str, str]:
        lines, model = {"model": model_line(self.pretrained, loaded)}, loaded.model
        if settings.training.do_train:
            with unsaved_weights_frozen(model):
                trained, total = model.num_parameters(only_trainable=True), model.num_parameters()
            rank = getattr(adapter_config(model), "r", None)
            share = f"all {total:,}" if trained == total else f"{trained:,} of {total:,}"
            lines["weights"] = f"{share} train{f', with LoRA of rank {rank}' if rank else ''}"
        return lines

    def _loading_code(self, auto_class: str, place: str, options: str = "") -> str:
        if self.pretrained is None or (adapter := adapter_config(self.model)) is None:
            return f"model = {auto_class}.from_pretrained({place!r}{options})"
        changes = changes_from(self.pretrained.base_config, self.model.config)
        changes = {key: value for key, value in changes.items() if key not in (NOTES_KEY, "label2id")}
        if "id2label" in changes:
            changes |= {"id2label": self.model.config.id2label, "num_labels": self.model.config.num_labels}
        changes |= {"ignore_mismatched_sizes": True} if changes else {}
        changes |= {"revision": adapter.revision} if adapter.revision else {}
        options += "".join(f", {key}={value!r}" for key, value in changes.items())
        lines = [
            f"base = PeftConfig.from_pretrained({place!r}).base_model_name_or_path",
            f"model = {auto_class}.from_pretrained(base{options})",
            *self._changes_to_base(place),
            f"model = PeftModel.from_pretrained(model, {place!r})",
        ]
        return "\n".join(lines)

    def _changes_to_base(self, place: str) -> list[str]:
        """Lines of Python that come between loading the base model and its adapter."""
        return []

    def _note_scoring(self, settings: Settings, notes: dict[str, Any], checkpoint: Path | None) -> None:
        """Save with the model the flags that `evaluate` needs to arrive at the same figures."""
        shared = {
            "per_device_eval_batch_size": settings.training.per_device_eval_batch_size,
            "train_val_split": settings.data.train_val_split,
            "dtype": settings.model.dtype,
        }
        if checkpoint is not None:
            earlier = saved_configuration(checkpoint).get(NOTES_KEY, {})
        else:
            earlier = {} if self.pretrained is None else read_notes(self.pretrained.config)
        seen = held_out.notes_after(self.data, earlier, "train" if checkpoint is None else "resume")
        write_notes(self.model.config, {**shared, **notes, **seen})


def saved_configuration(folder: Path) -> dict[str, Any]:
    """What a checkpoint's config.json holds, or what an adapter changes in that of its base model."""
    if (folder / CHANGES_NAME).exists():
        return dict(json.loads((folder / CHANGES_NAME).read_bytes())["changes"])
    return dict(json.loads((folder / "config.json").read_bytes())) if (folder / "config.json").exists() else {}
