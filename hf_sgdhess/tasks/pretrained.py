"""Opens a saved or published model for every command, and reports the weights that it lacks."""

import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from transformers import AutoConfig, GenerationConfig, PreTrainedConfig

from hf_sgdhess import migrations
from hf_sgdhess.data.languages import distance
from hf_sgdhess.errors import UsageError, listed
from hf_sgdhess.tasks.adapters import ADAPTER_CONFIG_NAME, Adapter, require_peft
from hf_sgdhess.tasks.models import WEIGHT_FILES, PretrainedArguments
from hf_sgdhess.utils.logs import without_messages

_ONLY_FOR_ITS_LANGUAGE = {
    "source_lang": ("source_lang_code", "source_prefix"),
    "target_lang": ("target_lang_code", "source_prefix", "bleu_tokenize"),
}


@dataclass
class LoadedModel:
    """A model, and how it differs from the files that it came from."""

    model: Any
    random: set[str] = field(default_factory=set)  # parameters that the files lack, or hold in another shape
    remarks: list[str] = field(default_factory=list)  # for the opening lines


@dataclass(frozen=True)
class Pretrained:
    """A whole model, or an adapter with its base model, before any large file is read."""

    source: PretrainedArguments
    base: PretrainedArguments  # the same as `source`, unless that is an adapter
    base_config: PreTrainedConfig
    config: PreTrainedConfig
    adapter: Adapter | None = None

    @classmethod
    def open(cls, source: PretrainedArguments) -> "Pretrained":
        name, adapter_file = str(source.model_name_or_path), source.find_file(ADAPTER_CONFIG_NAME)
        if adapter_file is not None:
            require_peft(f"{name} is an adapter, which")
        # transformers itself attaches an adapter that lies beside the whole model.
        if adapter_file is None or any(any(Path(name).glob(pattern)) for pattern in WEIGHT_FILES):
            if source.base_model_name_or_path:
                raise UsageError(f"--base_model_name_or_path is for adapters, and {name} is not one. Leave it out.")
            config = source.load(AutoConfig)
            return cls(source, source, config, config)
        adapter = Adapter.open(source, adapter_file)
        base_name = source.base_model_name_or_path or adapter.config.base_model_name_or_path
        revision = None if source.base_model_name_or_path else adapter.config.revision
        base, fix = source.at(base_name, revision), "Name its base model with --base_model_name_or_path."
        if not base_name:
            raise UsageError(f"{name} is an adapter that does not say what it was trained on. {fix}")
        try:
            base_config = base.load(AutoConfig)
        except UsageError as error:
            raise UsageError(f"{name} is an adapter of a model that cannot be loaded. {error} {fix}") from error
        return cls(source, base, base_config, adapter.model_config(base_config), adapter)

    @property
    def name(self) -> str:
        return str(self.source.model_name_or_path)

    def with_options(self, options: PretrainedArguments) -> "Pretrained":
        """Return a copy that loads in the dtype of `options`, which the model's saved flags may have set."""
        return self if options.dtype == self.source.dtype else replace(self, source=options)

    def holder_of(self, *file_names: str) -> PretrainedArguments:
        """Return the source that has these files. An adapter's tokenizer or processor comes before its base model's."""
        return self.source if self.adapter is None or any(map(self.source.find_file, file_names)) else self.base

    def load(
        self, auto_class: Any, config: PreTrainedConfig | None = None, *, tokens: int = 0, trainable: bool = False
    ) -> LoadedModel:
        """The model, with its adapter if it has one.

        Args:
            auto_class: Such as `AutoModelForSeq2SeqLM`.
            config: Replaces the model's own configuration.
            tokens: The embeddings grow to this many rows if they have fewer.
            trainable: Whether the adapter will be trained.
        """
        loaded = self.load_base(auto_class, config or self.config)
        if tokens and tokens > loaded.model.get_input_embeddings().num_embeddings:
            loaded.model.resize_token_embeddings(tokens)
        if self.adapter is None:
            return loaded
        if self.source.find_file("generation_config.json"):
            loaded.model.generation_config = self.source.load(GenerationConfig)
        model = self.adapter.attach(loaded.model, trainable=trainable)
        return replace(loaded, model=model, random=loaded.random - self.adapter.weights.keys())

    def load_base(self, auto_class: Any, config: PreTrainedConfig) -> LoadedModel:
        options = {"config": config, "ignore_mismatched_sizes": True, "output_loading_info": True}
        with without_messages("transformers.modeling_utils", _is_load_report):
            model, report = self.base.load(auto_class, **options, **self.source.model_options)
        lacking = {*report["missing_keys"], *(name for name, *_ in report["mismatched_keys"])}
        loaded = LoadedModel(model, lacking & dict(model.named_parameters()).keys())
        if unused := layers_of(set(report["unexpected_keys"])):
            loaded.remarks.append(f"without the saved {unused}")
        return loaded

    def require_complete(self, loaded: LoadedModel) -> None:
        if loaded.random:
            raise UsageError(
                f"{self.name} has no weights for {layers_of(loaded.random)}, so its outputs would be random. "
                "A backbone without a head, like any incomplete model, must be trained first."
            )

    def warn_of_random_weights(self, names: set[str]) -> None:
        if names:
            warnings.warn(
                f"{self.name} has no weights that fit {layers_of(names)}, so these start at random. "
                "If that is not meant, check --config_overrides and --config_name.",
                stacklevel=2,
            )


def model_line(pretrained: Pretrained | None, loaded: LoadedModel) -> str:
    kind = loaded.model.config.model_type
    if pretrained is None:
        return f"{kind}, from scratch with random weights. To fine-tune, give --model_name_or_path"
    adapted = [f"an adapter of {pretrained.base.model_name_or_path}"] if pretrained.adapter else []
    return ", ".join([f"{pretrained.name}: {kind}", "pretrained", *adapted, *loaded.remarks])


def layers_of(parameters: set[str]) -> str:
    return listed(sorted({name.removesuffix(".weight").removesuffix(".bias") for name in parameters}), most=3)


def still_valid(notes: dict[str, Any], flags: dict[str, Any]) -> dict[str, Any]:
    """The flags that a model was saved with, except those that belong to a language which `flags` replace."""
    outdated: set[str] = set()
    for flag, keys in _ONLY_FOR_ITS_LANGUAGE.items():
        if flags.get(flag) and notes.get(flag) and distance(flags[flag], notes[flag]) > 2:
            outdated.update(key for key in keys if notes.get(key) != "none")  # tokenizer "none" suits any language
    return {key: value for key, value in migrations.scoring_notes(notes).items() if key not in outdated}


def _is_load_report(message: str) -> bool:
    """transformers' table of mismatched weights. The callers handle those weights, and report them themselves."""
    return "LOAD REPORT" in message and "CONVERSION" not in message
