"""Compares optimizers in fine-tuning a published model, in full or with LoRA.

python scripts/compare_pretrained.py banking77 --data DIR --output_dir DIR [--lora] --arms soaphess adamw
"""

import argparse
import csv
import random
from pathlib import Path
from typing import Any

import torch
from peft import LoraConfig, get_peft_model
from torch import nn
from transformers import (
    AutoModelForCausalLM,
    AutoModelForSequenceClassification,
    AutoTokenizer,
    DataCollatorForSeq2Seq,
    DataCollatorWithPadding,
)

from hf_sgdhess import SGDHessTrainer, SGDHessTrainingArguments, compare_optimizers


def read_rows(*paths: Path) -> list[dict[str, str]]:
    rows = [row for path in paths for row in csv.DictReader(path.read_text(encoding="utf-8").splitlines(True))]
    return random.Random(0).sample(rows, len(rows))


def with_lora(model: nn.Module, task_type: str) -> nn.Module:
    return get_peft_model(model, LoraConfig(task_type=task_type, r=8, lora_alpha=16, target_modules="all-linear"))


def trainer_for(output_dir: Path, settings: dict[str, Any], **parts: Any) -> SGDHessTrainer:
    shared: dict[str, Any] = {"optim": "adamw", "warmup_steps": 0.1, "train_sampling_strategy": "group_by_length"}
    return SGDHessTrainer(args=SGDHessTrainingArguments(str(output_dir), **shared, **settings), **parts)


def banking77(data: Path, output_dir: Path, lora: bool) -> SGDHessTrainer:
    """all-MiniLM-L6-v2 classifies questions. 1,000 of the training set are held out for validation."""
    name, rows = "sentence-transformers/all-MiniLM-L6-v2", read_rows(data / "train.csv")
    tokenizer, classes = AutoTokenizer.from_pretrained(name), sorted({row["category"] for row in rows})
    examples = [{**tokenizer(row["text"]), "labels": classes.index(row["category"])} for row in rows]

    def load_model() -> nn.Module:
        model = AutoModelForSequenceClassification.from_pretrained(name, num_labels=len(classes))
        return with_lora(model, "SEQ_CLS") if lora else model

    batches = {"per_device_train_batch_size": 32, "per_device_eval_batch_size": 50}
    return trainer_for(
        output_dir,
        {"learning_rate": 3e-3 if lora else 3e-4, "max_steps": 280 if lora else 200, **batches},
        model_init=load_model,
        train_dataset=examples[1000:],
        eval_dataset=examples[:1000],
        data_collator=DataCollatorWithPadding(tokenizer),
        compute_metrics=lambda output: {"accuracy": (output.predictions.argmax(-1) == output.label_ids).mean()},
    )


def e2e(data: Path, output_dir: Path, lora: bool) -> SGDHessTrainer:
    """pythia-14m describes a restaurant from its facts. The facts repeat, so a tenth of them are held out."""
    name, rows = "EleutherAI/pythia-14m", read_rows(data / "devset.csv", data / "testset_w_refs.csv")
    tokenizer, held_out = AutoTokenizer.from_pretrained(name), set(sorted({row["mr"] for row in rows})[::10])
    tokenizer.pad_token = tokenizer.eos_token

    def encoded(row: dict[str, str]) -> dict[str, list[int]]:
        facts, text = tokenizer([row["mr"] + "\n", row["ref"] + tokenizer.eos_token]).input_ids
        return {"input_ids": facts + text, "labels": [-100] * len(facts) + text}

    def load_model() -> nn.Module:
        # It is stored in fp16, and its attention scores are too large for the fused kernel's gradient on a CPU.
        model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32, attn_implementation="eager")
        return with_lora(model, "CAUSAL_LM") if lora else model

    return trainer_for(
        output_dir,
        {"learning_rate": 3e-3 if lora else 3e-4, "max_steps": 150, "per_device_train_batch_size": 4},
        model_init=load_model,
        train_dataset=[encoded(row) for row in rows if row["mr"] not in held_out],
        eval_dataset=[encoded(row) for row in rows if row["mr"] in held_out][:200],
        data_collator=DataCollatorForSeq2Seq(tokenizer),
    )


TASKS = {"banking77": banking77, "e2e": e2e}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("--data", type=Path, required=True, help="The folder of the data set's CSV files.")
    parser.add_argument("--output_dir", type=Path, required=True)
    parser.add_argument("--lora", action="store_true")
    parser.add_argument("--arms", nargs="+", default=["soaphess", "adamw:time_of=soaphess"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    args = parser.parse_args()
    compare_optimizers(TASKS[args.task](args.data, args.output_dir, args.lora), args.arms, seeds=args.seeds)


if __name__ == "__main__":
    main()
