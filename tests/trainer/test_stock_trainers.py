"""With `hvp="lookahead"`, SOAPHess needs nothing of ours around it."""

import datasets
import pytest
import torch
import transformers as tf
import trl

from hf_sgdhess import SOAPHess
from tests.optim.problem import SMALL_BASES
from tests.trainer import zoo
from tests.trainer.running import QUIET, movement, relative_gap, soaphess_by_hand, weights
from tests.versions import from_transformers

pytestmark = from_transformers("5.7", "the stock Trainer counts an example's first label, which is never predicted")
OPTIONS = {"lr": 0.002, "eps": 1e-3, **SMALL_BASES}
SPLIT = {**QUIET, "per_device_train_batch_size": 2, "gradient_accumulation_steps": 2}


def stock_trainer(**options):
    model, args = zoo.build("llama"), tf.TrainingArguments(**{**SPLIT, **options})
    optimizers = SOAPHess(model.parameters(), **OPTIONS), None
    return tf.Trainer(model, args, train_dataset=zoo.examples("llama", 16), optimizers=optimizers)


def test_the_stock_trainer_takes_the_steps_of_the_twin_and_resumes_to_the_same_bits(tmp_path):
    whole = stock_trainer(output_dir=tmp_path, save_strategy="steps", save_steps=2)
    expected = soaphess_by_hand(zoo.build("llama"), zoo.examples("llama", 16), 0.002, "lookahead")
    assert relative_gap(movement(whole), expected) < 1e-5
    (resumed := stock_trainer()).train(str(tmp_path / "checkpoint-2"))
    assert torch.equal(weights(resumed.model), weights(whole.model))


@pytest.mark.parametrize("name", ["llama", "lora"])
def test_trls_stock_sft_trainer_takes_the_steps_of_the_twin(name):
    data = zoo.examples(name, 12)
    rows = datasets.Dataset.from_list([{"input_ids": row["input_ids"][row["input_ids"] > 0].tolist()} for row in data])
    trainer = trl.SFTTrainer(
        zoo.build(name),
        trl.SFTConfig(**SPLIT, bf16=False),
        train_dataset=rows,
        processing_class=zoo.tokenizer(),
        optimizer_cls_and_kwargs=(SOAPHess, OPTIONS),
    )
    assert relative_gap(movement(trainer), soaphess_by_hand(zoo.build(name), data, 0.002, "lookahead")) < 1e-5
