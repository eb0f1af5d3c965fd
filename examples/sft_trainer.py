"""Fine-tunes a chat model with LoRA and SOAPHess under trl's `SFTTrainer`. Needs `trl` and `peft`.

python examples/sft_trainer.py --dataset trl-lib/Capybara
python examples/sft_trainer.py --dataset FOLDER    # holds train.jsonl, in any of trl's formats
"""

import argparse

import torch
from datasets import load_dataset
from peft import LoraConfig
from trl import SFTConfig, SFTTrainer

from hf_sgdhess import SGDHessMixin

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--dataset", required=True, help="A hub id, or a folder of JSON, CSV or parquet files.")
parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
parser.add_argument("--learning_rate", type=lambda text: text if text == "auto" else float(text), default="auto")
parser.add_argument("--steps", type=int, default=100)
parser.add_argument("--output_dir", default="runs/sft_trainer")
options = parser.parse_args()


class Trainer(SGDHessMixin, SFTTrainer):
    """The mixin comes first."""


data = load_dataset(options.dataset, split="train")
data = data.train_test_split(test_size=max(1, min(100, len(data) // 10)), seed=0)
args = SFTConfig(
    options.output_dir,
    learning_rate=options.learning_rate,
    warmup_steps=0.1,
    max_steps=options.steps,
    per_device_train_batch_size=4,
    bf16=torch.cuda.is_available() and torch.cuda.is_bf16_supported(),
)
trainer = Trainer(
    options.model,
    args,
    train_dataset=data["train"],
    eval_dataset=data["test"],
    peft_config=LoraConfig(task_type="CAUSAL_LM", r=8, lora_alpha=16, target_modules="all-linear"),
    optim="soaphess",  # SFTConfig rejects names that transformers does not know, so the trainer takes it
)
before = trainer.evaluate()["eval_loss"]
trainer.train()
trainer.save_model()
print(f"Validation loss: {before:.3f} before training, {trainer.evaluate()['eval_loss']:.3f} after.")
