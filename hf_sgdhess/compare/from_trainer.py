"""`compare_optimizers`: a comparison whose runs are those of the caller's own trainer."""

import dataclasses
import json
import numbers
import os
import time
import warnings
from collections.abc import Callable, Iterator, Sequence, Sized
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn
from transformers import DefaultFlowCallback, EarlyStoppingCallback, TrainerCallback, TrainingArguments

from hf_sgdhess.compare import fingerprint
from hf_sgdhess.compare.advice import as_arguments
from hf_sgdhess.compare.arms import Arm
from hf_sgdhess.compare.conduct import run_study, write_report
from hf_sgdhess.compare.folder import comparison_folder
from hf_sgdhess.compare.measure import measured_training
from hf_sgdhess.compare.plan import planned
from hf_sgdhess.compare.results import Runs
from hf_sgdhess.compare.runner import Trial
from hf_sgdhess.compare.study import Study
from hf_sgdhess.data.storage import digest
from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.float32_steps import Float32Steps
from hf_sgdhess.optim.integrations import unwrap_optimizer
from hf_sgdhess.trainer.arguments import SGDHessTrainingArguments, with_values
from hf_sgdhess.trainer.mixin import SGDHessMixin
from hf_sgdhess.trainer.presets import Preset
from hf_sgdhess.trainer.registry import OPTIMIZERS, OPTION_NAMES, field_defaults, has_own_field, optimizer_name
from hf_sgdhess.utils.flags import Flags
from hf_sgdhess.utils.modules import restored_modes

# Trainer reads these anew for each run. Many others it reads once, when it is built.
_PER_RUN = (
    *("learning_rate", "weight_decay", "adam_beta1", "adam_beta2", "adam_epsilon", "optim_args", "max_grad_norm"),
    *("lr_scheduler_type", "lr_scheduler_kwargs", "warmup_steps", "max_steps", "num_train_epochs"),
    *("per_device_train_batch_size", "gradient_accumulation_steps", *OPTION_NAMES),
)
_DEFAULTS = {
    entry.name: entry.default for entry in dataclasses.fields(SGDHessTrainingArguments) if entry.name in _PER_RUN
}
_INCIDENTAL = ("output_dir", "run_name", "report_to", "disable_tqdm", "push_to_hub", "log", "save_", "hub_")
_PROBE = {
    "learning_rate": 0.0,
    "head_learning_rate": None,
    "max_steps": 2,
    "warmup_steps": 0,
    "seed": 0,
    "lr_scheduler_type": "constant",
    "lr_scheduler_kwargs": None,
    "eval_strategy": "no",
    "eval_on_start": False,
    "prediction_loss_only": False,
}
_NOT_SCORES = ("_runtime", "_per_second", "_time", "_delta", "_num_tokens")


def compare_optimizers(
    trainer: SGDHessMixin,
    arms: Sequence[str] | None = None,
    *,
    seeds: Sequence[int] | None = None,
    tries: int | None = None,
    grid_factor: float | None = None,
    evaluations: int | None = None,
    max_minutes: float | None = None,
    test_dataset: Any = None,
    output_dir: str | os.PathLike[str] | None = None,
) -> dict[str, Any]:
    """Find out which optimizer trains your model best, and print the settings to paste.

    Without `arms`, it takes about five trainings: `soaphess` with `learning_rate="auto"`, your present settings, and
    a short search for AdamW. With `arms`, it searches each one's learning rate and repeats the best over three seeds.
    Called again, it continues from the runs that finished. The trainer is left as it was.

    Args:
        trainer: A trainer with `SGDHessMixin` and one `eval_dataset`. Each run starts from a new model if it has
            `model_init`, and otherwise from its model's present weights.
        arms: Optimizer names, each with optional settings after a colon, such as `"muon:momentum=0.9"`. If one
            optimizer runs at several lengths, the report says how long it needs to reach each other arm's loss.
        seeds: The seeds of the final runs: 0, or with `arms` 0, 1 and 2. The search uses the first.
        tries: How many learning rates a search tries: 3, or with `arms` 4. Up to two more follow while a best one is
            at the edge of those tried.
        grid_factor: The ratio between neighbouring learning rates: 2, or with `arms` 3.
        evaluations: The number of points on each validation curve, after the one at step 0: 2, or with `arms` 8.
        max_minutes: The time after which it stops, and reports the runs that finished.
        test_dataset: Data on which only the final runs are scored. It chooses nothing.
        output_dir: The folder for the results. By default the trainer's.

    Returns:
        The content of `results.json`. Its `"verdict"` sums the comparison up.
    """
    start = time.time()
    _check(trainer, test_dataset)
    given = {
        "arms": arms.split() if isinstance(arms, str) else arms if arms is None else list(arms),
        "seeds": seeds if seeds is None else [int(seed) for seed in seeds],
        **{"tries": tries, "grid_factor": grid_factor, "evaluations": evaluations, "max_minutes": max_minutes},
    }
    given = {name: value for name, value in given.items() if value is not None}
    plan, parsed = planned(given, trainer.args, Flags([SGDHessTrainingArguments]))
    study = Study(_preset_of(trainer.args), {"do_predict": test_dataset is not None}, parsed, plan)
    for arm in study.arms:  # a mistake in the last arm should not wait for the runs of the first
        _check_arm(arm)
        _arguments(trainer.args, study.values(arm))

    path, settings = Path(output_dir or trainer.args.output_dir), _settings_of(trainer, test_dataset)
    with warnings.catch_warnings(), ExitStack() as stack:
        warnings.filterwarnings("ignore", "optim=.* does not use")  # the check above has already warned
        warnings.filterwarnings("ignore", ".* looks far too")  # a search tries such learning rates on purpose
        settings["behaviour"] = _behaviour_of(trainer, study.values(study.arms[0]))
        folder = stack.enter_context(comparison_folder(path, settings))
        runs = run_study(study, partial(_run, trainer, test_dataset), folder, start)
        metric = _metric(trainer.args, runs)
        return write_report(folder, settings, study, runs, metric, partial(as_arguments, trainer.args))


