"""The metrics that `--metrics` adds, loaded through `evaluate`."""

from dataclasses import dataclass
from typing import Any

import datasets
import evaluate

from hf_sgdhess.errors import UsageError
from hf_sgdhess.utils.flags import key_values

_ALWAYS_REPORTED = ("sacrebleu", "bleu", "chrf", "accuracy")


@dataclass
class ExtraMetric:
    module: evaluate.EvaluationModule
    options: dict[str, Any]

    def __call__(self, predictions: list[Any], references: list[Any]) -> dict[str, Any]:
        features = self.module.features if isinstance(self.module.features, list) else [self.module.features]
        if not any(isinstance(choice["references"], datasets.Value) for choice in features):
            references = [[reference] for reference in references]
        name = self.module.name
        try:
            values = self.module.compute(predictions=predictions, references=references, **self.options)
        except (ValueError, TypeError) as error:
            raise UsageError(f"The metric {name} failed: {error} Give it options as in f1:average=macro.") from error
        return {
            name if key in (name, "score") else f"{name}_{key}": value.tolist() if hasattr(value, "tolist") else value
            for key, value in values.items()
        }


def load_extra_metrics(specs: list[str]) -> list[ExtraMetric]:
    """Each is `NAME` or `NAME:option=value,...`, where NAME is on the hub or the path of a metric's script."""
    metrics = []
    for spec in specs:
        name, _, options = spec.rpartition(":") if "=" in spec else (spec, "", "")
        if name in _ALWAYS_REPORTED and not options:
            continue
        try:
            module = evaluate.load(name, keep_in_memory=True)
        except (OSError, ImportError, ValueError, AttributeError) as error:
            raise UsageError(
                f"Cannot load the metric {name}: {error} Without the hub, give the path of the metric's script."
            ) from error
        metrics.append(ExtraMetric(module, key_values(options, "--metrics")))
    return metrics
