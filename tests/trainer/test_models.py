"""The trainer's update against a hand-written double backward, on stock models with their default attention."""

import datasets
import pytest
import torch
import torch.nn.functional as F
import transformers as tf
from torch import nn

from hf_sgdhess import SGDHessMixin, SGDHessTrainer, UsageError, check_hvp
from tests.trainer import zoo
from tests.trainer.running import (
    LEARNING_RATES,
    QUIET,
    SeedEachStep,
    by_hand,
    make_trainer,
    movement,
    relative_gap,
    soaphess_by_hand,
    weights,
)

pytestmark = pytest.mark.slow

SEEDED = {"callbacks": [SeedEachStep()]}


@pytest.mark.parametrize("hvp", ["exact", "extrapolate"])
@pytest.mark.parametrize("name", zoo.MODELS)
def test_the_update_with_dropout_on(name, hvp):
    data = zoo.examples(name, 16)
    expected, _ = by_hand(zoo.build(name, 0.2), data, extrapolate=hvp == "extrapolate")
    moved = movement(make_trainer(zoo.build(name, 0.2), data, hvp=hvp, trainer_options=SEEDED))
    uncorrected = movement(make_trainer(zoo.build(name, 0.2), data, correction=0, trainer_options=SEEDED))
    assert relative_gap(moved, expected) < 1e-5 < 1e-3 < relative_gap(uncorrected, expected)


@pytest.mark.parametrize("hvp", ["exact", "extrapolate", "lookahead"])
@pytest.mark.parametrize("name", ["marian", "lora", "resnet", "vit"])
def test_soaphess_takes_the_steps_of_its_twin(name, hvp):
    data = zoo.examples(name, 16)
    moved = movement(make_trainer(zoo.build(name), data, optim="soaphess", hvp=hvp))
    assert relative_gap(moved, soaphess_by_hand(zoo.build(name), data, 0.002, hvp)) < 1e-5


@pytest.mark.parametrize("hvp", ["exact", "extrapolate"])
@pytest.mark.parametrize("options", [None, {"preserve_rng_state": True}])
@pytest.mark.parametrize("name", ["bart", "lora"])
def test_activation_checkpointing_with_dropout(name, options, hvp):
    data, model = zoo.examples(name, 12), zoo.build(name, 0.2)
    expected, _ = by_hand(zoo.build(name, 0.2), data, extrapolate=hvp == "extrapolate")
    checkpointing = {"activation_checkpointing": True, "activation_checkpointing_kwargs": options}
    assert (
        relative_gap(movement(make_trainer(model, data, hvp=hvp, trainer_options=SEEDED, **checkpointing)), expected)
        < 1e-5
    )
    assert model.is_activation_checkpointing


@pytest.mark.parametrize("hvp", ["exact", "extrapolate"])
@pytest.mark.parametrize("attention", [None, "eager"])
def test_a_pretrained_model_trains_with_no_extra_flag(attention, hvp, tmp_path):
    zoo.build("llama").save_pretrained(tmp_path)
    model, data = (
        tf.AutoModelForCausalLM.from_pretrained(tmp_path, attn_implementation=attention),
        zoo.examples("llama", 12),
    )
    expected, _ = by_hand(zoo.build("llama"), data, extrapolate=hvp == "extrapolate")
    assert relative_gap(movement(make_trainer(model, data, hvp=hvp)), expected) < 1e-5
    assert hvp == "extrapolate" or not model.use_kernels


def test_an_iterable_data_set_with_a_short_last_window():
    data = zoo.examples("marian", 14)
    stream = datasets.Dataset.from_list(data).to_iterable_dataset()
    trainer = make_trainer(zoo.build("marian"), stream, 2, gradient_accumulation_steps=2, max_steps=4)
    assert relative_gap(movement(trainer), by_hand(zoo.build("marian"), data)[0]) < 1e-9


def test_a_micro_batch_without_targets_has_no_weight():
    data = zoo.examples("marian", 12)
    for row in data[4:6]:
        row["labels"].fill_(-100)
    trainer = make_trainer(zoo.build("marian"), data, 2, gradient_accumulation_steps=2)
    assert relative_gap(movement(trainer), by_hand(zoo.build("marian"), data)[0]) < 1e-9


@pytest.mark.parametrize("name", ["bart", "m2m100"])
def test_label_smoothing_keeps_the_decoder_inputs(name):
    def smoothed(model, inputs):
        return F.cross_entropy(model(**inputs).logits.transpose(1, 2), inputs["labels"], label_smoothing=0.2)

    data = zoo.examples(name, 12)
    moved = movement(make_trainer(zoo.build(name), data, label_smoothing_factor=0.2))
    assert relative_gap(moved, by_hand(zoo.build(name), data, loss_of=smoothed)[0]) < 1e-6


def test_a_subclass_with_its_own_loss_is_corrected_too():
    def squared(model, inputs):
        return model(**inputs).logits.square().mean()

    class OwnLoss(SGDHessTrainer):
        def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
            return squared(model, inputs)

    data = zoo.examples("bert", 12)
    trainer = make_trainer(zoo.build("bert"), data, 2, OwnLoss, gradient_accumulation_steps=2)
    assert relative_gap(movement(trainer), by_hand(zoo.build("bert"), data, loss_of=squared)[0]) < 1e-9


