"""Extrapolation shifts the weights once a step, unless someone could see them between the micro-batches."""

import pytest
import torch
from transformers import TrainerCallback

from hf_sgdhess import SGDHessTrainer
from tests.trainer import zoo
from tests.trainer.running import make_trainer, weights


class Starts(TrainerCallback):
    def on_step_begin(self, args, state, control, model, **_):
        self.weights = weights(model)


def trainer_with(callback, **options):
    settings = {"hvp": "extrapolate", "gradient_accumulation_steps": 3, "trainer_options": {"callbacks": [callback]}}
    return make_trainer(zoo.build("bert"), zoo.examples("bert", 18), 2, **settings, **options)


def test_nothing_writes_to_the_weights_between_micro_batches():
    trainer, versions = trainer_with(Starts()), []
    trainer.model.register_forward_pre_hook(lambda model, _: versions.append(model.classifier.weight._version))
    trainer.train()
    assert [len(set(versions[start : start + 3])) for start in (0, 3, 6)] == [1, 1, 1]


def test_a_callback_between_micro_batches_sees_the_true_weights():
    seen = []

    class Watcher(Starts):
        def on_substep_end(self, args, state, control, model, **_):
            seen.append(torch.equal(weights(model), self.weights))

    watched, unwatched = trainer_with(Watcher()), trainer_with(Starts())
    watched.train(), unwatched.train()
    assert seen == [True] * 6
    assert torch.equal(weights(watched.model), weights(unwatched.model))


def test_a_subclass_around_the_step_sees_the_true_weights():
    starts, seen = Starts(), []

    class Wrapping(SGDHessTrainer):
        def training_step(self, model, *args):
            loss = super().training_step(model, *args)
            seen.append(torch.equal(weights(model), starts.weights))
            return loss

    trainer_with(starts, trainer_class=Wrapping).train()
    assert seen == [True] * 9


def test_a_stop_in_mid_step_finds_the_true_weights():
    class Stopper(Starts):
        def on_step_begin(self, args, state, control, model, **_):
            self.weights, control.should_training_stop = weights(model), state.global_step == 2

        def on_epoch_end(self, args, state, control, model, **_):
            self.at_stop = weights(model)

    trainer_with(stopper := Stopper()).train()
    assert torch.equal(stopper.at_stop, stopper.weights)


def test_an_interruption_between_micro_batches_leaves_the_true_weights():
    def interrupt(inputs):
        if trainer.state.global_step == 2:
            raise KeyboardInterrupt
        return 0

    trainer = trainer_with(starts := Starts())
    trainer.floating_point_ops = interrupt
    with pytest.raises(KeyboardInterrupt):
        trainer.train()
    assert torch.equal(weights(trainer.model), starts.weights)
