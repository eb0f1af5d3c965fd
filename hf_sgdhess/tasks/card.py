"""The model card: where the model comes from, how it was trained, what it scored and how to use it."""

from importlib import metadata
from pathlib import Path
from typing import Any

from huggingface_hub import EvalResult, ModelCardData

from hf_sgdhess import __version__
from hf_sgdhess.tasks.adapters import adapter_config
from hf_sgdhess.tasks.task import Settings, Task
from hf_sgdhess.utils import markdown
from hf_sgdhess.utils.markdown import code

_SPLITS = {"eval": "validation", "predict": "test"}
_PACKAGES = ("transformers", "torch", "datasets")


def model_card(
    task: Task, settings: Settings, training: dict[str, Any], results: dict[str, Any], hub_id: str | None
) -> str:
    name, source = Path(hub_id or settings.training.output_dir).absolute().name, settings.model.model_name_or_path
    data_name, is_hub_data = _data_of(settings)
    scores, adapter = _scores(task, data_name, results), adapter_config(task.model)
    source = source if adapter is None else adapter.base_model_name_or_path
    kinds = [] if adapter is None else [adapter.peft_type.value.lower()]
    header = ModelCardData(
        library_name="peft" if kinds else "transformers",
        pipeline_tag=task.hub_task,
        tags=["hf_sgdhess", task.hub_task, *kinds],
        language=list(task.languages) or None,
        base_model=source if source and not Path(source).exists() else None,
        datasets=[data_name] if is_hub_data else None,
        model_name=name,
        eval_results=scores or None,
    )
    origin = "trained from scratch" if source is None else f"fine-tuned from {_origin(source)}"
    origin += f" as a peft adapter of {task.model.num_parameters(only_trainable=True):,} of them" if kinds else ""
    imports = "from peft import PeftConfig, PeftModel\n" if kinds else ""
    data = f"the hub data set {code(data_name)}" if is_hub_data else f"the local data {code(data_name)}"
    size = f", {results['train_samples']:,} examples" if "train_samples" in results else ""
    model = f"A {code(task.model.config.model_type)} model with {task.model.num_parameters():,} parameters"
    rows = [
        [str(s.dataset_split), s.metric_type, f"{s.metric_value:.4g}", code(s.metric_config) if s.metric_config else ""]
        for s in scores
    ]
    packages = [*_PACKAGES, "peft"] if kinds else _PACKAGES
    versions = ", ".join(f"{package} {metadata.version(package)}" for package in packages)
    sections = [
        f"---\n{header.to_yaml()}\n---",
        f"# {code(name)}",
        f"{model}, {origin} on {data}{size}. {task.describe()}",
        "## Use",
        f"```python\n{imports}{task.snippet(hub_id or '.')}```"
        + ("" if hub_id else "\n\nRun it in this folder, or give the folder's path."),
        *(["## Scores", markdown.table(["split", "metric", "value", "signature"], rows).rstrip()] if scores else []),
        "## Training",
        "\n".join(f"- {key}: {value}" for key, value in training.items()),
        f"Trained with hf-sgdhess {__version__}, {versions}.",  # a checkout that is not installed has no metadata
    ]
    return "\n\n".join(sections)


def _origin(source: str) -> str:
    """A local path means nothing to the card's readers, so only its last part is given."""
    return f"the local model {code(Path(source).absolute().name)}" if Path(source).exists() else code(source)


def _data_of(settings: Settings) -> tuple[str, bool]:
    """Return the data set's name, and whether that is a hub id."""
    place = Path(settings.data.train_file or settings.data.dataset_name).expanduser()
    is_local = bool(settings.data.train_file) or place.exists()
    return (place.absolute().name, False) if is_local else (settings.data.dataset_name, True)


def _scores(task: Task, data_name: str, results: dict[str, Any]) -> list[EvalResult]:
    return [
        EvalResult(
            task_type=task.hub_task,
            dataset_type=data_name,
            dataset_name=data_name,
            dataset_split=split,
            metric_type=metric,
            metric_value=round(results[f"{prefix}_{metric}"], 4),
            metric_config=results.get(f"{prefix}_{metric}_signature"),
        )
        for prefix, split in _SPLITS.items()
        for metric in task.metrics
        if results.get(f"{prefix}_{metric}") is not None
    ]
