"""Nothing is lost in a stop, and nothing stale survives a restart."""

import math

import pytest
import torch
import transformers as tf

from hf_sgdhess import DivergenceError, UsageError
from tests.trainer import zoo
from tests.trainer.running import QUIET, VARIANTS, make_trainer, movement, weights

BASELINES = [(optim, "exact") for optim in ("adahessian", "muon", "soap")]
every_variant = pytest.mark.parametrize(("optim", "hvp"), VARIANTS)


@pytest.mark.parametrize(("optim", "hvp"), [*VARIANTS, *BASELINES])
@pytest.mark.slow
def test_resuming_gives_the_same_bits(optim, hvp, tmp_path):
    def trainer(**options):
        options |= {
            "train_sampling_strategy": "random",
            "num_train_epochs": 3,
            "lr_scheduler_type": "linear",
            "warmup_steps": 2,
        }
        model, data = zoo.build("marian", 0.1, torch.float32), zoo.examples("marian", 10)
        return make_trainer(
            model, data, 2, optim=optim, hvp=hvp, output_dir=tmp_path, gradient_accumulation_steps=2, **options
        )

    whole = movement(trainer(save_strategy="steps", save_steps=1))
    for step in (1, 3, 5):
        assert torch.equal(movement(trainer(), resume_from_checkpoint=tmp_path / f"checkpoint-{step}"), whole)
    (tmp_path / "checkpoint-9" / "optimizer.pt").write_bytes(b"PK cut short")
    (tmp_path / "checkpoint-8" / "trainer_state.json").write_text('{"epo')
    assert torch.equal(movement(trainer(), resume_from_checkpoint=True), whole)


def test_resuming_from_the_last_step_adds_no_step(tmp_path):
    def trainer():
        return make_trainer(
            zoo.build("bert"), zoo.examples("bert", 20), output_dir=tmp_path, max_steps=3, save_strategy="steps"
        )

    assert torch.equal(movement(trainer()), movement(trainer(), resume_from_checkpoint=True))


@pytest.mark.parametrize(("saved", "wanted"), [("sgdhess", "adamhess"), ("sgd", "sgdhess"), ("sgdhess", "sgd")])
def test_another_optimizers_checkpoint_is_refused_by_name(saved, wanted, tmp_path):
    data = zoo.examples("bert", 8)
    make_trainer(zoo.build("bert"), data, optim=saved, output_dir=tmp_path, save_strategy="epoch").train()
    with pytest.raises(UsageError, match=f"trained with {saved}, and {wanted} cannot"):
        make_trainer(zoo.build("bert"), data, optim=wanted, output_dir=tmp_path).train(True)


def test_a_stock_trainers_checkpoint_is_refused(tmp_path):
    data = zoo.examples("bert", 8)
    tf.Trainer(
        zoo.build("bert"),
        tf.TrainingArguments(**{**QUIET, "output_dir": tmp_path, "save_strategy": "epoch"}),
        train_dataset=data,
    ).train()
    with pytest.raises(UsageError, match="saved by an Adam-like optimizer"):
        make_trainer(zoo.build("bert"), data, output_dir=tmp_path).train(True)


@pytest.mark.parametrize(("optim", "hvp"), [*VARIANTS, ("adamw_torch", "exact"), *BASELINES])
def test_a_non_finite_update_is_skipped_counted_and_logged(optim, hvp, caplog):
    data = zoo.examples("resnet", 16)
    data[5]["pixel_values"][0, 0, 0] = torch.nan
    options = {"optim": optim, "hvp": hvp, "logging_strategy": "steps", "logging_steps": 1}
    poisoned, clean = (make_trainer(zoo.build("resnet"), rows, **options) for rows in (data, data[:4] + data[8:]))
    poisoned.train(), clean.train()
    torch.testing.assert_close(poisoned.model.state_dict(), clean.model.state_dict(), rtol=0, atol=0)
    assert math.isnan(poisoned.state.log_history[1]["loss"])
    assert [entry.get("skipped_steps") for entry in poisoned.state.log_history] == [None, 1, 1, 1, 1]
    assert "Skipped step 2" in caplog.text


def test_a_run_of_non_finite_updates_stops_training_with_advice():
    trainer = make_trainer(
        zoo.build("vit", dtype=torch.float32), zoo.examples("vit", 8, torch.float32), learning_rate=1e30, max_steps=100
    )
    with pytest.raises(DivergenceError, match="10 updates in a row.*Lower learning_rate"):
        trainer.train()
    assert weights(trainer.model).isfinite().all()


@every_variant
def test_a_second_train_after_loading_the_best_model_starts_afresh(optim, hvp, tmp_path):
    data = zoo.examples("bert", 12)
    options = {
        "eval_strategy": "steps",
        "save_strategy": "steps",
        "eval_steps": 1,
        "save_steps": 1,
        "output_dir": tmp_path,
    }
    best = {"load_best_model_at_end": True, "metric_for_best_model": "earliness"}
    countdown = iter(range(100, 0, -1))
    scoring = {"eval_dataset": data[:2], "compute_metrics": lambda _: {"earliness": next(countdown)}}
    trainer = make_trainer(zoo.build("bert"), data, optim=optim, hvp=hvp, trainer_options=scoring, **options, **best)
    trainer.train()
    assert trainer.state.best_global_step == 1 and not trainer.optimizer.state
    trainer.args.load_best_model_at_end = False
    for _ in range(2):
        twin = zoo.build("bert")
        twin.load_state_dict(trainer.model.state_dict())
        assert torch.equal(movement(trainer), movement(make_trainer(twin, data, optim=optim, hvp=hvp)))


@every_variant
def test_model_init_repeats_a_run(optim, hvp):
    trainer = make_trainer(
        None, zoo.examples("bert", 12), optim=optim, hvp=hvp, trainer_options={"model_init": lambda: zoo.build("bert")}
    )
    plain = make_trainer(zoo.build("bert"), zoo.examples("bert", 12), optim=optim, hvp=hvp)
    plain.train()
    for _ in range(2):
        trainer.train()
        assert torch.equal(weights(trainer.model), weights(plain.model))


@every_variant
def test_running_out_of_memory_in_mid_step_leaves_nothing_half_summed(optim, hvp):
    model, data, calls, at_failure = zoo.build("bert"), zoo.examples("bert", 24), [], {}

    class Snapshot(tf.TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            if len(calls) < 4:
                at_failure.update({name: value.clone() for name, value in model.state_dict().items()})

    def fail_once(module, args):
        calls.append(None)
        if len(calls) == 4:
            raise RuntimeError("CUDA out of memory.")

    model.register_forward_pre_hook(fail_once)
    options = {"optim": optim, "hvp": hvp, "gradient_accumulation_steps": 2}
    trainer = make_trainer(
        model, data, auto_find_batch_size=True, trainer_options={"callbacks": [Snapshot()]}, **options
    )
    trainer.train()
    twin = zoo.build("bert")
    twin.load_state_dict(at_failure)
    assert trainer.state.train_batch_size < 4
    make_trainer(twin, data, trainer.state.train_batch_size, **options).train()
    assert torch.equal(weights(model), weights(twin))
