"""The fine-tuning tasks that are written as trainers, for `compare_optimizers`."""

from pathlib import Path
from typing import Any, NamedTuple

import torch
from datasets import Dataset
from peft.optimizers import create_loraplus_optimizer
from torch import nn
from transformers import AutoModelForCausalLM, AutoModelForSequenceClassification, AutoTokenizer, DataCollatorForSeq2Seq
from trl import SFTConfig

from benchmarks.jobs.data import DISTILGPT2, MINILM, PYTHIA, SMOLLM2, e2e_splits, shuffled_rows
from benchmarks.jobs.job import Row, lora_config, with_lora
from benchmarks.jobs.language_models import SGDHessSFTTrainer, pythia
from hf_sgdhess import SGDHessTrainer, SGDHessTrainingArguments

# The schedule is the Trainer's default, a linear decay to zero. Gradients are clipped at 1, with no weight decay.
_SHARED: dict[str, Any] = {"warmup_steps": 0.1, "train_sampling_strategy": "group_by_length", "report_to": "none"}


class Setup(NamedTuple):
    trainer: Any
    test_dataset: Any


class Trainer(SGDHessTrainer):
    """Gives some parameters a higher learning rate.

    Attributes:
        loraplus_ratio: Makes AdamW peft's LoRA+, in which each B matrix has this many times A's learning rate.
        head_ratio: The classifier has this many times the learning rate of the other parameters.
    """

    loraplus_ratio: float | None = None
    head_ratio: float | None = None

    def create_optimizer(self, *args: Any, **kwargs: Any) -> Any:
        if self.loraplus_ratio is not None:
            kind, options = self.get_optimizer_cls_and_kwargs(self.args, self.model)
            self.optimizer = create_loraplus_optimizer(
                self.model, kind, loraplus_lr_ratio=self.loraplus_ratio, **options
            )
        optimizer = super().create_optimizer(*args, **kwargs)
        if self.head_ratio is not None:
            _multiply_learning_rate(optimizer, set(self.model.classifier.parameters()), self.head_ratio)
        return optimizer


def _multiply_learning_rate(optimizer: torch.optim.Optimizer, params: set[nn.Parameter], ratio: float) -> None:
    for group in list(optimizer.param_groups):
        if moved := [param for param in group["params"] if param in params]:
            group["params"] = [param for param in group["params"] if param not in params]
            optimizer.add_param_group(group | {"params": moved, "lr": ratio * group["lr"]})


def banking77(data: Path, lora: bool, **settings: Any) -> Setup:
    """all-MiniLM-L6-v2 classifies questions. 1,000 of the training set are held out for validation."""
    rows = shuffled_rows(data / "train.csv")
    tokenizer, classes = AutoTokenizer.from_pretrained(MINILM), sorted({row["category"] for row in rows})

    def encoded(rows: list[Row]) -> list[Row]:
        return [{**tokenizer(row["text"]), "labels": classes.index(row["category"])} for row in rows]

    def load_model() -> nn.Module:
        model = AutoModelForSequenceClassification.from_pretrained(MINILM, num_labels=len(classes))
        return with_lora(model, "SEQ_CLS") if lora else model

    trainer = Trainer(
        model_init=load_model,
        args=SGDHessTrainingArguments(optim="adamw", per_device_eval_batch_size=50, **_SHARED, **settings),
        train_dataset=encoded(rows[1000:]),
        eval_dataset=encoded(rows[:1000]),
        processing_class=tokenizer,
        compute_metrics=lambda output: {"accuracy": (output.predictions.argmax(-1) == output.label_ids).mean()},
    )
    return Setup(trainer, encoded(shuffled_rows(data / "test.csv")))


def e2e_pythia(data: Path, lora: bool, **settings: Any) -> Setup:
    """pythia-14m describes a restaurant from its facts. The loss is that of the description."""
    splits = e2e_splits(data, validation_rows=300, test_rows=900)
    tokenizer = AutoTokenizer.from_pretrained(PYTHIA, padding_side="left")
    tokenizer.pad_token = tokenizer.eos_token
    pad = DataCollatorForSeq2Seq(tokenizer)

    def encoded(row: Row) -> Row:
        facts, text = tokenizer([row["mr"] + "\n", row["ref"] + tokenizer.eos_token]).input_ids
        return {"input_ids": facts + text, "labels": [-100] * len(facts) + text}

    def collate(examples: list[Row]) -> Row:
        """The output layer is most of this model, so it skips the positions before the longest description."""
        batch = pad(examples)
        kept = int((batch["labels"] != -100).sum(1).max()) + 1
        return {**batch, "labels": batch["labels"][:, -kept:], "logits_to_keep": kept}

    def load_model() -> nn.Module:
        return with_lora(pythia(), "CAUSAL_LM") if lora else pythia()

    train, validation, test = ([encoded(row) for row in rows] for rows in splits)
    trainer = Trainer(
        model_init=load_model,
        args=SGDHessTrainingArguments(optim="adamw", per_device_eval_batch_size=20, **_SHARED, **settings),
        train_dataset=train,
        eval_dataset=validation,
        data_collator=collate,
    )
    return Setup(trainer, test)


def e2e_smollm2(data: Path, **settings: Any) -> Setup:
    """The same task as a chat, for SmolLM2-135M-Instruct with LoRA under trl's `SFTTrainer`."""

    def chat(row: Row) -> Row:
        request = [{"role": "system", "content": "Describe."}, {"role": "user", "content": row["mr"]}]
        return {"prompt": request, "completion": [{"role": "assistant", "content": row["ref"]}]}

    splits = e2e_splits(data, validation_rows=100, test_rows=300)
    train, validation, test = (Dataset.from_list([chat(row) for row in rows]) for rows in splits)
    trainer = SGDHessSFTTrainer(
        SMOLLM2,
        args=SFTConfig(bf16=False, gradient_checkpointing=False, **_SHARED, **settings),
        optim="adamw",
        train_dataset=train,
        eval_dataset=validation,
        peft_config=lora_config("CAUSAL_LM"),
    )
    return Setup(trainer, test)


def talks_distilgpt2(data: Path, lora: bool, **settings: Any) -> Setup:
    """distilgpt2 reads the English side of IWSLT'14 in blocks of 64 tokens. It knows such text, so it gains little."""
    tokenizer = AutoTokenizer.from_pretrained(DISTILGPT2)

    def blocks(split: str, lines: int) -> list[Row]:
        text = " ".join((data / f"{split}.en").read_text(encoding="utf-8").splitlines()[:lines])
        ids = tokenizer(text, verbose=False).input_ids
        return [
            dict.fromkeys(("input_ids", "labels"), ids[start : start + 64]) for start in range(0, len(ids) - 64, 64)
        ]

    def load_model() -> nn.Module:
        model = AutoModelForCausalLM.from_pretrained(DISTILGPT2)
        return with_lora(model, "CAUSAL_LM") if lora else model

    shared: dict[str, Any] = _SHARED | {"train_sampling_strategy": "random"}
    trainer = Trainer(
        model_init=load_model,
        args=SGDHessTrainingArguments(optim="adamw", per_device_eval_batch_size=8, **shared, **settings),
        train_dataset=blocks("train", 20_000),
        eval_dataset=blocks("valid", 2_000)[::8][:64],
    )
    return Setup(trainer, blocks("test", 2_000)[::4])
