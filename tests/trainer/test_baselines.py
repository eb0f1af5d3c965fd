"""The baselines by name: against pytorch_optimizer's classes set up by hand, on 16-bit weights, and where refused."""

from functools import partial
from types import SimpleNamespace

import pytest
import torch
import transformers as tf
from peft import LoraConfig, get_peft_model
from torch.nn.attention import SDPBackend, sdpa_kernel
from transformers import default_data_collator

from hf_sgdhess import DivergenceError, SGDHessTrainer, SGDHessTrainingArguments, UsageError
from hf_sgdhess.optim import muon
from hf_sgdhess.optim.float32_steps import Float32Steps
from hf_sgdhess.trainer.registry import OPTIMIZERS
from tests.trainer import zoo
from tests.trainer.running import QUIET, make_trainer, movement, relative_gap, weights

library = pytest.importorskip("pytorch_optimizer")
BASELINES = [name for name, choice in OPTIMIZERS.items() if not choice.is_ours]


def by_hand(model, optimizer, data):
    start = weights(model)
    for index in range(0, len(data), 4):
        optimizer.zero_grad()
        with sdpa_kernel(SDPBackend.MATH):
            model.train()(**default_data_collator(data[index : index + 4])).loss.backward()
        optimizer.step()
    return weights(model) - start


@pytest.mark.parametrize(
    ("name", "outer"),
    [
        ("marian", ("shared", "embed")),
        ("llama", ("embed", "lm_head")),
        ("resnet", ("classifier",)),
        ("vit", ("cls_token", "position", "classifier")),
    ],
)
def test_muon_leaves_embeddings_heads_and_vectors_to_adamw(name, outer, monkeypatch):
    iteration = library.optimizer.muon.base.zero_power_via_newton_schulz_5
    monkeypatch.setattr(
        library.optimizer.muon.base, "zero_power_via_newton_schulz_5", partial(iteration, dtype=torch.float64)
    )
    model, data = zoo.build(name), zoo.examples(name, 12)
    trained = {key: param for key, param in model.named_parameters() if param.requires_grad}
    hidden = {key for key, param in trained.items() if param.ndim > 1 and not any(word in key for word in outer)}
    groups = [
        {"params": [param for key, param in trained.items() if (key in hidden) == use], "use_muon": use}
        for use in (True, False)
    ]
    adamw = {"adamw_lr": 0.01, "adamw_betas": (0.9, 0.999), "adamw_eps": 1e-3}
    expected = by_hand(model, library.Muon(groups, 0.01, 0.8, use_adjusted_lr=True, foreach=True, **adamw), data)
    trainer = make_trainer(zoo.build(name), data, optim="muon", momentum=0.8, adam_epsilon=1e-3)
    assert relative_gap(movement(trainer), expected) < 1e-9


def test_soap_takes_the_options_of_soaphess():
    model, data = zoo.build("bert"), zoo.examples("bert", 20)
    options = {"weight_decay": 0, "eps": 1e-3, "precondition_frequency": 2, "max_precondition_dim": 8}
    expected = by_hand(model, library.SOAP(model.parameters(), 0.01, (0.95, 0.99), **options), data)
    trainer = make_trainer(zoo.build("bert"), data, optim="soap", refresh_interval=2, max_side=8, adam_epsilon=1e-3)
    assert torch.equal(movement(trainer), expected)


@pytest.mark.parametrize("has_bfloat16", [False, True])
def test_muon_iterates_in_bfloat16_only_where_the_processor_has_it(has_bfloat16, monkeypatch):
    monkeypatch.setattr(muon, "cpu_has_bfloat16", lambda: has_bfloat16)
    torch.manual_seed(0)
    weight = torch.nn.Parameter(torch.zeros(25, 4))
    weight.grad = torch.randn(25, 4)
    muon.Muon([weight], lr=1.0).step()  # the scale is 0.2 * √25
    assert torch.equal(weight, weight.bfloat16().float()) == has_bfloat16
    assert torch.linalg.svdvals(weight).sub(1).abs().max() < 0.35


