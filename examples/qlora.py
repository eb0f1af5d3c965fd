"""QLoRA: trains an adapter with SOAPHess on a model whose weights have 4 bits. Repeat the command to resume.

    pip install bitsandbytes ".[lora]"
    python examples/qlora.py --text my_text.txt

Each line of the file is one example. bitsandbytes also runs on a CPU, slowly.
"""

import argparse
from pathlib import Path

import torch
from peft import LoraConfig, get_peft_model, prepare_model_for_kbit_training
from transformers import AutoModelForCausalLM, AutoTokenizer, BitsAndBytesConfig, DataCollatorForLanguageModeling
from transformers.trainer_utils import get_last_checkpoint

from hf_sgdhess import SGDHessTrainer, SGDHessTrainingArguments

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--text", type=Path, required=True)
parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
parser.add_argument("--steps", type=int, default=100)
parser.add_argument("--output_dir", type=Path, default=Path("runs/qlora"))
options = parser.parse_args()

tokenizer = AutoTokenizer.from_pretrained(options.model)
tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
lines = filter(str.strip, options.text.read_text(encoding="utf-8-sig").splitlines())
examples = [tokenizer(line, truncation=True, max_length=256) for line in lines]
if len(examples) < 10:
    parser.error(f"{options.text} needs at least 10 lines, of which every tenth is held out.")

dtype = torch.bfloat16 if torch.cuda.is_available() else torch.float32
quantization = BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4", bnb_4bit_compute_dtype=dtype)
model = AutoModelForCausalLM.from_pretrained(options.model, quantization_config=quantization, dtype=dtype)
model = prepare_model_for_kbit_training(model, gradient_checkpointing_kwargs={"use_reentrant": False})
model = get_peft_model(model, LoraConfig(task_type="CAUSAL_LM", target_modules="all-linear"))

args = SGDHessTrainingArguments(
    str(options.output_dir), optim="soaphess", max_steps=options.steps, save_steps=0.5, per_device_train_batch_size=4
)
trainer = SGDHessTrainer(
    model=model,
    args=args,
    train_dataset=[example for index, example in enumerate(examples) if index % 10],
    eval_dataset=examples[::10][:100],
    data_collator=DataCollatorForLanguageModeling(tokenizer, mlm=False),
)
before = trainer.evaluate()["eval_loss"]
trainer.train(
    resume_from_checkpoint=options.output_dir.is_dir() and get_last_checkpoint(options.output_dir) is not None
)
trainer.save_model()
print(f"Validation loss: {before:.3f} before training, {trainer.evaluate()['eval_loss']:.3f} after.")
