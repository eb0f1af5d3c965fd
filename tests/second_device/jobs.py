"""What the process with the mock devices runs for test_second_device.py. Most jobs run on the CPU too, to compare."""

import contextlib
import gc
import io
import os
import sys
from pathlib import Path
from unittest import mock

import torch
import transformers as tf

from hf_sgdhess import SGDHessTrainer, check_hvp
from hf_sgdhess.cli import main
from tests.conftest import reset_accelerate
from tests.optim import problem
from tests.second_device import backend
from tests.tasks.commands import tiny
from tests.trainer import zoo
from tests.trainer.running import make_trainer, movement, weights

FIRST, SECOND = "mock:0", "mock:1"
LOOPS = [(name, hvp) for name in problem.OPTIMIZERS for hvp in problem.METHODS] + [("soaphess", "lookahead")]
TRAINERS = {
    "soaphess": {"optim": "soaphess", "hvp": "lookahead", "learning_rate": "auto"},
    "exact": {"optim": "sgdhess", "hvp": "exact", "learning_rate": "auto"},
    "extrapolate": {"optim": "sgdhess", "hvp": "extrapolate"},
    "adamw": {"optim": "adamw"},
}
COMMANDS = {"translation": ["--optim", "soaphess"], "image": ["--optim", "sgdhess"]}


def on_the_cpu():
    return mock.patch.dict(os.environ, ACCELERATE_TORCH_DEVICE="cpu")


def trained_loop(name, hvp, first, second):
    """The norm makes `exact` watch for a second derivative that is not finite."""
    model = problem.network(first)
    model[2].to(second)
    optimizer = problem.OPTIMIZERS[name](model.parameters(), hvp=hvp)
    for step in range(3):
        inputs, labels = problem.batch(step, first)

        def loss(inputs=inputs, labels=labels):
            logits = model[2](model[:2](inputs).to(second))
            return torch.nn.functional.cross_entropy(logits.to(first), labels) + logits.norm().to(first) / 10

        optimizer.zero_grad()
        optimizer.backward(loss)
        optimizer.step()
    return weights(model)


def loops(folder, corpora):
    places = {"cpu": ("cpu", "cpu"), "one": (FIRST, FIRST), "two": (FIRST, SECOND)}
    return {case: {name: trained_loop(*case, *devices) for name, devices in places.items()} for case in LOOPS}


def product(folder, corpora):
    batch = {name: value.to(FIRST) for name, value in tf.default_data_collator(zoo.examples("llama", 2)).items()}
    return check_hvp(zoo.build("llama").to(FIRST), batch)


def trainers(folder, corpora):
    def trained(name, resume=None, **options):
        reset_accelerate()
        model = zoo.build("bert", dropout=0.1)
        start = weights(model)
        settings = {"gradient_accumulation_steps": 2, "max_grad_norm": 0.5, **TRAINERS[name], **options}
        make_trainer(model, zoo.examples("bert", 12), 2, **settings).train(resume)
        return weights(model) - start, model.device.type

    outcomes = {}
    for name in TRAINERS:
        whole = trained(name, use_cpu=False, output_dir=folder / name, save_strategy="steps", save_steps=2)
        resumed = trained(name, folder / name / "checkpoint-2", use_cpu=False)
        with on_the_cpu():
            outcomes[name] = {"whole": whole, "resumed": resumed, "cpu": trained(name)}
    return outcomes


def spread_trainer(folder, corpora):
    """The body and the head are on different devices, as with `device_map="auto"`."""

    def trained(name, spread, resume=None, **options):
        reset_accelerate()
        model = zoo.build("bert").to(FIRST)
        start = weights(model)
        if spread:
            model.hf_device_map = {"bert": FIRST, "classifier": SECOND}
            model.classifier.to(SECOND).register_forward_pre_hook(lambda _, inputs: inputs[0].to(SECOND))
            model.classifier.register_forward_hook(lambda *given: given[2].to(FIRST))
        make_trainer(model, zoo.examples("bert", 12), use_cpu=False, **TRAINERS[name], **options).train(resume)
        return weights(model) - start, str(model.classifier.weight.device)

    outcomes = {}
    for name in ("soaphess", "exact"):
        place = folder / f"spread-{name}"
        whole = trained(name, True, output_dir=place, save_strategy="steps", save_steps=2)
        outcomes[name] = {
            "two": whole,
            "resumed": trained(name, True, place / "checkpoint-2"),
            "one": trained(name, False),
        }
    return outcomes


