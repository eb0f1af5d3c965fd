"""Turns what earlier releases stored into today's formats, on loading. No other module knows an older format."""

import json
from collections.abc import Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from hf_sgdhess.arithmetic.tensors import whole
from hf_sgdhess.errors import UsageError
from hf_sgdhess.utils.files import matching

Stored = dict[str, Any]

OPTIMIZER_FORMAT = 4
_WHOLE_BASES = ("left_basis", "left_covariance", "right_basis", "right_covariance")
_FACTORS = ("row_squares", "column_squares")


def optimizer_state(stored: Stored) -> Stored:
    """Migrate the state dict of one of this package's optimizers."""
    groups, states = stored["param_groups"], stored["state"]
    if groups[0]["format_version"] == 1 and groups[0]["algorithm"] == "soaphess":
        groups = [group | {"rank": 0} for group in groups]
        # torch.distributed.checkpoint adds the loading optimizer's leading directions, which format 1 never had.
        states = {key: _without(state, _leading_entries(state)) for key, state in states.items()}
    if groups[0]["format_version"] < 4 and groups[0]["algorithm"] == "soaphess":
        states = {key: _with_whole_squares(state) for key, state in states.items()}
    return stored | {
        "param_groups": [_without(group, ["lookahead"]) | {"format_version": OPTIMIZER_FORMAT} for group in groups],
        "state": {key: _with_square_bases(state) for key, state in states.items()},
    }


def with_earlier_keys(stored: Stored, hvp: str) -> Stored:
    """Add the key `lookahead` where releases stored it.

    We never read it. But torch's `set_optimizer_state_dict` raises on a stored key that a new state dict lacks.
    """
    groups = stored["param_groups"]
    looks_ahead = hvp == "lookahead"
    if not looks_ahead and "rank" not in groups[0]:
        return stored
    return stored | {"param_groups": [group | {"lookahead": looks_ahead} for group in groups]}


def pickled_optimizer(attributes: Stored) -> Stored:
    """Migrate the attributes of one of this package's optimizers."""
    for options in (attributes["defaults"], *attributes["param_groups"]):
        if "max_side" in options:
            options.setdefault("rank", 0)
    for group in attributes["param_groups"]:
        group["format_version"] = OPTIMIZER_FORMAT
    for state in attributes["state"].values():
        state.update(_with_square_bases(state))
    return {"check_hvp": True, **attributes}


def _leading_entries(state: Stored) -> list[str]:
    return [name for name in state if name.startswith(("left_", "right_")) and name not in _WHOLE_BASES]


def _with_whole_squares(state: Stored) -> Stored:
    """Drop the loading optimizer's factors, which torch.distributed.checkpoint adds, and formats 1 to 3 never had."""
    if _FACTORS[0] in state and "exp_avg_sq" not in state:
        raise UsageError(
            "This state of soaphess has a second moment for each weight, and torch.distributed.checkpoint has left "
            "those out. Set optimizer.compact_state = False on a new optimizer, and load the state into that."
        )
    return _without(state, _FACTORS)


def _with_square_bases(state: Stored) -> Stored:
    """Format 1 sharded a whole basis. Formats 1 and 2 could hold just its two diagonal blocks, stacked."""

    def square(blocks: Tensor) -> Tensor:
        if blocks.shape[-2] == blocks.shape[-1]:
            return blocks
        return torch.stack(list(map(square, blocks))) if blocks.ndim == 3 else torch.block_diag(*blocks.chunk(2))

    return state | {name: square(whole(state[name])) for name in _WHOLE_BASES if name in state}


def muon_state(stored: Stored, groups: Sequence[Stored]) -> Stored:
    """Arrange Muon's state dict like these groups. Earlier releases split each group in two, and counted its steps."""
    saved_groups, states = stored["param_groups"], stored["state"]
    if "use_muon" not in saved_groups[0]:
        return stored
    hidden, others = (
        [(key, group) for group in saved_groups if group["use_muon"] == use for key in group["params"]]
        for use in (True, False)
    )
    if len(hidden) + len(others) != sum(len(group["params"]) for group in groups):
        return stored  # which torch refuses
    adapters = len(hidden) - sum(sum(group["is_hidden"]) for group in groups)  # an embedding's stood among the hidden
    arranged: Stored = {"state": {}, "param_groups": []}
    for group in groups:
        keys, options = [], group
        for param, is_hidden in zip(group["params"], group["is_hidden"], strict=True):
            shapes = [value.shape for value in states.get(hidden[0][0], {}).values()] if adapters else []
            is_adapter = adapters > 0 and not is_hidden and param.ndim > 1 and set(shapes) <= {param.shape}
            adapters -= is_adapter
            key, options = (hidden if is_hidden or is_adapter else others).pop(0)
            keys.append(key)
            if states.get(key):
                arranged["state"][key] = states[key] | {"step": options.get("step", 0)}
        shared = {name: options.get(name, value) for name, value in group.items()}
        arranged["param_groups"].append(shared | {"params": keys})
    return arranged


