"""One training run, from its settings to its folder."""

import warnings
from pathlib import Path
from typing import Any

from transformers import AutoConfig, TrainerState, set_seed

from hf_sgdhess.errors import UsageError, abridged
from hf_sgdhess.optim.integrations import unwrap_optimizer
from hf_sgdhess.tasks import output
from hf_sgdhess.tasks.adapters import adapter_config, require_peft
from hf_sgdhess.tasks.models import read_notes
from hf_sgdhess.tasks.pretrained import Pretrained, still_valid
from hf_sgdhess.tasks.progress import progress_callbacks
from hf_sgdhess.tasks.task import Settings, Task
from hf_sgdhess.tasks.trainer import TaskTrainer
from hf_sgdhess.trainer.optimizer_factory import optimizer_name
from hf_sgdhess.trainer.run_state import optimizer_settings, require_same_optimizer
from hf_sgdhess.utils.files import make_folder
from hf_sgdhess.utils.flags import build
from hf_sgdhess.utils.overriding import overridden

# Saved flags about an earlier run's data and memory, which a new training run does not inherit.
_NOT_CARRIED_INTO_TRAINING = ("dtype", "per_device_eval_batch_size", "train_val_split", "prepare_iwslt14")


def prepare(kind: type[Task], settings: Settings, checkpoint: Path | None = None) -> Task:
    """Build the task. `settings` gains the flags that its pretrained model carries, where none replaces them."""
    _check_settings(kind, settings)
    pretrained = Pretrained.open(settings.model) if settings.model.model_name_or_path else None
    _check_lora(settings, pretrained)
    if pretrained is not None:
        is_resumed = checkpoint is not None and (checkpoint / "config.json").exists()
        config = settings.model.at(checkpoint).load(AutoConfig) if is_resumed else pretrained.config
        _apply_saved_flags(still_valid(read_notes(config), settings.given), settings)
        pretrained = pretrained.with_options(settings.model)
    set_seed(settings.training.seed)
    return kind(settings, pretrained, checkpoint)


def _apply_saved_flags(carried: dict[str, Any], settings: Settings) -> None:
    dropped = [*settings.given, *(_NOT_CARRIED_INTO_TRAINING if settings.training.do_train else ())]
    dropped += ["num_beams"] if "generation_num_beams" in settings.given else []
    carried = {key: value for key, value in carried.items() if key not in dropped}
    settings.model, settings.data, settings.task = (
        build(type(part), carried | settings.given) for part in (settings.model, settings.data, settings.task)
    )
    for key in carried.keys() & vars(settings.training).keys():
        setattr(settings.training, key, carried[key])


def train(kind: type[Task], settings: Settings, *, reports: bool = False) -> dict[str, Any]:
    """Train, save and score. With `reports`, print what was read of the model and the data, and show progress."""
    args, folder = settings.training, Path(settings.training.output_dir)
    checkpoint = output.checkpoint_to_resume(settings)
    if checkpoint is not None:
        require_same_optimizer(checkpoint, args.optim)
    task = prepare(kind, settings, checkpoint)
    make_folder(folder)
    trainer = _trainer_for(task, settings)
    trainer.accelerator.wait_for_everyone()
    if reports:
        trainer.accelerator.print(output.opening_lines(task.summary), flush=True)
        for callback in progress_callbacks(args):
            trainer.add_callback(callback)
    if args.should_save:
        output.start_run_folder(settings, checkpoint)

    results: dict[str, Any] = {}
    if args.do_train:
        if checkpoint is not None:
            trainer.accelerator.print(f"Resuming from {checkpoint}.")
            results["resumed_from_step"] = TrainerState.load_from_json(checkpoint / "trainer_state.json").global_step
        results |= {"optim": optimizer_name(args.optim), **task.counts}
        if not settings.data.streaming:
            results["train_samples"] = len(task.splits["train"])
        results |= trainer.train(checkpoint).metrics
        results["train_steps"] = trainer.state.global_step
        if hvp := optimizer_settings(unwrap_optimizer(trainer.optimizer), args).get("hvp"):
            results["hvp"] = hvp
        if results["train_steps"] == results.get("resumed_from_step"):
            results["train_loss"] = None  # it covers the steps since resuming, and there were none
        with overridden(args, "push_to_hub", False):  # the push follows, with the results
            trainer.save_model()
        if args.should_save:
            output.remove_other_kind_of_model(folder, adapter_config(task.model) is not None)
        trainer.save_state()
    if args.do_eval:
        results |= task.scorer(task.model, task.splits["validation"]).named("eval")
    if args.do_predict:
        scores = task.scorer(task.model, task.splits["test"])
        results |= scores.named("predict")
        if args.should_save:
            output.write_predictions(folder, task.prediction_files(task.model, scores))
    if args.should_save:
        output.write_results(folder, results)
    if args.do_train:
        trainer.results = results
        trainer.push_to_hub() if args.push_to_hub else trainer.create_model_card()
    return results