class StepWaits(tf.TrainerCallback):
    """Keeps the waits between the ends of the last two steps."""

    def on_step_end(self, *_, **__):
        self.last = list(backend.waits)
        backend.waits.clear()


def waits(folder, corpora):
    def counted(name, trainer_class, **options):
        reset_accelerate()
        given = {"callbacks": [callback := StepWaits()]}
        settings = {"use_cpu": False, "max_grad_norm": 1.0, "max_steps": 4, **options}
        model, data = zoo.build(name, dtype=torch.float32), zoo.examples(name, 40, torch.float32)
        movement(make_trainer(model, data, 4, trainer_class, given, **settings))
        return callback.last

    arms = {name: options | {"learning_rate": None} for name, options in TRAINERS.items()}
    return {
        (name, accumulation): {
            "stock": counted(name, tf.Trainer, optim="adamw_torch", **split),
            **{arm: counted(name, SGDHessTrainer, **options, **split) for arm, options in arms.items()},
        }
        for name, accumulation in (("llama", 1), ("resnet", 2))
        for split in [{"gradient_accumulation_steps": accumulation}]
    }


def commands(folder, corpora):
    for task, flags in COMMANDS.items():
        for place, context in (("mock", contextlib.nullcontext()), ("cpu", on_the_cpu())):
            reset_accelerate()
            words = [*tiny(task, corpora, folder / f"{task}-{place}"), *flags, "--max_steps", 2]
            words += ["--use_cpu", place == "cpu", "--dataloader_num_workers", 0, "--max_eval_samples", 2]
            words += ["--generation_max_length", 4] * (task == "translation")
            backend.waits.clear()
            with context:
                assert main(list(map(str, words))) == 0
            assert bool(backend.waits) == (place == "mock")
    return str(folder)


def doctor(folder, corpora):
    reset_accelerate()
    # The time of a step means nothing here, and takes long to measure.
    timing = mock.patch("hf_sgdhess.doctor.costs.seconds_per_step", return_value={"sgd": 1.0})
    has_bf16 = mock.patch("transformers.training_args.is_torch_bf16_gpu_available", return_value=True)
    with timing, has_bf16, contextlib.redirect_stdout(io.StringIO()) as printed:
        return main(["doctor"]), printed.getvalue()


def strictness(folder, corpora):
    """Return the mistakes that went unnoticed, without which the other jobs would prove nothing."""
    here, there = (torch.ones(2, 2).to(device) for device in (FIRST, SECOND))
    options = {"lr": 1.0, "beta1": 0.9, "beta2": 0.9, "weight_decay": 0.0, "eps": 1.0, "amsgrad": False}
    mistakes = {
        "two devices": lambda: here + there,
        "a scalar of another device": lambda: here * there.sum(),
        "the CPU": lambda: here @ torch.ones(2, 2),
        "numpy": here.numpy,
        "strides": lambda: torch._fused_adamw_(
            [here], [here.T], [here], [here], [], [here.sum()], maximize=False, **options
        ),
    }
    unnoticed = []
    for name, mistake in mistakes.items():
        with contextlib.suppress(RuntimeError, TypeError):
            mistake()
            unnoticed.append(name)
    return unnoticed


if __name__ == "__main__":
    backend.install()
    gc.freeze()  # see conftest.py
    folder = Path(sys.argv[1])
    corpora = dict(zip(COMMANDS, map(Path, sys.argv[2:4]), strict=True))
    results = {}
    for job in (strictness, loops, product, trainers, spread_trainer, waits, commands, doctor):
        if job.__name__ in sys.argv[4:] or not sys.argv[4:]:
            results[job.__name__] = job(folder, corpora)
            assert not backend.mixups, backend.mixups
    torch.save(results, folder / "results.pt")
