"""python train_translation.py MODEL FOLDER STEPS OUTPUT"""

import sys
from pathlib import Path

from transformers import AutoModelForSeq2SeqLM, AutoTokenizer, DataCollatorForSeq2Seq, Trainer, TrainingArguments

tokenizer = AutoTokenizer.from_pretrained(sys.argv[1])
model = AutoModelForSeq2SeqLM.from_pretrained(sys.argv[1])
sources, targets = (Path(sys.argv[2], f"train.{code}").read_text().splitlines() for code in ("en", "de"))
pairs = zip(sources, targets, strict=True)
rows = [tokenizer(f"translate English to German: {source}", text_target=target) for source, target in pairs]
args = TrainingArguments(sys.argv[4], max_steps=int(sys.argv[3]), per_device_train_batch_size=4, save_strategy="no")
trainer = Trainer(model, args, DataCollatorForSeq2Seq(tokenizer), rows, processing_class=tokenizer)
trainer.train()
trainer.save_model()
