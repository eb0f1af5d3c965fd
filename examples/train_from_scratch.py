"""Trains a small language model with the paper's SGDHess and the exact Hessian-vector product. Needs no network.

    python examples/train_from_scratch.py
    accelerate launch --config_file configs/accelerate/multi_gpu.yaml examples/train_from_scratch.py

The log's `correction_ratio` is the size of the Hessian term, relative to the gradient.
"""

import argparse
from pydoc_data.topics import topics

import torch
from transformers import LlamaConfig, LlamaForCausalLM, set_seed

from hf_sgdhess import SGDHessTrainer, SGDHessTrainingArguments

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--steps", type=int, default=300)
parser.add_argument("--output_dir", default="runs/train_from_scratch")
options = parser.parse_args()

# The text is Python's own manual, and the tokens are its characters. Its topics repeat some paragraphs.
paragraphs = dict.fromkeys(" ".join(part.split()) for topic in topics.values() for part in topic.split("\n\n"))
characters = torch.tensor(list(" ".join(paragraphs).encode("ascii", "ignore")))
rows = [{"input_ids": row, "labels": row} for row in characters.unfold(0, 32, 32)]

set_seed(0)
config = LlamaConfig(vocab_size=128, hidden_size=64, intermediate_size=128, num_hidden_layers=2, num_attention_heads=4)
args = SGDHessTrainingArguments(
    options.output_dir,
    optim="sgdhess",
    hvp="exact",
    learning_rate=0.35,
    momentum=0.9,
    warmup_steps=0.1,
    max_steps=options.steps,
    per_device_train_batch_size=16,
    logging_steps=0.2,
)
trainer = SGDHessTrainer(model=LlamaForCausalLM(config), args=args, train_dataset=rows[200:], eval_dataset=rows[:200])
before = trainer.evaluate()["eval_loss"]
trainer.train()
trainer.save_model()
print(f"Validation loss: {before:.3f} before training, {trainer.evaluate()['eval_loss']:.3f} after.")
