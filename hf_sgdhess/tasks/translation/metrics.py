"""BLEU and chrF as an `evaluate` metric that needs no network. `evaluate.load` would fetch a script."""

from typing import Any

import datasets
import evaluate
from sacrebleu.metrics import BLEU, CHRF

_BOOTSTRAP_SAMPLES = 1000


class _ChrF(CHRF):
    def _compute_f_score(self, statistics: list[int]) -> float:
        """sacreBLEU's bootstrap cannot average its float32 scores with its plain 0.0."""
        return float(super()._compute_f_score(statistics))


class TranslationQuality(evaluate.Metric):
    def _info(self) -> evaluate.MetricInfo:
        text = datasets.Value("string")
        features = datasets.Features({"predictions": text, "references": datasets.List(text)})
        return evaluate.MetricInfo("sacreBLEU's BLEU and chrF.", citation="", features=features)

    def _compute(
        self,
        predictions: list[str],
        references: list[list[str]],
        tokenize: str | None,
        lowercase: bool,
        language: str,
        intervals: bool,
    ) -> dict[str, Any]:
        bleu = BLEU(lowercase=lowercase, tokenize=tokenize, trg_lang=language, force=True)  # we warn ourselves
        streams = list(zip(*references, strict=True))
        results: dict[str, Any] = {}
        for name, metric in (("bleu", bleu), ("chrf", _ChrF(lowercase=lowercase))):
            score = metric.corpus_score(predictions, streams, n_bootstrap=_BOOTSTRAP_SAMPLES if intervals else 1)
            results |= {name: score.score, f"{name}_signature": str(metric.get_signature())}
            if intervals:
                results[f"{name}_interval"] = [float(score._mean - score._ci), float(score._mean + score._ci)]
        results["bleu_kind"] = "tokenized BLEU" if tokenize == "none" else "sacreBLEU"
        return results
