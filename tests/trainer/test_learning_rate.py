"""`learning_rate="auto"` and `head_learning_rate` in the trainers, and the check of a written learning rate."""

import pytest
import torch
import transformers as tf
import trl
from peft import LoraConfig, get_peft_model
from torch.optim import lr_scheduler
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
    schedule = tf.get_linear_schedule_with_warmup(optimizer, 2, 14)
    auto = AutoLearningRate(optimizer, 14, scheduler=schedule)
    for index in range(0, 56, 4):
        optimizer.zero_grad()
        model.train()(**default_data_collator(data[index : index + 4])).loss.backward()
        with auto.stepping(clipped_by=torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5) / 0.5):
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


def test_the_log_the_results_and_the_card_show_what_was_used(tmp_path, capsys):
    rates = Rates(trainer := trainer_of(logging_strategy="steps", logging_steps=1, output_dir=tmp_path))
    metrics = trainer.train().metrics
    logged = [
        {False: entry["learning_rate"], True: entry["head_learning_rate"]} for entry in trainer.state.log_history[:-1]
    ]
    assert logged == rates.seen and logged[5][True] != logged[5][False]
    peak = metrics["peak_learning_rate"]
    assert [rate[False] for rate in logged[6:]] == pytest.approx([peak * (14 - step) / 12 for step in range(6, 14)])
    assert f"From step 7 on, the peak stays at learning_rate={peak:.2g} (set by " in capsys.readouterr().out
    trainer.create_model_card()
    card = (tmp_path / "README.md").read_text()
    assert f"head_learning_rate: auto, which chose a peak of {metrics['peak_head_learning_rate']:.2g} (set by " in card


def test_between_steps_the_groups_hold_the_next_steps_learning_rate():
    class Watch(TrainerCallback):
        def on_step_end(self, *_, optimizer, lr_scheduler, **__):
            seen.append((optimizer.param_groups[0]["lr"], lr_scheduler.get_last_lr()[0]))

    seen, rates = [], Rates(trainer := trainer_of(trainer_options={"callbacks": [Watch()]}))
    trainer.train()
    assert seen[:-1] == [(rate[False], rate[False]) for rate in rates.seen[1:]]


@pytest.mark.parametrize("event", ["on_step_begin", "on_step_end"])
def test_a_learning_rate_that_a_callback_writes_is_used_and_logged(event):
    def write(*_, optimizer, **__):
        for group in optimizer.param_groups:
            group["lr"] = 0.0123

    callback = type("Writer", (TrainerCallback,), {event: write})()
    rates = Rates(trainer := trainer_of(logging_strategy="steps", logging_steps=1, steps=5))
    trainer.add_callback(callback)
    trainer.train()
    assert rates.seen[1:] == [{False: 0.0123, True: 0.0123}] * 4
    assert trainer.state.log_history[1]["learning_rate"] == 0.0123


@pytest.mark.parametrize(
    ("kind", "key", "floor"), [("cosine_with_min_lr", "min_lr", 1e-5), ("polynomial", "lr_end", 1e-4)]
)
def test_a_schedules_floor_is_the_written_number(kind, key, floor, tmp_path):
    options = {"lr_scheduler_type": kind, "lr_scheduler_kwargs": {key: floor}, "name": "llama", "output_dir": tmp_path}
    rates = Rates(trainer := trainer_of(learning_rate=None, save_strategy="steps", save_steps=4, **options))
    peak = trainer.train().metrics["peak_learning_rate"]
    stock = tf.get_scheduler(kind, torch.optim.SGD([torch.zeros(1)], peak), 2, 14, {key: floor})
    expected = [peak * stock.lr_lambdas[0](step) for step in range(6, 14)]
    assert [rate[False] for rate in rates.seen[6:]] == pytest.approx(expected) and peak > 10 * floor
    resumed = Rates(trainer := trainer_of(learning_rate=None, **options))
    trainer.train(tmp_path / "checkpoint-4")
    assert resumed.seen == rates.seen[4:]


def test_max_learning_rate_bounds_every_step():
    rates = Rates(trainer := trainer_of(max_learning_rate=1e-4))
    trainer.train()
    assert max(rate for step in rates.seen for rate in step.values()) == pytest.approx(1e-4)


def test_many_epochs_keep_a_fine_tuning_at_the_customary_learning_rate():
    def peak(examples):
        model = get_peft_model(pretrained("llama"), LoraConfig(target_modules="all-linear"))
        data = (zoo.examples("llama", 4) * 20)[:examples]
        trainer = make_trainer(model, data, optim="soaphess", learning_rate="auto", max_steps=20, **DECAY)
        return trainer.train().metrics["peak_learning_rate"]

    assert peak(4) == pytest.approx(0.005 / 8**0.5) and peak(80) > 4 * peak(4)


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
    ("saved", "now", "expected"), [(0.004, None, 0.004), ("auto", 0.003, 0.003), ("auto", 5e-5, 5e-5)]
)
def test_a_fixed_learning_rate_of_the_checkpoint_or_of_the_arguments_wins_on_resuming(saved, now, expected, tmp_path):
    options = {"steps": 6, "output_dir": tmp_path, "lr_scheduler_type": "constant"}
    trainer_of(learning_rate=saved, save_strategy="steps", save_steps=3, **options).train()
    rates = Rates(trainer := trainer_of(learning_rate=now, **options))
    trainer.train(tmp_path / "checkpoint-3")
    assert [rate for step in rates.seen for rate in step.values()] == pytest.approx(
        [expected] * (6 if saved == "auto" else 3)
    )


