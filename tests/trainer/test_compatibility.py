"""What cannot be made right is refused before a weight changes, with the alternative."""

import pytest
import torch
from torch import nn
from torch.autograd.function import once_differentiable
from transformers import Trainer

from hf_sgdhess import SGDHessTrainer, SGDHessTrainingArguments, UsageError
from tests.trainer import zoo
from tests.trainer.running import QUIET, make_trainer, movement, relative_gap, weights


class Once(torch.autograd.Function):
    @staticmethod
    def forward(ctx, inputs):
        return inputs.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx, grad):
        return grad


def activation(function):
    return lambda trainer: setattr(trainer.model.bert.pooler.activation, "forward", function)


def with_margin_loss(inputs):
    return inputs + torch.nn.functional.multi_margin_loss(inputs.flatten(1), torch.zeros(len(inputs), dtype=torch.long))


CASES = {
    "compile": ({"torch_compile": True}, None, "torch.compile.*extrapolate"),
    "compiled part": ({}, lambda t: t.model.bert.pooler.compile(), "torch.compile.*extrapolate"),
    "compiled function": ({}, activation(torch.compile(lambda x: x.tanh(), backend="aot_eager")), "torch.compile"),
    "liger": ({"use_liger_kernel": True}, None, "use_liger_kernel.*extrapolate"),
    "flash": (
        {},
        lambda t: setattr(t.model.config, "_attn_implementation", "flash_attention_2"),
        "flash_attention_2.*sdpa",
    ),
    "quantised": ({}, lambda t: setattr(t.model, "is_quantized", True), "quantised"),
    "re-entrant flag": (
        {"gradient_checkpointing": True, "gradient_checkpointing_kwargs": {"use_reentrant": True}},
        None,
        "use_reentrant=False",
    ),
    "re-entrant model": (
        {},
        lambda t: t.model.gradient_checkpointing_enable({"use_reentrant": True}),
        "use_reentrant=False",
    ),
    "once differentiable": ({}, activation(Once.apply), "Once has none.*extrapolate"),
    "missing derivative": ({}, activation(with_margin_loss), "multi_margin_loss.*extrapolate"),
    "sparse": (
        {"hvp": "extrapolate"},
        lambda t: setattr(t.model.bert.embeddings.word_embeddings, "sparse", True),
        "word_embeddings has sparse",
    ),
    "fp16 without a scaler": ({"fp16": True}, None, "fp16 needs a GPU.*bf16"),
}


@pytest.mark.parametrize("case", CASES)
def test_refused_before_a_weight_changes(case):
    options, change, message = CASES[case]
    trainer = make_trainer(zoo.build("bert"), zoo.examples("bert", 8), **options)
    if change is not None:
        change(trainer)
    before = weights(trainer.model)
    with pytest.raises(UsageError, match=message):
        trainer.train()
    assert torch.equal(weights(trainer.model), before)


def test_sync_batch_norm_is_refused_on_several_ranks(monkeypatch):
    trainer = make_trainer(nn.SyncBatchNorm.convert_sync_batchnorm(zoo.build("resnet")), zoo.examples("resnet", 8))
    monkeypatch.setattr(type(trainer.args), "world_size", 2)
    with pytest.raises(UsageError, match="SyncBatchNorm.*extrapolate"):
        trainer.train()


def test_processes_that_did_not_join_are_refused(monkeypatch):
    trainer = make_trainer(zoo.build("bert"), zoo.examples("bert", 8))
    monkeypatch.setenv("WORLD_SIZE", "2")
    with pytest.raises(UsageError, match="did not join"):
        trainer.train()


def test_a_subclass_that_builds_another_optimizer_is_not_passed_off_as_ours():
    class Stubborn(SGDHessTrainer):
        def create_optimizer(self, model=None):
            self.optimizer = torch.optim.SGD(self.model.parameters(), 0.1)
            return self.optimizer

    with pytest.raises(UsageError, match="create_optimizer.*SGD"):
        make_trainer(zoo.build("bert"), zoo.examples("bert", 8), trainer_class=Stubborn).train()


def test_hub_kernels_are_turned_off_in_a_model_inside_another_module():
    class Wrapper(nn.Module):
        def __init__(self):
            super().__init__()
            self.inner = zoo.build("llama")

        def forward(self, input_ids, attention_mask, labels):
            return self.inner(input_ids, attention_mask, labels=labels)

    (model := Wrapper()).inner._use_kernels = True
    assert model.inner.use_kernels
    make_trainer(model, zoo.examples("llama", 4)).train()
    assert not model.inner.use_kernels


def test_a_transformers_that_renamed_its_divisor_is_refused():
    class Renamed(SGDHessTrainer):
        def __setattr__(self, name, value):
            super().__setattr__(name.replace("current_gradient_accumulation", "window"), value)

    with pytest.raises(RuntimeError, match="This transformers"):
        make_trainer(zoo.build("bert"), zoo.examples("bert", 4), trainer_class=Renamed).train()


def test_two_visible_gpus_train_on_one_with_the_batch_of_both():
    data, args = zoo.examples("llama", 16), make_trainer(zoo.build("llama"), [], 2, optim="soaphess").args
    args._n_gpu = 2  # what transformers sets in a notebook with two GPUs
    with pytest.warns(UserWarning, match="one of the 2 GPUs.*notebook_launcher"):
        trainer = SGDHessTrainer(zoo.build("llama"), args, train_dataset=data)
    assert relative_gap(movement(trainer), movement(make_trainer(zoo.build("llama"), data, 4, optim="soaphess"))) < 1e-6
    assert trainer.args is args and (args.n_gpu, args.gradient_accumulation_steps) == (1, 2)


def test_our_arguments_in_a_stock_trainer_name_the_way_out():
    with pytest.raises(UsageError, match="SGDHessTrainer.*SGDHessMixin.*optimizer_cls_and_kwargs"):
        Trainer(zoo.build("bert"), SGDHessTrainingArguments(**QUIET, optim="soaphess"))
