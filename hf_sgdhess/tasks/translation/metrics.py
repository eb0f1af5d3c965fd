"""BLEU and chrF as an `evaluate` metric that needs no network. `evaluate.load` would fetch a script."""

from typing import Any

import datasets
import evaluate
from sacrebleu.metrics import BLEU, CHRF

_BOOTSTRAP_SAMPLES = 1000


class TranslationQuality(evaluate.Metric):
    def _info(self) -> evaluate.MetricInfo:
        text = datasets.Value("string")
        features = datasets.Features({"predictions": text, "references": text})
        return evaluate.MetricInfo("sacreBLEU's BLEU and chrF.", citation="", features=features)

    def _compute(
        self,
        predictions: list[str],
        references: list[str],
        tokenize: str | None,
        lowercase: bool,
        language: str,
        intervals: bool,
    ) -> dict[str, Any]:
        bleu = BLEU(lowercase=lowercase, tokenize=tokenize, trg_lang=language, force=tokenize == "none")
        results: dict[str, Any] = {}
        for name, metric in (("bleu", bleu), ("chrf", CHRF(lowercase=lowercase))):
            score = metric.corpus_score(predictions, [references], n_bootstrap=_BOOTSTRAP_SAMPLES if intervals else 1)
            results |= {name: score.score, f"{name}_signature": str(metric.get_signature())}
            if intervals:
                results[f"{name}_interval"] = [float(score._mean - score._ci), float(score._mean + score._ci)]
        results["bleu_kind"] = "tokenized BLEU" if tokenize == "none" else "sacreBLEU"
        return results