@pytest.mark.parametrize(
    "adapter",
    [{"trainable_token_indices": {"word_embeddings": [3, 4, 5]}}, {"target_modules": ["query", "word_embeddings"]}],
    ids=["rows", "low_rank"],
)
def test_muon_gives_an_embeddings_adapter_the_steps_of_adamw(adapter):
    def first_step(optim):
        model = get_peft_model(zoo.build("bert"), LoraConfig(r=2, init_lora_weights=False, **adapter))
        table = torch.nn.ParameterList(p for name, p in model.named_parameters() if "word_emb" in name)
        start = weights(table)
        make_trainer(model, zoo.examples("bert", 4), optim=optim).train()
        return weights(table) - start

    assert relative_gap(first_step("muon"), first_step("adamw")) < 1e-9


def test_muon_treats_a_group_that_is_added_later_as_one_that_was_there():
    def trained(later):
        model = zoo.build("bert")
        body, outer = list(model.bert.parameters()), list(model.bert.embeddings.parameters())
        optimizer = muon.Muon([*model.classifier.parameters(), *body * (not later)], 0.01, embeddings_and_heads=outer)
        if later:
            optimizer.add_param_group({"params": body})
        return by_hand(model, optimizer, zoo.examples("bert", 8))

    assert torch.equal(trained(later=True), trained(later=False))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("name", [*BASELINES, "adamw_torch", "adamw_torch_fused", "adagrad", "rmsprop"])
def test_on_16_bit_weights_a_baseline_takes_the_steps_that_it_takes_in_float32(name, dtype):
    """The gradients are exact in every type, and a single step is too short to change a rounded weight."""

    def trained(dtype):
        torch.manual_seed(0)
        model = torch.nn.Linear(16, 16).bfloat16().half().to(dtype)
        kind, options = SGDHessTrainer.get_optimizer_cls_and_kwargs(
            SGDHessTrainingArguments(**QUIET, optim=name), model
        )
        options |= {"lr": 5e-5, "weight_decay": 0.1}
        optimizer = kind(model.parameters(), **options | {"embeddings_and_heads": ()} if name == "muon" else options)
        start = weights(model)
        for step in range(12):
            slopes = [(torch.randint(-2, 6, param.shape) + 0.5) / 4 for param in model.parameters()]

            def loss(slopes=slopes):
                offsets = [param.float() - param.detach() for param in model.parameters()]  # zero, with a derivative
                return sum(
                    (x * slope + x.square() * slope.abs()).sum() for x, slope in zip(offsets, slopes, strict=True)
                )

            optimizer.zero_grad()
            optimizer.backward(loss) if name == "adahessian" else loss().backward()
            optimizer.step()
            if step == 5:
                optimizer.load_state_dict(optimizer.state_dict())
        cut_off = [optimizer.state[param].get("remainder", 0 * param).flatten() for param in model.parameters()]
        return weights(model) + torch.cat(cut_off).detach() - start

    assert relative_gap(trained(dtype), trained(torch.float32)) < 1e-3


@pytest.mark.parametrize("name", ["adamw", "muon", "soap", "adamw_torch_fused", "adagrad"])
def test_a_baseline_on_bf16_weights_resumes_to_the_same_bits(name, tmp_path):
    def trainer(**options):
        model = zoo.build("llama", dtype=torch.bfloat16)
        return make_trainer(model, zoo.examples("llama", 16), optim=name, output_dir=tmp_path, **options)

    whole = movement(trainer(save_strategy="steps", save_steps=2))
    assert torch.equal(movement(trainer(), resume_from_checkpoint=tmp_path / "checkpoint-2"), whole)


@pytest.mark.parametrize("is_resumed", [False, True], ids=["new", "from_torchs_own_state"])
def test_fused_adamw_moves_each_entry_of_a_channels_last_weight_by_its_own_gradient(is_resumed):
    torch.manual_seed(0)
    weight = torch.zeros(4, 4, 3, 3).to(torch.bfloat16, memory_format=torch.channels_last).requires_grad_()
    weight.grad = torch.randn_like(weight)
    optimizer = Float32Steps([weight], torch.optim.AdamW, lr=0.01, fused=True)
    if is_resumed:
        stock = torch.optim.AdamW([weight], lr=0.01, fused=True)
        stock.step()
        optimizer.load_state_dict(stock.state_dict())
    optimizer.step()
    expected = -0.01 * (1 + is_resumed) * weight.grad.sign()  # Adam's step while the gradient stays the same
    torch.testing.assert_close(weight.detach(), expected, rtol=0.03, atol=0)