def _trainer_for(task: Task, settings: Settings) -> TaskTrainer:
    try:
        return TaskTrainer(task, settings)
    except UsageError:
        raise
    except Exception as error:
        cause = abridged(error).rstrip(".")
        if settings.training.push_to_hub and type(error).__module__ != "builtins":  # the HTTP client's own errors
            raise UsageError(
                f"Cannot create the hub repository: {cause}. "
                "Log in with `hf auth login` and check the network, or leave out --push_to_hub."
            ) from error
        if isinstance(error, ValueError | TypeError | ImportError | RuntimeError):
            raise UsageError(f"Trainer rejects these settings: {cause}.") from error
        raise


def _check_lora(settings: Settings, pretrained: Pretrained | None) -> None:
    lora, args = settings.lora, settings.training
    if pretrained is not None and pretrained.adapter is not None:
        pretrained.adapter.require_settings(lora)
    elif not lora.lora_r:
        if lora.peft_options() and lora.lora_r is None:
            raise UsageError("The other lora_ flags need --lora_r, which turns LoRA on.")
        return
    if pretrained is None:
        raise UsageError("LoRA adapts a pretrained model. Give --model_name_or_path, or --lora_r 0.")
    require_peft("--lora_r")
    if args.do_train and Path(args.output_dir).resolve() == Path(str(pretrained.base.model_name_or_path)).resolve():
        raise UsageError("The adapter would replace the model that it needs. Choose another --output_dir.")


def _check_settings(kind: type[Task], settings: Settings) -> None:
    args = settings.training
    if not settings.splits:
        raise UsageError("There is nothing to do. Give --do_train, --do_eval or --do_predict, or a --config.")
    if not args.do_train and settings.model.model_name_or_path is None:
        raise UsageError("Without training there is no model to score. Give --model_name_or_path, or --do_train.")
    if args.do_train and settings.data.streaming and args.max_steps <= 0:
        raise UsageError("A stream has no known length, so epochs cannot be counted. Give --max_steps.")
    if args.train_sampling_strategy not in ("random", "sequential"):
        raise UsageError("The scripts sample random or sequential. To group by length, give --max_tokens.")
    if (args.metric_for_best_model or "loss").removeprefix("eval_") not in kind.metrics:
        raise UsageError(f"metric_for_best_model must be one of {', '.join(kind.metrics)}.")
    if args.bf16_full_eval or args.fp16_full_eval:
        raise UsageError("The scripts score in the weights' own type. Remove the *_full_eval flag, or set --dtype.")
    if settings.run.lr_milestones and args.lr_scheduler_type not in ("constant", "constant_with_warmup"):
        raise UsageError("lr_milestones is a schedule of its own. Give it with --lr_scheduler_type constant.")
    if 0 < args.max_steps <= args.warmup_steps:
        warnings.warn(f"The run ends after {args.max_steps} steps, before its warm-up does.", stacklevel=2)
