"""What the commands leave in their folder and on the hub, and what they print."""

import json
import math
from functools import partial
from glob import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

from huggingface_hub import HfApi

from hf_sgdhess import migrations
from hf_sgdhess.data.account import Account
from hf_sgdhess.errors import UsageError, explained
from hf_sgdhess.tasks.adapters import ADAPTER_CONFIG_NAME, CHANGES_NAME
from hf_sgdhess.tasks.models import WEIGHT_FILES
from hf_sgdhess.tasks.run_folder import RunFolder
from hf_sgdhess.utils.files import matching, read_versioned, write_json

if TYPE_CHECKING:
    from transformers import TrainingArguments

FORMAT_VERSION = 1  # of the results
RESULTS_NAME, CARD_NAME = "all_results.json", "README.md"
ACCOUNT_NAME = "data_account.json"
RESULT_FILES = (RESULTS_NAME, ACCOUNT_NAME, "generated_predictions.txt", "predictions.txt", "predictions.tsv")
WEIGHTS = (*WEIGHT_FILES, "adapter_model.*")
# A file that says how to read the others. Each kind of model, tokenizer and processor has one.
_DESCRIPTIONS = ("config.json", ADAPTER_CONFIG_NAME, "tokenizer_config.json", "preprocessor_config.json")
MODEL_FILES = (
    *(*WEIGHTS, *_DESCRIPTIONS, CHANGES_NAME, CARD_NAME, "generation_config.json", "resnet.py"),
    *("tokenizer.json", "special_tokens_map.json", "added_tokens.json", "vocab.json", "merges.txt", "tokenizer.model"),
    *("source.spm", "target.spm", "spiece.model", "sentencepiece.bpe.model", "training_args.bin", "trainer_state.json"),
)
_DATA_FLAGS = ("dataset_name", "train_file", "validation_file", "test_file")
_MODEL_FLAGS = (
    "model_name_or_path",
    "base_model_name_or_path",
    "config_name",
    "tokenizer_name",
    "image_processor_name",
)


def output_folder(path: str | Path, is_first_here: bool = False) -> RunFolder:
    adopted = partial(migrations.run_record, results=RESULT_FILES, model=MODEL_FILES)
    return RunFolder(path, "run_settings.json", adopted, is_first_here)


def refuse_earlier_run(folder: RunFolder, may_replace: bool) -> None:
    if not may_replace and folder.together(lambda: matching(folder.path, map(escape, folder.record["files"]))):
        raise UsageError(
            f"{folder.path} holds an earlier run. Choose another --output_dir, or add --overwrite_output_dir."
        )


def inputs_of(flags: dict[str, Any]) -> list[Path]:
    """The files and folders that a command reads. A model's folder counts with the files that describe the model."""
    data, models = (
        [Path(flags[key]).expanduser() for key in keys if flags.get(key)] for keys in (_DATA_FLAGS, _MODEL_FLAGS)
    )
    return [*data, *models, *(place / name for place in models for name in _DESCRIPTIONS)]


def prepare_for_results(folder: RunFolder, may_replace: bool, flags: dict[str, Any]) -> None:
    """The checks of a command that only scores."""
    refuse_earlier_run(folder, may_replace)
    folder.require_own(RESULT_FILES)
    folder.require_unread(RESULT_FILES, inputs_of(flags))


def publish_results(folder: RunFolder, results: dict[str, Any], texts: dict[str, list[str]], **entries: Any) -> None:
    """Write the results, and the lines of each file in `texts`. The record gains `entries`."""
    with folder.publishing(**entries) as drafts:
        folder.together(lambda: _write_results(drafts, results, texts))


def _write_results(folder: Path, results: dict[str, Any], texts: dict[str, list[str]]) -> None:
    finite = {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in sorted(results.items())}
    write_json(folder / RESULTS_NAME, {"format_version": FORMAT_VERSION, **finite})
    for name, lines in texts.items():
        (folder / name).write_text("".join(f"{line}\n" for line in lines), encoding="utf-8", newline="\n")


def read_results(folder: Path) -> dict[str, Any]:
    results = read_versioned(folder / RESULTS_NAME, FORMAT_VERSION)
    return {key: value for key, value in results.items() if key != "format_version"}


def upload(folder: RunFolder, args: "TrainingArguments") -> None:
    """Upload the run's files and TensorBoard's logs. The account, which quotes the data, and all else stays private."""
    names = [*(escape(name) for name in folder.files() if name != ACCOUNT_NAME), "runs/*tfevents*"]
    api = HfApi(token=args.hub_token)

    def send() -> None:
        with explained(f"The model is saved in {folder.path}, but its upload failed", "Repeat the command to retry."):
            name = args.hub_model_id or folder.path.absolute().name
            repository = api.create_repo(name, private=args.hub_private_repo, exist_ok=True).repo_id
            options = {"allow_patterns": names, "revision": args.hub_revision, "commit_message": "End of training"}
            api.upload_folder(repo_id=repository, folder_path=folder.path, **options)

    folder.together(send if args.process_index == 0 else lambda: None)


def account_file(account: Account) -> dict[str, list[str]]:
    """The account's file, as `publish_results` takes it."""
    return {ACCOUNT_NAME: [json.dumps(account.as_json(), indent=2)]}


def opening_lines(of_the_run: dict[str, str], account: Account) -> str:
    """What was understood of the model and the data, for the terminal."""
    lines = of_the_run | account.lines()
    indented = {subject: text.replace("\n", "\n" + " " * 12) for subject, text in lines.items()}
    return "".join(f"{subject:<12}{text}\n" for subject, text in indented.items())


def summary(results: dict[str, Any]) -> str:
    """Return the main results as a table for the terminal."""
    hidden = ("_per_second", "_flos", "_kind", "_interval", "_signature", "epoch")
    lines = []
    for key, value in results.items():
        is_zero_count = value == 0 and not key.endswith(("loss", "bleu", "chrf", "accuracy"))
        if key.endswith(hidden) or is_zero_count:
            continue
        notes = [results.get(f"{key}_kind"), results.get(f"{key}_signature")]
        if interval := results.get(f"{key}_interval"):
            notes.insert(0, f"95% interval {interval[0]:.2f} to {interval[1]:.2f}")
        text = f"{value:.4f}" if isinstance(value, float) else str(value)
        lines.append(f"  {key:<28}{text:>12}  {', '.join(filter(None, notes))}".rstrip())
    return "\n".join(lines)