@pytest.mark.parametrize(
    ("optim", "saved", "now", "only_model"),
    [("soaphess", 1e-7, "auto", False), ("soaphess", None, None, True), ("muon", "auto", None, True)],
)
def test_it_chooses_afresh_after_a_checkpoint_that_has_no_choice(optim, saved, now, only_model, tmp_path):
    options = {"optim": optim, "name": "llama", "output_dir": tmp_path}
    trainer_of(learning_rate=saved, save_strategy="steps", save_steps=4, save_only_model=only_model, **options).train()
    metrics = trainer_of(learning_rate=now, **options).train(tmp_path / "checkpoint-4").metrics
    assert metrics["peak_learning_rate"] > 1e-3


def test_a_new_head_that_trains_alone_gets_a_heads_learning_rate_under_the_usual_name():
    (model := pretrained()).bert.requires_grad_(False)
    assert trainer_of(model).train().metrics["peak_learning_rate"] >= 0.05 / 8**0.5


def test_a_second_train_starts_afresh():
    start, trainer = pretrained().state_dict(), trainer_of(steps=5)
    first = movement(trainer)
    trainer.model.load_state_dict(start)
    assert relative_gap(movement(trainer), first) < 1e-9


class Shifted(SGDHessTrainer):
    def compute_loss(self, *args, **kwargs):
        return super().compute_loss(*args, **kwargs) - 10


def test_a_negative_loss_trains_as_a_positive_one():
    assert torch.equal(movement(trainer_of(trainer_class=Shifted)), movement(trainer_of()))


@pytest.mark.parametrize("config", ["DPOConfig", "GRPOConfig", "RLOOConfig"])
def test_preference_and_rl_trainers_keep_their_own_default_unless_auto_is_written(config):
    kind = getattr(trl, config)
    plan = plan_of(args := with_optimizer(kind(**QUIET, bf16=False), "soaphess"))
    assert not plan.is_auto and plan.fields["learning_rate"] == kind.learning_rate
    args.learning_rate = "auto"
    assert plan_of(args).is_auto
    with pytest.raises(UsageError, match='meant for Adam.*or write learning_rate="auto"'):
        plan_of(with_optimizer(kind(**QUIET, bf16=False), "sgdhess"))
    assert plan_of(with_optimizer(trl.SFTConfig(**QUIET, bf16=False), "sgdhess")).is_auto


def test_groups_that_follow_the_arguments_keep_their_ratio():
    class Own(SGDHessTrainer):
        def create_optimizer(self, *_):
            first, *others = self.model.parameters()
            groups = [{"params": others}, {"params": [first], "lr": 4 * self.args.learning_rate}]
            self.optimizer = SOAPHess(groups, self.args.learning_rate)
            return self.optimizer

    trainer = trainer_of(learning_rate=None, trainer_class=Own, name="llama")
    assert trainer.train().metrics["peak_learning_rate"] > 1e-3
    low, high = (group["initial_lr"] for group in trainer.optimizer.param_groups)
    assert high == pytest.approx(4 * low)


@pytest.mark.parametrize(("top", "written"), [(None, None), (None, "auto"), (0.0123, None)])
def test_a_subclasss_scheduler_follows_the_arguments_or_keeps_its_own_numbers(top, written):
    class Own(SGDHessTrainer):
        def create_scheduler(self, num_training_steps, optimizer=None):
            high = top or self.args.learning_rate
            self.lr_scheduler = lr_scheduler.CyclicLR(self.optimizer, high / 100, high, 8, cycle_momentum=False)
            return self.lr_scheduler

    rates = Rates(trainer := trainer_of(learning_rate=written, trainer_class=Own, name="llama"))
    metrics = trainer.train().metrics
    assert rates.seen[8][False] == pytest.approx(top or metrics["peak_learning_rate"]) and rates.seen[8][False] > 1e-3


def test_a_number_in_a_subclasss_groups_is_obeyed():
    class Own(SGDHessTrainer):
        def create_optimizer(self, *_):
            self.optimizer = SOAPHess(self.model.parameters(), 0.003)
            return self.optimizer

    rates = Rates(trainer := trainer_of(learning_rate=None, trainer_class=Own, steps=4))
    trainer.train()
    assert set(rates.seen[2].values()) == {0.003} and len(trainer.optimizer.param_groups) == 1


@pytest.mark.parametrize(
    ("rate", "agree", "is_too_low"),
    [(1e-6, True, True), (1e-6, False, False), (3e-3, True, False), (1.0, True, False)],
)
def test_a_written_number_is_obeyed_and_called_too_low_only_if_the_batches_show_it(rate, agree, is_too_low, recwarn):
    class Signed(SGDHessTrainer):
        def compute_loss(self, *args, **kwargs):
            return super().compute_loss(*args, **kwargs) * (1 if agree else (-1) ** self.state.global_step)

    data = zoo.examples("llama", 4) * 14
    rates = Rates(trainer := make_trainer(pretrained("llama"), data, 4, Signed, optim="soaphess", learning_rate=rate))
    trainer.train()
    remarks = [str(warning.message) for warning in recwarn if "far too" in str(warning.message)]
    assert rates.seen[2] == {False: rate} and "auto_lr" not in trainer.optimizer.param_groups[0]
    assert len(remarks) == is_too_low
    assert all("far too low" in text and f"delete learning_rate={rate:g}" in text for text in remarks)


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
        ({"max_learning_rate": 0}, "max_learning_rate must be"),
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
