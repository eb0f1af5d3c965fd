"""BLEU and chrF as an `evaluate` metric that needs no network. `evaluate.load` would fetch a script."""

from typing import Any

import datasets
import evaluate
import numpy as np
from sacrebleu.metrics import BLEU, CHRF

_BOOTSTRAP_SAMPLES, _BOOTSTRAP_SEED = 1000, 12345  # sacreBLEU's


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
        results: dict[str, Any] = {"bleu_kind": "tokenized BLEU" if tokenize == "none" else "sacreBLEU"}
        for name, metric in (("bleu", bleu), ("chrf", CHRF(lowercase=lowercase))):
            counts = _match_counts(metric, predictions, references)
            results[name] = _score(metric, counts.sum(0))
            if intervals:
                results[f"{name}_interval"] = _interval(metric, counts)
            results[f"{name}_signature"] = str(metric.get_signature())
        return results


def _match_counts(metric: Any, predictions: list[str], references: list[list[str]]) -> np.ndarray:
    """A row for each sentence. `corpus_score` would hold the n-grams of all references at once."""
    pairs = zip(predictions, references, strict=True)
    counts = [metric._extract_corpus_statistics([text], [[one] for one in several])[0] for text, several in pairs]
    sizes = {sum(one is not None for one in several) for several in references}
    metric.num_refs = sizes.pop() if len(sizes) == 1 else -1
    return np.array(counts)


def _score(metric: Any, counts: np.ndarray) -> float:
    return float(metric._compute_score_from_stats(counts.tolist()).score)


def _interval(metric: Any, counts: np.ndarray) -> list[float]:
    """The central 95% of the bootstrap's scores. sacreBLEU's is symmetric, and so can reach below 0."""
    metric.n_bootstrap, metric.seed = _BOOTSTRAP_SAMPLES, _BOOTSTRAP_SEED  # for the signature
    random, size = np.random.default_rng(_BOOTSTRAP_SEED), len(counts)
    scores = sorted(_score(metric, counts[random.choice(size, size)].sum(0)) for _ in range(_BOOTSTRAP_SAMPLES))
    tail = _BOOTSTRAP_SAMPLES // 40
    return [scores[tail], min(scores[-tail - 1], 100.0)]
