"""One training run, from its settings to its folder."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from accelerate import PartialState
from transformers import AutoConfig, TrainerState, TrainingArguments, set_seed

from hf_sgdhess.errors import UsageError, abridged
from hf_sgdhess.optim.integrations import unwrap_optimizer
from hf_sgdhess.tasks import output, resuming
from hf_sgdhess.tasks.adapters import require_peft
from hf_sgdhess.tasks.card import model_card
from hf_sgdhess.tasks.checkpointing import FolderTrainer
from hf_sgdhess.tasks.held_out import require_unseen
from hf_sgdhess.tasks.models import NOTES_KEY, read_notes
from hf_sgdhess.tasks.pretrained import Pretrained, still_valid
from hf_sgdhess.tasks.resuming import Stage, Start
from hf_sgdhess.tasks.run_folder import RunFolder
from hf_sgdhess.tasks.task import Settings, Task, saved_configuration
from hf_sgdhess.tasks.training_progress import progress_callbacks
from hf_sgdhess.trainer.registry import optimizer_name
from hf_sgdhess.trainer.run_state import optimizer_settings, require_same_optimizer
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


def train(kind: type[Task], settings: Settings) -> dict[str, Any]:
    """Train, save, score and upload, as far as the folder shows that this has not been done. Returns the results."""
    args = settings.training
    with output.output_folder(args.output_dir, is_first_here=args.should_save) as folder:
        if not args.do_train:
            return _score_only(kind, settings, folder)
        results = _go_on(kind, settings, folder, resuming.find_start(folder, settings))
        if args.push_to_hub:
            output.upload(folder, args)
            folder.update(stage=Stage.uploaded.name)
        return results


def _go_on(kind: type[Task], settings: Settings, folder: RunFolder, start: Start) -> dict[str, Any]:
    args, is_trained = settings.training, start.stage > Stage.training
    replaced = {
        Stage.training: [*output.MODEL_FILES, *output.RESULT_FILES, *resuming.checkpoints_ahead(folder, start)],
        Stage.saved: [output.CARD_NAME, *output.RESULT_FILES],
    }.get(start.stage, [])
    folder.require_own(replaced)
    if start.checkpoint is not None:
        require_same_optimizer(start.checkpoint, args.optim)
    task = prepare(kind, settings, folder.path if is_trained else start.checkpoint)
    if change := resuming.change_of_data(start, settings, task):
        if settings.run.overwrite_output_dir and not args.resume_from_checkpoint:
            return _go_on(kind, settings, folder, Start(remark=f"{change} Starting again."))
        raise UsageError(
            f"{change} Restore it, or start again: in another --output_dir, or with --overwrite_output_dir."
        )
    if start.checkpoint is not None:
        require_unseen(task.data, saved_configuration(start.checkpoint).get(NOTES_KEY, {}), start.checkpoint, "resume")
    base = {"base_model_name_or_path": task.pretrained and task.pretrained.base.model_name_or_path}
    folder.require_unread([*replaced, "checkpoint-*"], output.inputs_of(settings.given | base))
    trainer = _trainer_for(task, settings, folder)
    opening = output.opening_lines(task.summary | trainer.described(), task.data.account)
    trainer.accelerator.print(opening, *filter(None, [start.remark]), sep="\n", flush=True)

    if start.stage == Stage.scored:
        return folder.together(lambda: output.read_results(folder.path))
    if is_trained:
        saved = replace(settings.model.at(folder.path), base_model_name_or_path=None)
        model = task.saved_model(Pretrained.open(saved)).to(args.device)
    else:
        # Only now that the inputs have been read, so that a mistake in them costs nothing.
        discarded = ["checkpoint-*"] if start.earlier is None else []
        folder.remove([*discarded, *output.RESULT_FILES], **resuming.new_record(start, settings, task))
        _train_and_save(trainer, task, settings, folder, start.checkpoint)
        model = task.model
    results, training = folder.together(lambda: (folder.record["results"], folder.record["training"]))
    scores, predictions = _scores(task, model, args)
    card = model_card(task, settings, training, results | scores, trainer.hub_model_id)
    output.publish_results(folder, results | scores, {**predictions, output.CARD_NAME: [card]}, stage=Stage.scored.name)
    return results | scores


def _train_and_save(
    trainer: FolderTrainer, task: Task, settings: Settings, folder: RunFolder, checkpoint: Path | None
) -> None:
    args = trainer.args
    results: dict[str, Any] = {}
    if checkpoint is not None:
        results["resumed_from_step"] = TrainerState.load_from_json(checkpoint / "trainer_state.json").global_step
    results |= {"optim": optimizer_name(args.optim), **task.counts}
    if not settings.data.streaming:
        results["train_samples"] = len(task.splits["train"])
    for callback in progress_callbacks(args):
        trainer.add_callback(callback)
    results |= trainer.train(checkpoint).metrics
    results["train_steps"] = trainer.state.global_step
    if hvp := optimizer_settings(unwrap_optimizer(trainer.optimizer), args).get("hvp"):
        results["hvp"] = hvp
    if results["train_steps"] == results.get("resumed_from_step"):
        results["train_loss"] = None  # it covers the steps since resuming, and there were none
    entries = {"stage": Stage.saved.name, "results": results, "training": trainer.settings_for_card()}
    with folder.publishing(folder.files(), **entries) as drafts, overridden(args, "push_to_hub", False):
        trainer.save_model(str(drafts))
        folder.together(lambda: trainer.state.save_to_json(str(drafts / "trainer_state.json")))
    trainer.keep_checkpoints(is_last=True)


def _score_only(kind: type[Task], settings: Settings, folder: RunFolder) -> dict[str, Any]:
    output.prepare_for_results(folder, settings.run.overwrite_output_dir, settings.given)
    task = prepare(kind, settings)
    PartialState().print(output.opening_lines(task.summary, task.data.account), flush=True)
    results, predictions = _scores(task, task.model.to(settings.training.device), settings.training)
    output.publish_results(folder, results, predictions)
    return results


def _scores(task: Task, model: Any, args: TrainingArguments) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """The results, and the lines of each other file: the account of the data, and the predictions."""
    account = output.account_file(task.data.account)
    results = task.scorer(model, task.splits["validation"]).named("eval") if args.do_eval else {}
    if not args.do_predict:
        return results, account
    scores = task.scorer(model, task.splits["test"])
    return results | scores.named("predict"), account | task.scorer.prediction_files(model, scores)


def _trainer_for(task: Task, settings: Settings, folder: RunFolder) -> FolderTrainer:
    try:
        return FolderTrainer(task, settings, folder)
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
    lora = settings.lora
    if pretrained is not None and pretrained.adapter is not None:
        pretrained.adapter.require_settings(lora)
    elif not lora.lora_r:
        if lora.peft_options() and lora.lora_r is None:
            raise UsageError("The other lora_ flags need --lora_r, which turns LoRA on.")
        return
    if pretrained is None:
        raise UsageError("LoRA adapts a pretrained model. Give --model_name_or_path, or --lora_r 0.")
    require_peft("--lora_r")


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
    for flag in settings.batch_flags[1:]:
        warnings.warn(f"--{flag} has no effect beside --{settings.batch_flags[0]}.", stacklevel=2)
    if 0 < args.max_steps <= args.warmup_steps:
        warnings.warn(f"The run ends after {args.max_steps} steps, before its warm-up does.", stacklevel=2)
