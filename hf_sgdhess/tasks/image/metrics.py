"""Accuracy as an `evaluate` metric that needs no network. `evaluate.load` would fetch a script."""

import datasets
import evaluate


class RankedAccuracy(evaluate.Metric):
    def _info(self) -> evaluate.MetricInfo:
        label = datasets.Value("int64")
        features = datasets.Features({"predictions": datasets.List(label), "references": label})
        return evaluate.MetricInfo("Top-1 and top-5 accuracy, from the five likeliest classes.", "", features)

    def _compute(self, predictions: list[list[int]], references: list[int]) -> dict[str, float]:
        pairs = list(zip(predictions, references, strict=True))
        return {
            "accuracy": sum(ranked[0] == label for ranked, label in pairs) / len(pairs),
            "top5_accuracy": sum(label in ranked for ranked, label in pairs) / len(pairs),
        }
