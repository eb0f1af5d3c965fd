"""`learning_rate="auto"` and `head_learning_rate` in the trainers, and the check of a written learning rate."""

import pytest
import torch
import transformers as tf
import trl
from transformers import TrainerCallback, default_data_collator

from hf_sgdhess import AutoLearningRate, SGDHessTrainer, SGDHessTrainingArguments, SOAPHess, UsageError
from hf_sgdhess.trainer.arguments import with_optimizer
from hf_sgdhess.trainer.plan import plan_of
from tests.trainer import zoo
from tests.trainer.running import QUIET, make_trainer, movement, relative_gap, weights, with_cpu_scaler

AUTO = [
    ("soaphess", None),
    ("sgdhess", "exact"),
    ("sgdhess", "extrapolate"),
    ("adamhess", None),
    ("adamw", None),
    ("muon", None),
]
DECAY = {"lr_scheduler_type": "linear", "warmup_steps": 2, "max_grad_norm": 0.5}


def pretrained(name="bert", **options):
    (model := zoo.build(name, **options)).name_or_path = "someone/model"
    return model


def trainer_of(model=None, batch=4, steps=14, name="bert", **options):
    settings = {"optim": "soaphess", "learning_rate": "auto", **DECAY, **options}
    return make_trainer(model or pretrained(name), zoo.examples(name, 4 * steps), batch, **settings)


class Rates(TrainerCallback):
    """The learning rates inside each step."""

    def __init__(self, trainer):
        self.seen = []
        trainer.add_callback(self)

    def on_pre_optimizer_step(self, *_, optimizer, **__):
        self.seen.append({bool(group.get("is_head")): group["lr"] for group in optimizer.param_groups})


def with_scaler(trainer):
    """Scales as fp16 does, without its rounding."""
    scaler = with_cpu_scaler(trainer, 2.0**10).accelerator.scaler
    trainer.accelerator.unscale_gradients = lambda: scaler.unscale_(trainer.optimizer.optimizer)
    return trainer


def test_an_unset_learning_rate_takes_the_steps_of_a_plain_loop_with_auto():
    model, data = pretrained(), zoo.examples("bert", 56)
    groups = [{"params": model.bert.parameters()}, {"params": model.classifier.parameters(), "is_head": True}]
    optimizer, start = SOAPHess(groups, 1.0, eps=1e-3), weights(model)
    schedule, auto = tf.get_linear_schedule_with_warmup(optimizer, 2, 14), AutoLearningRate(optimizer, 14)
    for index in range(0, 56, 4):
        optimizer.zero_grad()
        (loss := model.train()(**default_data_collator(data[index : index + 4])).loss).backward()
        with auto.stepping(loss, torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5) / 0.5):
            optimizer.step()
        schedule.step()
    assert relative_gap(movement(trainer_of(learning_rate=None)), weights(model) - start) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("optim", "hvp"), AUTO)
def test_accumulation_a_scaler_and_resuming_change_nothing(optim, hvp, tmp_path):
    options = {"optim": optim, "hvp": hvp, "output_dir": tmp_path}
    whole = movement(trainer_of(save_strategy="steps", save_steps=5, **options))
    assert relative_gap(movement(trainer_of(batch=1, gradient_accumulation_steps=4, **options)), whole) < 1e-6
    assert relative_gap(movement(with_scaler(trainer_of(**options))), whole) < 1e-6
    assert torch.equal(movement(trainer_of(**options), resume_from_checkpoint=tmp_path / "checkpoint-5"), whole)


def test_without_clipping_the_scalers_gradients_are_unscaled_too():
    plain, scaled = (wrap(trainer_of(max_grad_norm=0, steps=4)) for wrap in (lambda trainer: trainer, with_scaler))
    assert relative_gap(movement(scaled), movement(plain)) < 1e-6


def test_the_log_the_results_and_the_card_show_what_was_used(tmp_path):
    rates = Rates(trainer := trainer_of(logging_strategy="steps", logging_steps=1, output_dir=tmp_path))
    metrics = trainer.train().metrics
    logged = [
        {False: entry["learning_rate"], True: entry["head_learning_rate"]} for entry in trainer.state.log_history[:-1]
    ]
    assert logged == rates.seen and logged[5][True] != logged[5][False]
    shapes = [min(step / 2, (14 - step) / 12, (step + 1) / 10) for step in range(14)]
    assert metrics["peak_learning_rate"] == pytest.approx(sum(rate[False] for rate in logged) / sum(shapes))
    trainer.create_model_card()
    assert (
        f"head_learning_rate: auto, which chose a mean peak of {metrics['peak_head_learning_rate']:.2g}"
        in (tmp_path / "README.md").read_text()
    )


@pytest.mark.parametrize(
    ("name", "is_pretrained", "has_head"), [("bert", True, True), ("bert", False, False), ("llama", True, False)]
)
def test_only_a_classifier_on_a_pretrained_body_has_a_head(name, is_pretrained, has_head):
    rates = Rates(trainer := trainer_of(pretrained(name) if is_pretrained else zoo.build(name), name=name, steps=3))
    trainer.train()
    assert (True in rates.seen[-1]) == has_head


@pytest.mark.parametrize(("optim", "body"), [("soaphess", "auto"), ("soaphess", 0.001), ("adamw_torch", 0.001)])
def test_a_written_learning_rate_for_the_head_follows_the_schedule(optim, body):
    rates = Rates(trainer := trainer_of(optim=optim, learning_rate=body, head_learning_rate=0.02, steps=6))
    trainer.train()
    assert [rate[True] for rate in rates.seen] == pytest.approx([0, 0.01, 0.02, 0.015, 0.01, 0.005])
    assert (rates.seen[2][False] == 0.001) == (body == 0.001)


