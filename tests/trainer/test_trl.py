"""trl's trainers through the mixin, against the same trainers without it."""

from importlib import import_module
from unittest import mock

import datasets
import peft
import pytest
import torch
import transformers as tf
import trl

from hf_sgdhess import SGDHess, SGDHessMixin, UsageError, compare_optimizers
from hf_sgdhess.curvature.rules import trl_head
from tests.trainer import zoo
from tests.trainer.running import QUIET, movement, relative_gap
from tests.trainer.zoo import sentences

pytestmark = pytest.mark.slow


def reward(completions, **_):
    return [float(sum(map(ord, text)) % 5) for text in completions]


SAMPLING = {"num_generations": 2, "max_completion_length": 3, "temperature": 0.6}
PREFERENCES = {"prompt": sentences(0), "chosen": sentences(1), "rejected": sentences(2)}
TRAINERS = {
    "SFT": ({"text": sentences(0)}, {}),
    "DPO": (PREFERENCES, {}),
    "KTO": ({"prompt": sentences(0), "completion": sentences(1), "label": [True, False] * 4}, {}),
    "GRPO": ({"prompt": sentences(0)}, {**SAMPLING, "entropy_coef": 0.5}),
    "RLOO": ({"prompt": sentences(0)}, SAMPLING),
    "Reward": (PREFERENCES, {}),
}
ADAPTERS = {
    "full": lambda task: None,
    "lora": lambda task: peft.LoraConfig(task_type=task, r=2, init_lora_weights=False),
    "prompt": lambda task: peft.PromptTuningConfig(task_type=task, num_virtual_tokens=2),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """trl loads its reference model from the model's own path."""
    zoo.build("llama", dtype=torch.float32).save_pretrained(path := tmp_path_factory.mktemp("llama"))
    return path


def trainer_for(name, adapter, folder, ours=None, first=()):
    torch.manual_seed(0)
    columns, options = TRAINERS[name]
    tokens = {"pad_token_id": 0, "eos_token_id": 1}
    if name == "Reward":
        model = tf.AutoModelForSequenceClassification.from_pretrained(folder, num_labels=1, **tokens)
    else:
        model = tf.AutoModelForCausalLM.from_pretrained(folder, **tokens)
    steps = {"max_steps": 3, "per_device_train_batch_size": 2, "bf16": False}
    steps["gradient_accumulation_steps"] = 1 if first else 2
    optimizer = {"optim": "sgd", "learning_rate": 0.05, "optim_args": ours or "momentum=0.9"}
    args = getattr(trl, f"{name}Config")(**QUIET, **steps, **optimizer, **options)
    inputs = {"reward_funcs": reward} if "num_generations" in options else {}
    kind = getattr(trl, f"{name}Trainer")
    if ours:
        kind, inputs["optim"] = type("Mixed", (*first, SGDHessMixin, kind), {}), "sgdhess"
    config = ADAPTERS[adapter]("SEQ_CLS" if name == "Reward" else "CAUSAL_LM")
    data = datasets.Dataset.from_dict(columns)
    return kind(
        model=model, args=args, train_dataset=data, processing_class=zoo.tokenizer(), peft_config=config, **inputs
    )


@pytest.mark.parametrize("adapter", ADAPTERS)
@pytest.mark.parametrize("name", TRAINERS)
def test_without_a_correction_to_speak_of_the_steps_are_the_parents(name, adapter, folder):
    expected = movement(trainer_for(name, adapter, folder))
    # 1e-9 moves no weight, but unlike 0 it runs the second-order pass.
    for ours in ("correction=0", "correction=1e-9", "correction=1e-9,hvp=extrapolate"):
        assert relative_gap(movement(trainer_for(name, adapter, folder, ours)), expected) < 1e-3


def test_a_comparison_runs_on_a_trainer_that_takes_no_model_init(folder, tmp_path):
    """SFTTrainer patches the model that it is built with, so each run has to train that very model."""
    trainer, twin = (trainer_for("SFT", "lora", folder, "hvp=exact") for _ in range(2))
    trainer.eval_dataset, test = trainer.train_dataset, datasets.Dataset.from_dict({"text": sentences(1)})
    arms = ["adamw:learning_rate=0.1", "sgdhess:learning_rate=0.05"]
    runs = compare_optimizers(trainer, arms, seeds=[twin.args.seed], test_dataset=test, output_dir=tmp_path)["runs"]
    untrained = twin.evaluate(test)["eval_loss"]
    twin.train()
    assert runs[1]["predict_loss"] == pytest.approx(twin.evaluate(test)["eval_loss"], abs=1e-5)
    assert abs(runs[1]["predict_loss"] - untrained) > 1e-3


class AgainstFiniteDifferences:
    """Records the Hessian term of the last step, and 0.9 H d from differences of trl's own loss and kernel."""

    previous = None

    def training_step(self, model, inputs, *args):
        params = [param for param in model.parameters() if param.requires_grad]
        here, batch = [param.data for param in params], self._prepare_inputs(inputs)
        if "completion_ids" in batch:
            # Unless given, GRPO takes these from the current weights as constants, which differences would move.
            batch["old_per_token_logps"] = torch.full(batch["completion_ids"].shape, -3.0)

        def gradient(along):
            for param, x, before in zip(params, here, self.previous or here, strict=True):
                param.data = x + along * (x - before)
            return torch.cat(
                [g.flatten() for g in torch.autograd.grad(self.compute_loss(model.train(), batch), params)]
            )

        self.product = 0.9 * (gradient(0.05) - gradient(-0.05)) / 0.1
        self.plain, self.previous = gradient(0), [x.clone() for x in here]
        with mock.patch.object(self, "_prepare_inputs", lambda _: batch):
            loss = super().training_step(model, inputs, *args)
        self.found = torch.cat([param.grad.flatten() for param in params]) - self.plain
        return loss


@pytest.mark.parametrize("adapter", ["full", "lora"])
@pytest.mark.parametrize("name", ["DPO", "GRPO"])
def test_the_hessian_term_is_that_of_finite_differences(name, adapter, folder):
    trainer = trainer_for(name, adapter, folder, "momentum=0.9", first=(AgainstFiniteDifferences,))
    trainer.train()
    assert relative_gap(trainer.found, trainer.product) < 0.01


def head_problem(**options):
    torch.manual_seed(0)
    hidden, head, targets = torch.randn(5, 4), torch.nn.Linear(4, 9), torch.arange(5)
    ids = torch.stack([targets, targets + 2, torch.tensor([8, -1, 8, -1, -1])], 1)
    every = ("entropy", "log_sum_sq_probs", "mean_logits", "is_top1", *options.get("outputs", ()))
    arguments = (hidden, head.weight, head.bias, targets, 0.7, 4, 2.0, 1.5, every, ids, ids)
    return SGDHess(head.parameters()), lambda: import_module("trl.kernels").ChunkedLogProbFunction.apply(*arguments)


def test_the_stand_in_gives_every_output_of_the_kernel():
    optimizer, outputs = head_problem()
    expected = outputs()
    with optimizer.micro_batch():
        actual = outputs()
    assert "Chunked" not in actual[0].grad_fn.name()
    torch.testing.assert_close(actual, expected)


def test_an_output_that_the_stand_in_does_not_know_is_refused():
    optimizer, outputs = head_problem(outputs=["variance"])
    with pytest.raises(UsageError, match="does not know its option variance.*extrapolate"):
        optimizer.backward(lambda: outputs()[0].sum())


def later_kernel(bonus):
    """trl's kernel as a later release might have it: with `vocab_size`, and an option that we have never seen."""

    class Later(torch.autograd.Function):
        @staticmethod
        def forward(
            ctx, hidden, weight, bias, targets, temperature, final_logit_softcapping, logit_scale, outputs,
            vocab_size=None, first_bonus=bonus,
        ):  # fmt: skip
            with torch.enable_grad():
                ctx.inputs = [each.detach().requires_grad_() for each in (weight, bias)]
                logits = (hidden @ ctx.inputs[0].T + ctx.inputs[1])[:, :vocab_size]
                logits = logits + first_bonus * (torch.arange(logits.shape[1]) == 0)
                ctx.output = logits.log_softmax(-1)[range(len(targets)), targets]
            return ctx.output.detach(), *[None] * 5

        @staticmethod
        def backward(ctx, grad, *_):
            return None, *torch.autograd.grad(ctx.output, ctx.inputs, grad), *[None] * 6

    Later.__module__, _, Later.__qualname__ = trl_head.KERNEL.rpartition(".")
    torch.manual_seed(0)
    hidden, head = torch.randn(5, 4), torch.nn.Linear(4, 9)
    arguments = (hidden, head.weight, head.bias, torch.arange(5), 1.0, None, 1.0, ("log_probs",), 6)
    return SGDHess(head.parameters()), lambda: Later.apply(*arguments)[0]


def test_a_padded_head_scores_only_its_vocabulary_and_a_new_option_without_effect_is_no_obstacle():
    optimizer, scores = later_kernel(bonus=0.0)
    expected = scores()
    with optimizer.micro_batch():
        actual = scores()
    assert "Chunked" not in actual.grad_fn.name() and "Later" not in actual.grad_fn.name()
    torch.testing.assert_close(actual, expected)


def test_a_new_option_that_changes_the_scores_is_refused():
    optimizer, scores = later_kernel(bonus=1.0)
    with pytest.raises(UsageError, match="replacement.*differs"):
        optimizer.backward(lambda: scores().sum())


@pytest.mark.parametrize("drift", [lambda x: 1.1 * x, lambda x: x + 0.1 * (x - x.detach())], ids=["value", "gradient"])
def test_a_stand_in_that_has_drifted_is_refused(drift, monkeypatch):
    monkeypatch.setattr(trl_head, "widen", drift)
    optimizer, outputs = head_problem()
    with pytest.raises(UsageError, match="replacement.*differs"):
        optimizer.backward(lambda: outputs()[0].sum())
