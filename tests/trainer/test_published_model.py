"""pythia-14m, which is stored in fp16 and has attention scores in the thousands."""

from unittest import mock

import pytest
import torch
import transformers as tf

from hf_sgdhess import SGDHess, UsageError
from hf_sgdhess.curvature.checks import precision
from hf_sgdhess.trainer.first_batch import MAX_USEFUL_ERROR
from hf_sgdhess.trainer.registry import OPTIMIZERS
from tests.hub import published
from tests.trainer import zoo
from tests.trainer.running import by_hand, make_trainer, relative_gap, weights

pytestmark = pytest.mark.slow

TEXT = (
    "The ferry leaves the harbour at seven, crosses the bay in about an hour, and stops at two small islands on the "
    "way. In winter it runs only when the wind is light, so most people take the long road around the coast instead. "
    "A bakery beside the pier opens early, and sells coffee and warm bread to those who wait for the first boat."
)


@pytest.fixture(scope="module")
def folder():
    return published("EleutherAI/pythia-14m")


@pytest.fixture(scope="module")
def ids(folder):
    return tf.AutoTokenizer.from_pretrained(folder)(TEXT, return_tensors="pt").input_ids[0]


def rows_of(ids, length):
    return [{"input_ids": row, "labels": row} for row in ids[: len(ids) // length * length].view(-1, length)]


def test_the_gradient_and_product_in_float32_are_those_of_float64(folder, ids):
    rows = rows_of(ids, 32)  # a shorter row than a head is wide does not reach the rule for attention
    expected = by_hand(tf.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float64), rows, 1, lr=1e-4)[1][1]
    model = tf.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
    optimizer = SGDHess(model.parameters(), lr=1e-4)
    for row in rows:
        optimizer.zero_grad()
        optimizer.backward(lambda row=row: model(**tf.default_data_collator([row])).loss)
        optimizer.step()
    g, hd, u = (
        torch.cat([tensor.detach().flatten() for tensor in tensors])
        for tensors in (expected["g"], expected["Hd"], [param.grad for param in model.parameters()])
    )
    assert relative_gap(u, g + 0.9 * hd) < 0.03 < relative_gap(g, g + 0.9 * hd) / 3


@pytest.mark.parametrize("optim", ["soaphess", "adamw", "muon"])
def test_it_learns_in_the_type_that_it_loads_in(optim, folder, ids):
    model, rows = tf.AutoModelForCausalLM.from_pretrained(folder), rows_of(ids, 4)[:1]
    trainer = make_trainer(model, rows, optim=optim, learning_rate=5e-5, adam_epsilon=1e-8, max_steps=2)
    before = trainer.evaluate(rows)["eval_loss"]
    trainer.train()
    assert model.dtype == torch.float16 and trainer.evaluate(rows)["eval_loss"] < before - 0.1


@pytest.mark.parametrize("optim", [name for name, choice in OPTIMIZERS.items() if name.startswith("sgdhess")])
def test_a_default_learning_rate_lowers_the_loss(optim, folder, ids):
    model, rows = tf.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32), rows_of(ids, 8)
    defaults = {"learning_rate": None, "max_grad_norm": 1.0, "lr_scheduler_type": "linear"}
    trainer = make_trainer(model, rows, 2, optim=optim, max_steps=4, **defaults)
    before = trainer.evaluate(rows)["eval_loss"]
    trainer.train()
    assert trainer.evaluate(rows)["eval_loss"] < before


def test_the_gradient_is_right_with_the_attention_that_it_loads_with(folder, ids):
    rows, seen = rows_of(ids, 48), []

    class Keep(tf.TrainerCallback):
        def on_pre_optimizer_step(self, *_, model, **__):
            seen.extend(param.grad.flatten() for param in model.parameters())

    model, exact = (
        tf.AutoModelForCausalLM.from_pretrained(folder, dtype=dtype, attn_implementation=attention)
        for dtype, attention in ((torch.float32, None), (torch.float64, "eager"))
    )
    make_trainer(model, rows, optim="adamw", trainer_options={"callbacks": [Keep()]}).train()
    exact(**tf.default_data_collator(rows)).loss.backward()
    assert relative_gap(torch.cat(seen), torch.cat([param.grad.flatten() for param in exact.parameters()])) < 0.02


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16], ids=["autocast", "bf16", "fp16"])
def test_its_product_in_16_bits_is_refused_before_a_weight_changes(dtype, folder, ids):
    model = tf.AutoModelForCausalLM.from_pretrained(folder, dtype=dtype)
    model.resize_token_embeddings(1024)  # the head is most of the time, and none of the noise
    before, trainer = weights(model), make_trainer(model, rows_of(ids % 1024, 32)[:1], bf16=dtype == torch.float32)
    with pytest.raises(UsageError, match="float16, .* rounding error.*dtype=torch.float32.*extrapolate"):
        trainer.train()
    assert torch.equal(weights(model), before)


def test_a_lucky_first_batch_does_not_end_the_check(folder, ids, monkeypatch):
    errors, measure = [], precision.rounding_error
    monkeypatch.setattr(precision, "rounding_error", lambda *a, **k: errors.append(measure(*a, **k)) or errors[-1])
    first_errors_of_refused_runs = []
    for start in (4, 20, 24):
        errors.clear()
        torch.manual_seed(0)
        model = tf.AutoModelForTokenClassification.from_pretrained(folder, classifier_dropout=0.0)
        model.resize_token_embeddings(1024)
        rows = [{"input_ids": row % 1024, "labels": row % 2} for row in ids[start : start + 32].view(-1, 4)]
        try:
            make_trainer(model, rows, 1, learning_rate=1e-5).train()
        except UsageError as error:
            assert f"on batch {len(errors)} it differs" in str(error)
            first_errors_of_refused_runs.append(errors[0])
    assert min(first_errors_of_refused_runs) < MAX_USEFUL_ERROR  # so one batch alone would have let it train


def test_a_product_that_cannot_be_checked_is_refused(monkeypatch):
    monkeypatch.setattr(precision, "rounding_error", mock.Mock(side_effect=torch.OutOfMemoryError("out of memory")))
    with pytest.raises(UsageError, match="could not be checked.*out of memory.*check_hvp=False"):
        make_trainer(zoo.build("bert", dtype=torch.bfloat16), zoo.examples("bert", 4)).train()


def test_that_check_changes_no_step():
    def trained(**options):
        model, rows = zoo.build("vit", 0.1, torch.bfloat16), zoo.examples("vit", 8, torch.bfloat16)
        make_trainer(model, rows, max_steps=1, learning_rate=1e-4, **options).train()
        return model.state_dict()

    torch.testing.assert_close(trained(), trained(check_hvp=False), rtol=0, atol=0)