def pickled_muon(attributes: Stored) -> Stored:
    """Migrate the attributes of Muon, in place. Its groups stay as they are."""
    exempt = attributes.pop("_exempt", ())
    for number, group in enumerate(attributes["param_groups"]):
        if "use_muon" in group:
            use, step = group.pop("use_muon"), group.pop("step", 0)
            group["is_hidden"] = [use and (number, index) not in exempt for index in range(len(group["params"]))]
            for state in filter(None, map(attributes["state"].get, group["params"])):
                state["step"] = step
    return attributes


def scheduler_state(stored: Stored, groups: Sequence[Stored]) -> Stored:
    """Fit a schedule's state to the optimizer's loaded groups, of which Muon had more."""
    if len(stored.get("base_lrs") or stored.get("min_lrs") or groups) == len(groups):
        return stored
    rates = {"base_lrs": [group.get("initial_lr") for group in groups], "_last_lr": [group["lr"] for group in groups]}
    alike = {name: stored[name][:1] * len(groups) for name in ("lr_lambdas", "min_lrs") if name in stored}
    return stored | alike | {name: values for name, values in rates.items() if name in stored}


def peaks_of_auto(stored: Stored) -> dict[str, float]:
    """Return the peaks in format 1 of the automatic learning rate's state. That rule could get stuck at zero."""
    if not stored.get("peak"):
        return {}
    return {"learning_rate": stored["peak"], "head_learning_rate": stored.get("head_peak") or stored["peak"]}


def scoring_notes(notes: Stored) -> Stored:
    """Complete a saved model's scoring settings.

    Without `pixel_bits`, every 16-bit image was read on the full scale. Without `text_form`, BLEU's settings tell it.
    """
    is_tokenized = notes.get("bleu_tokenize") == "none"
    lower_case = is_tokenized and bool(notes.get("bleu_lowercase"))
    form = {"source_tokenized": is_tokenized, "source_lower_case": lower_case, "target_tokenized": is_tokenized}
    return {"pixel_bits": 16, "text_form": form, **notes} if notes else notes


def run_record(folder: Path, record: Stored | None, results: Sequence[str], model: Sequence[str]) -> Stored:
    """Return the record of an output folder. Format 1 had only a training run's settings, and nothing for `evaluate`.

    Args:
        folder: The folder.
        record: Its record of format 1, if it has one.
        results: Patterns for the files that scoring writes.
        model: Patterns for the files of a saved model.
    """
    files = []
    with suppress(OSError, ValueError, TypeError):
        if "format_version" in json.loads((folder / "all_results.json").read_bytes()):
            files = matching(folder, results)
    if record is None:
        return {"files": files}
    stage = "scored" if files else "training"
    checkpoints = [name for name in matching(folder, ["checkpoint-*"]) if name.partition("-")[2].isdecimal()]
    files += matching(folder, model)
    if "README.md" in files and b"hf_sgdhess" not in (folder / "README.md").read_bytes():
        files.remove("README.md")
    complete = [name for name in checkpoints if (folder / name / "trainer_state.json").exists()]
    return record | {"files": [*files, *checkpoints], "checkpoints": complete, "stage": stage}


def comparison_record(folder: Path, record: Stored | None, files: Sequence[str]) -> Stored:
    """Return the record of a comparison's folder. Format 1 did not list the `files`, for which these are patterns."""
    return {} if record is None else record | {"files": matching(folder, files)}


def _without(entries: Stored, names: Sequence[str]) -> Stored:
    return {name: value for name, value in entries.items() if name not in names}


def checkpoint_files(names: Sequence[str]) -> list[str]:
    """Return those of a checkpoint's files that a release wrote. Its record did not list them."""
    patterns = (
        *("model*.safetensors*", "adapter_model.*", "pytorch_model*", "optimizer*", "scheduler.pt", "scaler.pt"),
        *("rng_state*.pth", "trainer_state.json", "training_args.bin", "sgdhess_*", "README.md", "resnet.py"),
        *("config.json", "*_config.json", "tokenizer.*", "special_tokens_map.json", "added_tokens.json", "*vocab.json"),
        *("merges.txt", "*.spm", "*piece*.model", "global_step*/*", "latest", "zero_to_fp32.py"),
    )
    return [name for name in names if any(fnmatchcase(name, pattern) for pattern in patterns)]


def run_flags(earlier: Stored, now: Stored) -> Stored:
    """Return a stored run's flags in today's words. Recipes gave the batch of a device, where they now give the whole.

    On one process without accumulation, both mean the same batches.
    """
    if earlier.get("processes") != 1 or earlier.get("gradient_accumulation_steps", 1) != 1:
        return earlier
    renamed = {"per_device_train_batch_size": "total_batch_size", "max_tokens": "total_batch_tokens"}
    return {renamed[key] if renamed.get(key) in now and key not in now else key: x for key, x in earlier.items()}