@pytest.mark.parametrize(
    ("saved", "now", "expected"), [(0.004, None, 0.004), (0.004, "auto", 0.004), ("auto", 0.003, 0.003)]
)
def test_a_fixed_learning_rate_of_the_checkpoint_or_of_the_arguments_wins_on_resuming(saved, now, expected, tmp_path):
    options = {"steps": 6, "output_dir": tmp_path, "lr_scheduler_type": "constant"}
    trainer_of(learning_rate=saved, save_strategy="steps", save_steps=3, **options).train()
    rates = Rates(trainer := trainer_of(learning_rate=now, **options))
    trainer.train(tmp_path / "checkpoint-3")
    assert [rate for step in rates.seen for rate in step.values()] == pytest.approx(
        [expected] * (6 if saved == "auto" else 3)
    )


def test_a_second_train_starts_afresh():
    start, trainer = pretrained().state_dict(), trainer_of(steps=5)
    first = movement(trainer)
    trainer.model.load_state_dict(start)
    assert torch.equal(movement(trainer), first)


class Shifted(SGDHessTrainer):
    def compute_loss(self, *args, **kwargs):
        return super().compute_loss(*args, **kwargs) - 10


def test_a_negative_loss_keeps_the_fixed_default_or_is_refused():
    with pytest.warns(UserWarning, match="goes on with learning_rate=5e-05, since the loss of step 1 is negative"):
        unset = movement(trainer_of(learning_rate=None, trainer_class=Shifted, steps=4))
    assert torch.equal(unset, movement(trainer_of(learning_rate=5e-5, steps=4)))
    with pytest.raises(UsageError, match='"auto" cannot be used.*negative.*Set a learning rate'):
        trainer_of(trainer_class=Shifted).train()


def test_a_policy_gradient_keeps_the_fixed_default_or_is_refused():
    args = with_optimizer(trl.GRPOConfig(**QUIET, bf16=False), "soaphess")
    assert not plan_of(args).is_auto and plan_of(args).fields["learning_rate"] == trl.GRPOConfig.learning_rate
    args.learning_rate = "auto"
    with pytest.raises(UsageError, match="no floor at zero"):
        plan_of(args)


def test_a_number_in_a_subclasss_groups_is_obeyed():
    class Own(SGDHessTrainer):
        def create_optimizer(self, *_):
            self.optimizer = SOAPHess(self.model.parameters(), 0.003)
            return self.optimizer

    rates = Rates(trainer := trainer_of(learning_rate=None, trainer_class=Own, steps=4))
    trainer.train()
    assert set(rates.seen[2].values()) == {0.003} and len(trainer.optimizer.param_groups) == 1


@pytest.mark.parametrize(("factor", "verdict"), [(1e-3, "low"), (1, None), (100, "high")])
def test_a_written_number_is_obeyed_and_remarked_on_once_if_it_is_far_off(factor, verdict, recwarn):
    rate = factor * trainer_of(name="llama", steps=30).train().metrics["peak_learning_rate"]
    rates = Rates(trainer := trainer_of(name="llama", steps=30, learning_rate=rate))
    trainer.train()
    remarks = [str(warning.message) for warning in recwarn if "far too" in str(warning.message)]
    assert rates.seen[2] == {False: rate} and "auto_lr" not in trainer.optimizer.param_groups[0]
    assert len(remarks) == (verdict is not None)
    assert all(f"far too {verdict}" in text and f"delete learning_rate={rate:g}" in text for text in remarks)


def test_stock_arguments_and_the_command_line_can_ask_for_it():
    flags = ["--output_dir", QUIET["output_dir"], "--optim", "adamw", "--learning_rate"]
    parse = tf.HfArgumentParser(SGDHessTrainingArguments).parse_args_into_dataclasses
    assert [parse([*flags, word])[0].learning_rate for word in ("auto", "3e-4")] == ["auto", 3e-4]
    for written, optim in (({}, "soaphess"), ({"learning_rate": "auto"}, "adamw")):
        args = tf.TrainingArguments(**QUIET, **written)
        trainer = SGDHessTrainer(zoo.build("bert"), args, train_dataset=zoo.examples("bert", 16), optim=optim)
        assert trainer.train().metrics["peak_learning_rate"] > 1e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optim": "sgdhess_normalized"}, "is for sgdhess, .* not sgdhess_normalized"),
        ({"learning_rate": "automatic"}, 'a number or "auto"'),
        ({"lr_scheduler_type": "cosine_with_min_lr", "lr_scheduler_kwargs": {"min_lr": 1e-5}}, "min_lr is a fixed"),
        ({"name": "llama", "head_learning_rate": 0.1}, "no trained parameter is part of a new head"),
        ({"head_learning_rate": -1}, "head_learning_rate must be"),
        ({"trainer_options": {"optimizer_cls_and_kwargs": (SOAPHess, {"lr": 1})}}, "optimizer that you pass in"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(UsageError, match=message):
        trainer_of(**options).train()


def test_a_heads_learning_rate_holds_for_an_optimizer_that_was_created_before_training():
    rates = Rates(trainer := trainer_of(learning_rate=0.001, head_learning_rate=0.02, steps=4))
    trainer.create_optimizer()
    trainer.train()
    assert rates.seen[2] == {False: 0.001, True: 0.02}
    (trainer := trainer_of(learning_rate=0.001, head_learning_rate=0.02)).create_optimizer_and_scheduler(4)
    with pytest.raises(UsageError, match="schedule was built before training began"):
        trainer.train()
