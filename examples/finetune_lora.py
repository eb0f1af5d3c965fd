"""Fine-tunes a text classifier with LoRA, once with SOAPHess and once with AdamW. Needs `peft`.

    python examples/finetune_lora.py --dataset mteb/banking77
    python examples/finetune_lora.py --dataset FOLDER --label_column category    # holds train.csv and test.csv

The learning rates were the best for each optimizer on Banking77. For other data, search them with `--validation`.
"""

import argparse

from datasets import load_dataset
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForSequenceClassification, AutoTokenizer, set_seed

from hf_sgdhess import SGDHessTrainer, SGDHessTrainingArguments

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--dataset", required=True, help="A hub id, or a folder of CSV, JSON or parquet files.")
parser.add_argument("--text_column", default="text")
parser.add_argument("--label_column", default="label")
parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
parser.add_argument("--soaphess_lr", type=float, default=4e-3)
parser.add_argument("--adamw_lr", type=float, default=4e-3)
parser.add_argument("--epochs", type=float, default=1)
parser.add_argument("--validation", action="store_true", help="Score a tenth of the training split, not the test one.")
parser.add_argument("--output_dir", default="runs/finetune_lora")
options = parser.parse_args()

data = load_dataset(options.dataset)
for column in (options.text_column, options.label_column):
    if column not in data["train"].column_names:
        parser.error(f"Set --text_column and --label_column: {column!r} is not one of {data['train'].column_names}.")
    if any(None in split.unique(column) for split in data.values()):
        parser.error(f"The column {column!r} has empty cells, or ones like NA that read as empty. Remove those rows.")
classes = sorted(data["train"].unique(options.label_column))
print(f"{len(classes)} classes: {classes}")
if options.validation or "test" not in data:
    print("Scoring a held-out tenth of the training split.")
    data = data["train"].train_test_split(test_size=0.1, seed=0)
if unknown := set(data["test"].unique(options.label_column)) - set(classes):
    parser.error(f"The test split has labels that the training split lacks: {unknown}. Add --validation.")

tokenizer = AutoTokenizer.from_pretrained(options.model)
data = data.map(
    lambda row: {
        **tokenizer(row[options.text_column], truncation=True, max_length=128),
        "labels": classes.index(row[options.label_column]),
    },
    remove_columns=data["train"].column_names,
)

results = []
for optim, learning_rate in (("soaphess", options.soaphess_lr), ("adamw_torch_fused", options.adamw_lr)):
    set_seed(0)
    model = AutoModelForSequenceClassification.from_pretrained(
        options.model, id2label=dict(enumerate(map(str, classes)))
    )
    model = get_peft_model(model, LoraConfig(task_type="SEQ_CLS", r=8, lora_alpha=16, target_modules="all-linear"))
    args = SGDHessTrainingArguments(
        f"{options.output_dir}/{optim}",
        optim=optim,
        learning_rate=learning_rate,
        warmup_steps=0.1,
        num_train_epochs=options.epochs,
        per_device_train_batch_size=32,
        train_sampling_strategy="group_by_length",
        save_strategy="no",
    )
    trainer = SGDHessTrainer(
        model=model,
        args=args,
        train_dataset=data["train"],
        processing_class=tokenizer,
        compute_metrics=lambda output: {"accuracy": (output.predictions.argmax(-1) == output.label_ids).mean()},
    )
    seconds = trainer.train().metrics["train_runtime"]
    accuracy = trainer.evaluate(data["test"])["eval_accuracy"]
    trainer.save_model()
    results.append(f"{optim:<19}{learning_rate:<15g}{accuracy:<10.2%}{seconds:.0f}")

print(f"\n{'optimizer':<19}{'learning rate':<15}{'accuracy':<10}seconds", *results, sep="\n")
