"""Compares optimizers at equal time in fine-tuning an IWSLT'14 model on Multi30k, in full or with LoRA.

python scripts/compare_finetuning.py --model DIR --data DIR --output_dir DIR [--lora]
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from peft import LoraConfig, get_peft_model
from sacrebleu import BLEU
from torch import nn
from transformers import AutoModelForSeq2SeqLM, AutoTokenizer, DataCollatorForSeq2Seq, EvalPrediction

from hf_sgdhess import Seq2SeqSGDHessTrainer, Seq2SeqSGDHessTrainingArguments, compare_optimizers
from hf_sgdhess.data.languages import tokenized

ARMS = [
    "soaphess",
    "adamw:time_of=soaphess",
    "muon:time_of=soaphess",
    "sgdhess_extrapolate:time_of=soaphess,start_rate=0.1,weight_decay=1e-4",
]
# The defaults of release 0.1.0, with which this script was written.
SOAPHESS_OPTIONS: dict[str, Any] = {"max_side": 1024, "rank": 0, "hvp": "extrapolate"}


def read_pairs(folder: Path, split: str, count: int, tokenizer: Any) -> list[dict[str, list[int]]]:
    """In the form that IWSLT'14 has: tokenized and in lower case."""
    sides = []
    for language in ("de", "en"):
        lines = (folder / f"{split}.{language}").read_text(encoding="utf-8").splitlines()[:count]
        sides.append([tokenized(line, language).lower() for line in lines])
    return [dict(tokenizer(source, text_target=target)) for source, target in zip(*sides, strict=True)]


def load_model(folder: Path, lora: bool) -> nn.Module:
    model = AutoModelForSeq2SeqLM.from_pretrained(folder, attn_implementation="eager")
    if not lora:
        return model
    return get_peft_model(model, LoraConfig(task_type="SEQ_2_SEQ_LM", r=8, lora_alpha=16, target_modules="all-linear"))


def score(tokenizer: Any, output: EvalPrediction) -> dict[str, float]:
    translations, references = (
        tokenizer.batch_decode(np.where(ids < 0, tokenizer.pad_token_id, ids), skip_special_tokens=True)
        for ids in (output.predictions, output.label_ids)
    )
    return {"bleu": BLEU(tokenize="none", force=True).corpus_score(translations, [references]).score}


def build_trainer(model: Path, data: Path, output_dir: Path, lora: bool) -> Seq2SeqSGDHessTrainer:
    tokenizer = AutoTokenizer.from_pretrained(model)
    args = Seq2SeqSGDHessTrainingArguments(
        str(output_dir),
        optim="soaphess",
        **SOAPHESS_OPTIONS,
        learning_rate=3e-3 if lora else 1e-3,
        weight_decay=0.1,
        max_steps=200,
        warmup_steps=0.1,
        per_device_train_batch_size=16,
        per_device_eval_batch_size=100,
        predict_with_generate=True,
        generation_num_beams=1,
        generation_max_length=60,
    )
    return Seq2SeqSGDHessTrainer(
        model_init=lambda: load_model(model, lora),
        args=args,
        train_dataset=read_pairs(data, "train", 3200, tokenizer),
        eval_dataset=read_pairs(data, "valid", 200, tokenizer),
        data_collator=DataCollatorForSeq2Seq(tokenizer),
        compute_metrics=partial(score, tokenizer),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", type=Path, required=True, help="A model that train-translation saved.")
    parser.add_argument("--data", type=Path, required=True, help="Holds train.de, train.en, valid.de and valid.en.")
    parser.add_argument("--output_dir", type=Path, required=True)
    parser.add_argument("--lora", action="store_true")
    compare_optimizers(build_trainer(**vars(parser.parse_args())), ARMS)


if __name__ == "__main__":
    main()