def _check(trainer: SGDHessMixin, test_dataset: Any) -> None:
    if not isinstance(trainer, SGDHessMixin):
        name = type(trainer).__name__
        raise UsageError(f"{name} does not know our optimizers. Use class MyTrainer(SGDHessMixin, {name}).")
    if trainer.eval_dataset is None or (isinstance(trainer.eval_dataset, Sized) and not len(trainer.eval_dataset)):
        raise UsageError("The search needs evaluation data, and the trainer has none. Give it an eval_dataset.")
    if isinstance(trainer.eval_dataset, dict):
        raise UsageError("The trainer has several evaluation sets. Set eval_dataset to the one that is to choose.")
    if isinstance(test_dataset, dict | str) or (isinstance(test_dataset, Sized) and not len(test_dataset)):
        raise UsageError("test_dataset must be one data set, in the form of eval_dataset, and not empty.")
    if trainer._is_passed_in:
        raise UsageError(
            "compare_optimizers builds each optimizer itself, from its arms. Build the trainer without optimizers or "
            "optimizer_cls_and_kwargs."
        )
    if trainer.args.world_size > 1:
        raise UsageError("A comparison runs on one device. Start it without a launcher.")


def _check_arm(arm: Arm) -> None:
    if fixed := sorted(arm.flags.keys() - {"optim", *_PER_RUN}):
        raise UsageError(
            f"arm {arm.label}: {fixed[0]} cannot differ between the runs of one trainer. Set it in the trainer's "
            f"arguments. An arm can set: {', '.join(_PER_RUN)}."
        )


def _preset_of(args: TrainingArguments) -> Preset:
    """Return what the user set. Optimizers with the same default learning rate as theirs start from their value."""
    name = optimizer_name(args.optim)
    chosen = {key: getattr(args, key) for key in _PER_RUN if hasattr(args, key) and not has_own_field(args, key)}
    values = {key: getattr(value, "value", value) for key, value in chosen.items() if value != _DEFAULTS[key]}
    alike = [
        other for other in OPTIMIZERS if field_defaults(other)["learning_rate"] == field_defaults(name)["learning_rate"]
    ]
    written = {key: values[key] for key in ("learning_rate",) if key in values}
    return Preset({**values, "optim": name}, dict.fromkeys(alike, written))


def _arguments(args: TrainingArguments, values: dict[str, Any]) -> TrainingArguments:
    values = {**_DEFAULTS, "push_to_hub": False, "log_level": "error", **values}
    if has_own_field(args, "rank") and (rank := values.pop("rank")) is not None:
        values["optim_args"] = f"rank={rank},{values['optim_args'] or ''}"
    return with_values(args, values)


def _settings_of(trainer: SGDHessMixin, test_dataset: Any) -> dict[str, Any]:
    """Return the settings that identify this comparison, so that another cannot reuse its runs."""
    arguments, params = json.loads(trainer.args.to_json_string()), list(trainer.model.parameters())
    splits = {"train": trainer.train_dataset, "validation": trainer.eval_dataset, "test": test_dataset}
    return {
        "trainer": type(trainer).__name__,
        "model": type(trainer.model).__name__,
        "parameters": [sum(p.numel() for p in params), sum(p.numel() for p in params if p.requires_grad)],
        "examples": [
            len(data) if isinstance(data, Sized) else None for data in (trainer.train_dataset, trainer.eval_dataset)
        ],
        "fingerprints": {"model_init": fingerprint.of_new_model(trainer)},
        "data": {name: fingerprint.of_examples(rows) for name, rows in splits.items() if rows is not None},
        "flags": {key: value for key, value in arguments.items() if not key.startswith(_INCIDENTAL)},
    }


