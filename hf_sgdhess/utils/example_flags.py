"""Flags that users know from transformers' example scripts and from trl, and what each means here."""

from typing import Any

from hf_sgdhess.errors import UsageError

RENAMED = {
    "train_dir": "train_file",
    "validation_dir": "validation_file",
    "feature_extractor_name": "image_processor_name",
    "val_max_target_length": "generation_max_length",
    "forced_bos_token": "target_lang_code",
    "push_to_hub_model_id": "hub_model_id",
    "push_to_hub_token": "hub_token",
    "evaluation_strategy": "eval_strategy",
    "warmup_ratio": "warmup_steps",
    "no_cuda": "use_cpu",
}
# Accepted and ignored, since the run is right without them.
UNNEEDED = (
    "ignore_mismatched_sizes",  # a head is always fitted to the data's classes
    "preprocessing_num_workers",  # one process prepares the data, and caches it
    "overwrite_cache",  # the cache notices when the data changes
    "use_fast_tokenizer",  # transformers has one tokenizer for each model
    "pad_to_max_length",  # a batch is padded to its longest sentence
    "ignore_pad_token_for_loss",  # padding never counts in the loss
    "use_auth_token",  # the token of `hf auth login` or HF_TOKEN is always used
)
REFUSED = {
    "token": "Log in with `hf auth login`, or set HF_TOKEN.",
    "use_peft": "Give --lora_r, which turns LoRA on.",
    "group_by_length": "Give --max_tokens, which groups sentences by length.",
    "push_to_hub_organization": "Give --hub_model_id ORGANIZATION/NAME.",
    "logging_dir": "Set TENSORBOARD_LOGGING_DIR.",
}


def with_our_names(values: dict[Any, Any], ours: dict[str, Any], origin: str) -> dict[Any, Any]:
    """Rename flags to those in `ours`, the current command's. A name without a counterpart stays as it is."""
    renamed = {}
    for name, value in values.items():
        if name not in ours and name in REFUSED:
            raise UsageError(f"{origin}: there is no {name}. {REFUSED[name]}")
        if name not in ours and name in UNNEEDED:
            continue
        own = RENAMED[name] if name not in ours and RENAMED.get(name) in ours else name
        if own != name and values.get(own, value) != value:
            raise UsageError(f"{origin}: {name} is another name for {own}, and their values differ. Give one of them.")
        renamed[own] = value
    return renamed