@pytest.mark.parametrize("hvp", ["exact", "extrapolate"])
@pytest.mark.parametrize("name", ["llama", "lora"])
@pytest.mark.parametrize("optim", ["sgdhess", "soaphess"])
def test_trls_sft_trainer_through_the_mixin(optim, name, hvp):
    trl = pytest.importorskip("trl")

    class Trainer(SGDHessMixin, trl.SFTTrainer):
        pass

    data = zoo.examples(name, 12)
    rows = datasets.Dataset.from_list([{"input_ids": row["input_ids"][row["input_ids"] > 0].tolist()} for row in data])
    options = {
        "learning_rate": LEARNING_RATES[optim],
        "per_device_train_batch_size": 2,
        "gradient_accumulation_steps": 2,
        "bf16": False,
    }
    args = trl.SFTConfig(**QUIET, **options, optim_args=f"hvp={hvp}", adam_epsilon=1e-3)
    trainer = Trainer(zoo.build(name), args, train_dataset=rows, processing_class=zoo.tokenizer(), optim=optim)
    if optim == "sgdhess":
        expected, _ = by_hand(zoo.build(name), data, extrapolate=hvp == "extrapolate")
    else:
        expected = soaphess_by_hand(zoo.build(name), data, LEARNING_RATES[optim], hvp)
    assert relative_gap(movement(trainer), expected) < 1e-5


@pytest.mark.parametrize("hvp", ["exact", "extrapolate"])
def test_batch_norm_statistics_update_once_per_micro_batch(hvp):
    model = zoo.build("resnet")
    make_trainer(model, zoo.examples("resnet", 24), hvp=hvp, gradient_accumulation_steps=2, check_hvp=True).train()
    assert {int(module.num_batches_tracked) for module in model.modules() if isinstance(module, nn.BatchNorm2d)} == {6}


def test_evaluation_keeps_the_fused_attention_kernel():
    data = zoo.examples("llama", 8, torch.float32)
    trainer = make_trainer(zoo.build("llama", dtype=torch.float32), data)
    trainer.train()
    with torch.profiler.profile() as recording:
        trainer.evaluate(data)
    assert any("flash_attention" in event.name for event in recording.events())


def test_extrapolation_under_torch_compile():
    data = zoo.examples("vit", 12)
    trainer = make_trainer(zoo.build("vit"), data, hvp="extrapolate", torch_compile_backend="aot_eager")
    assert relative_gap(movement(trainer), by_hand(zoo.build("vit"), data, extrapolate=True)[0]) < 1e-6
    assert hasattr(trainer.model_wrapped, "_orig_mod")


def test_soaphess_takes_the_same_steps_under_torch_compile():
    data, settings = zoo.examples("vit", 12), {"optim": "soaphess", "learning_rate": "auto"}
    expected = movement(make_trainer(zoo.build("vit"), data, **settings))
    trainer = make_trainer(zoo.build("vit"), data, torch_compile_backend="aot_eager", **settings)
    assert relative_gap(movement(trainer), expected) < 1e-6
    assert hasattr(trainer.model_wrapped, "_orig_mod")


@pytest.mark.parametrize("name", zoo.MODELS)
def test_the_self_check_passes_stock_models_and_leaves_no_trace(name):
    model = zoo.build(name, 0.2, torch.float32).train()
    before, random_state = {k: v.clone() for k, v in model.state_dict().items()}, torch.get_rng_state()
    assert check_hvp(model, tf.default_data_collator(zoo.examples(name, 4, torch.float32))) < 1e-5
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), random_state)
    assert all(param.grad is None for param in model.parameters())


class RightOnlyOnce(torch.autograd.Function):
    """tanh, whose backward treats its slope as a constant."""

    @staticmethod
    def forward(ctx, inputs):
        ctx.slope = 1 - inputs.tanh() ** 2
        return inputs.tanh()

    @staticmethod
    def backward(ctx, grad):
        return grad * ctx.slope


@pytest.mark.parametrize("checkpointing", [False, True])
@pytest.mark.parametrize("asked", [True, None])
def test_the_self_check_stops_a_wrong_function_before_step_1(asked, checkpointing):
    model, data = zoo.build("bert", 0.1, torch.float32), zoo.examples("bert", 8)
    options = {"check_hvp": asked, "activation_checkpointing": checkpointing}
    make_trainer(model, data, **options).train()
    model.bert.encoder.layer[0].intermediate.intermediate_act_fn.forward = RightOnlyOnce.apply
    before = weights(model)
    with pytest.raises(UsageError, match="differs from finite differences.*extrapolate"):
        make_trainer(model, data, **options).train()
    assert torch.equal(weights(model), before)
    assert movement(make_trainer(model, data, check_hvp=False)).any()


def test_an_operation_that_spoils_later_steps_is_named_and_not_the_rate():
    model, data = zoo.build("bert"), zoo.examples("bert", 16)
    trainer = make_trainer(model, data)
    model.bert.pooler.activation.forward = lambda x: x + (x * (trainer.state.global_step == 0)).sinc()
    with pytest.raises(UsageError, match="gradient of Sinc is finite"):
        trainer.train()
    assert weights(model).isfinite().all()