def _behaviour_of(trainer: SGDHessMixin, values: dict[str, Any]) -> str:
    """Digest what no setting shows, such as the collator and the loss. A run is reused only if this is the same.

    Two steps and an evaluation show what they compute. Without a learning rate, that repeats exactly on a GPU too.
    """
    with _for_one_run(trainer, values | _PROBE):
        seen = {"train_loss": trainer.train().training_loss, **_scores(trainer.evaluate(), "eval", digits=12)}
    functions = [trainer.compute_loss_func, trainer.compute_metrics, trainer.preprocess_logits_for_metrics]
    callbacks = filter(_shapes_training, trainer.callback_handler.callbacks)
    code = fingerprint.of_code([trainer, trainer.data_collator, *functions, *callbacks, *trainer.model.modules()])
    splits = [rows for rows in (trainer.train_dataset, trainer.eval_dataset) if rows is not None]
    return digest([seen, code, *map(fingerprint.beyond_the_sample, splits)])


def _run(trainer: SGDHessMixin, test_dataset: Any, trial: Trial, deadline: float) -> dict[str, Any]:
    with _for_one_run(trainer, trial.values):
        if torch.cuda.is_initialized():
            torch.cuda.reset_peak_memory_stats()
        result = measured_training(trainer, deadline)
        if result["diverged"]:
            return result
        trainer.args.prediction_loss_only = False
        result |= _scores(trainer.evaluate(), "eval")
        if trainer.args.do_predict:
            result |= _scores(trainer.evaluate(test_dataset, metric_key_prefix="predict"), "predict")
        return result


@contextmanager
def _for_one_run(trainer: SGDHessMixin, values: dict[str, Any]) -> Iterator[None]:
    """Give the trainer these arguments and a fresh start, and leave it as it was."""
    with _restored(trainer), _restored(handler := trainer.callback_handler), ExitStack() as stack:
        trainer.args = _arguments(trainer.args, values)
        # With a model_init, Trainer seeds each run and builds a new optimizer and schedule.
        trainer.model_init = trainer.model_init or stack.enter_context(_temporary_model_init(trainer.model))
        trainer._train_batch_size = trainer.args.train_batch_size
        trainer.create_accelerator_and_postprocess()  # a loss scale must not pass from run to run
        handler.callbacks = [*filter(_shapes_training, handler.callbacks), _UsesTheArm()]
        yield


def _scores(metrics: dict[str, Any], prefix: str, digits: int = 5) -> dict[str, float]:
    return {
        key: round(float(value), digits)
        for key, value in metrics.items()
        if isinstance(value, numbers.Real) and key.startswith(f"{prefix}_") and not key.endswith(_NOT_SCORES)
    }


@contextmanager
def _temporary_model_init(model: nn.Module) -> Iterator[Callable[[], nn.Module]]:
    """Yield a `model_init` that returns this model, and undo the training afterwards.

    A copy of the model would not do: trainers such as trl's patch its `forward` with closures over the original.
    """
    trained = {name for name, param in model.named_parameters(remove_duplicate=False) if param.requires_grad}
    changing = trained | {name for name, _ in model.named_buffers(remove_duplicate=False)}
    saved = {name: value.to("cpu", copy=True) for name, value in model.state_dict().items() if name in changing}
    try:
        with restored_modes(model), _restored(model):  # Accelerate wraps `forward` for mixed precision
            yield lambda: model
    finally:
        model.load_state_dict(saved, strict=False)
        model.zero_grad()


@contextmanager
def _restored(target: Any) -> Iterator[None]:
    before = dict(vars(target))
    try:
        yield
    finally:
        vars(target).clear()
        vars(target).update(before)


def _shapes_training(callback: TrainerCallback) -> bool:
    """False for transformers' callbacks that print, report to a service, or would end a run before its schedule."""
    is_stock = type(callback).__module__.startswith("transformers.") or isinstance(callback, EarlyStoppingCallback)
    return isinstance(callback, DefaultFlowCallback) or not is_stock


class _UsesTheArm(TrainerCallback):
    def on_train_begin(self, args: TrainingArguments, *_: Any, optimizer: Any, **__: Any) -> None:
        info = OPTIMIZERS.get(args.optim)  # the present settings may name one of transformers'
        if info and not isinstance(built := unwrap_optimizer(optimizer), info.optimizer | Float32Steps):
            raise UsageError(
                f"The arm is {args.optim}, but create_optimizer built {type(built).__name__}. Remove that override."
            )


def _metric(args: TrainingArguments, runs: Runs) -> str | None:
    """The score that stands beside the loss: `metric_for_best_model`, or else the first of `compute_metrics`."""
    names = [key.removeprefix("eval_") for run in runs for key in run if key.startswith("eval_") and key != "eval_loss"]
    preferred = (args.metric_for_best_model or "").removeprefix("eval_")
    return preferred if preferred in names else next(iter(names), None)