@pytest.mark.parametrize("name", ["adafactor", "adamw_bnb_8bit", "paged_adamw_8bit", "schedule_free_adamw"])
def test_an_optimizer_that_would_lose_steps_on_16_bit_weights_is_refused_with_the_ways_out(name):
    model = zoo.build("bert", dtype=torch.bfloat16)
    before = weights(model)
    with pytest.raises(UsageError, match=f"{name} would lose.*dtype=torch.float32.*adamw.*optimizer_cls_and_kwargs"):
        make_trainer(model, zoo.examples("bert", 4), optim=name).train()
    assert torch.equal(weights(model), before)


def test_a_passed_in_optimizer_warns_on_bf16_weights_and_adam_is_refused_on_fp16_ones():
    def trainer(dtype):
        given = {"optimizer_cls_and_kwargs": (torch.optim.AdamW, {})}
        return make_trainer(zoo.build("bert", dtype=dtype), zoo.examples("bert", 4), trainer_options=given)

    with pytest.warns(UserWarning, match="bfloat16, so your AdamW may lose small steps"):
        trainer(torch.bfloat16).train()
    with pytest.raises(UsageError, match="float16 weights.*dtype=torch.float32"):
        trainer(torch.float16).train()


def test_a_step_that_is_not_finite_never_reaches_a_passed_in_optimizer():
    def moved(data):
        optimizer = library.SOAP((model := zoo.build("vit")).parameters(), 0.01)  # it counts every call of step()
        return movement(make_trainer(model, data, trainer_options={"optimizers": (optimizer, None)}))

    data = zoo.examples("vit", 16)
    data[5]["pixel_values"][0, 0, 0] = torch.nan
    assert torch.equal(moved(data), moved(data[:4] + data[8:]))


@pytest.mark.parametrize("save_strategy", ["no", "steps", "epoch"])
def test_weights_that_overflow_end_the_run_and_are_not_saved(save_strategy, tmp_path):
    options = {"optim": "sgd", "learning_rate": 1e9, "save_strategy": save_strategy, "output_dir": tmp_path}
    trainer = make_trainer(zoo.build("bert", dtype=torch.float16), zoo.examples("bert", 4), **options)
    with pytest.raises(DivergenceError, match="after step 1, bert.* is not finite"):
        trainer.train()
    assert not list(tmp_path.glob("checkpoint-*"))


def test_a_weight_that_was_infinite_from_the_start_is_no_divergence():
    model = zoo.build("bert")
    model.mask = torch.nn.Parameter(torch.tensor([0, -torch.inf]))
    assert make_trainer(model, zoo.examples("bert", 4), optim="adamw").train().global_step == 1


@pytest.mark.parametrize(("stock", "same"), [("adamw_torch_fused", "adamw"), ("sgd", "sgd")])
def test_of_the_baselines_only_the_same_one_resumes_a_stock_checkpoint(stock, same, tmp_path):
    data, args = zoo.examples("bert", 8), {"output_dir": tmp_path, "optim": stock, "per_device_train_batch_size": 4}
    saving = tf.TrainingArguments(**QUIET | args | {"save_strategy": "steps", "save_steps": 1})
    tf.Trainer(model := zoo.build("bert"), saving, train_dataset=data).train()
    for name in BASELINES:
        trainer = make_trainer(zoo.build("bert"), data, optim=name, learning_rate=5e-5, adam_epsilon=1e-8)
        if name == same:
            trainer.train(tmp_path / "checkpoint-1")
            torch.testing.assert_close(weights(trainer.model), weights(model))
        else:
            with pytest.raises(UsageError, match=f"{name} cannot continue"):
                trainer.train(tmp_path / "checkpoint-1")


@pytest.mark.parametrize("name", ["muon", "soap"])
def test_flattened_parameters_are_refused(name, monkeypatch):
    trainer = make_trainer(zoo.build("bert"), zoo.examples("bert", 4), optim=name)
    monkeypatch.setattr(trainer.accelerator.state, "fsdp_plugin", SimpleNamespace(fsdp_version=1), raising=False)
    with pytest.raises(UsageError, match=f"{name} cannot run .* FSDP"):
        trainer.train()
    with pytest.raises(UsageError, match=f"{name} cannot run under DeepSpeed"):
        SGDHessTrainingArguments(**QUIET, optim=name, deepspeed={"zero_optimization": {"stage": 1}})
