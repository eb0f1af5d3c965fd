"""python translate.py MODEL FILE"""

import sys
from pathlib import Path

from transformers import AutoModelForSeq2SeqLM, AutoTokenizer

tokenizer = AutoTokenizer.from_pretrained(sys.argv[1])
model = AutoModelForSeq2SeqLM.from_pretrained(sys.argv[1])
lines = [f"translate English to German: {line}" for line in Path(sys.argv[2]).read_text().splitlines()]
for start in range(0, len(lines), 32):
    inputs = tokenizer(lines[start : start + 32], padding=True, return_tensors="pt")
    print(*tokenizer.batch_decode(model.generate(**inputs, max_new_tokens=200), skip_special_tokens=True), sep="\n")
