"""python evaluate_translation.py MODEL FOLDER. It prints the loss, BLEU and chrF."""

import sys
from pathlib import Path

import sacrebleu
import torch
from transformers import AutoModelForSeq2SeqLM, AutoTokenizer

tokenizer = AutoTokenizer.from_pretrained(sys.argv[1])
model = AutoModelForSeq2SeqLM.from_pretrained(sys.argv[1])
sources, targets = (Path(sys.argv[2], f"valid.{code}").read_text().splitlines() for code in ("en", "de"))
outputs, loss, tokens = [], 0.0, 0
for start in range(0, len(sources), 32):
    texts = [f"translate English to German: {line}" for line in sources[start : start + 32]]
    inputs = tokenizer(texts, text_target=targets[start : start + 32], padding=True, return_tensors="pt")
    labels = inputs.pop("labels")
    is_token = labels != tokenizer.pad_token_id
    with torch.no_grad():
        loss += float(model(**inputs, labels=labels.where(is_token, -100)).loss * is_token.sum())
    tokens += int(is_token.sum())
    outputs += tokenizer.batch_decode(model.generate(**inputs, max_new_tokens=200), skip_special_tokens=True)
print(loss / tokens, sacrebleu.corpus_bleu(outputs, [targets]), sacrebleu.corpus_chrf(outputs, [targets]))
