"""Translates a split and scores it against the references as they were written."""

import warnings
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import torch
import torch.nn.functional as F
from datasets import Dataset
from sacrebleu.metrics import BLEU
from transformers import PreTrainedModel

from hf_sgdhess.data.languages import bleu_language
from hf_sgdhess.data.subsets import iterate
from hf_sgdhess.errors import UsageError, abridged
from hf_sgdhess.tasks.scoring import Scores
from hf_sgdhess.tasks.translation.text_form import look_tokenized
from hf_sgdhess.tasks.translation.translator import Translator, padded, token_limit
from hf_sgdhess.tasks.translation.unknown_text import require_readable, warn_of_unknown
from hf_sgdhess.trainer.repairs.loss_weighting.target_counts import IGNORED_LABEL

_SAMPLE = 1000


@dataclass
class TranslationScorer(Translator):
    intervals: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._bleu_language, self._has_warned = bleu_language(self.target_lang or ""), False
        try:  # now, not after training: some languages' tokenizers are extras
            BLEU(tokenize=self.decoding.bleu_tokenize, trg_lang=self._bleu_language)
        except (RuntimeError, ImportError, OSError) as error:
            raise UsageError(
                f"sacreBLEU cannot tokenize {self.target_lang}: {abridged(error)} Or set --bleu_tokenize char."
            ) from error

    def check_unknown_tokens_in(self, splits: dict[str, Any]) -> None:
        """Refuse or warn from a sample of each split. Each language gets at most one warning."""
        warned: set[str] = set()
        for split, pairs in splits.items():
            if isinstance(pairs, Dataset):
                pairs = pairs.select(range(0, len(pairs), max(1, len(pairs) // _SAMPLE)))
            rows = list(islice(iterate(pairs), 2 * _SAMPLE))
            for side in [side for side in ("source", "target") if rows and side in rows[0]]:
                texts = [row[side] for row in rows]
                what = f"the {split} split's {side}s"
                found = require_readable(self.tokenizer, texts, what, are_targets=side == "target")
                if side not in warned and warn_of_unknown(self.tokenizer, found, what):
                    warned.add(side)

    def __call__(self, model: PreTrainedModel, pairs: Dataset, loss_only: bool = False) -> Scores:
        sources = self.encoded(model, pairs["source"])
        scores = Scores({"samples": len(sources)})
        if "target" in pairs.column_names:
            scores.references = list(pairs["target"])
            targets = self.tokenizer(text_target=scores.references, truncation=True, max_length=token_limit(model))[
                "input_ids"
            ]
            lengths = list(map(max, map(len, sources), map(len, targets)))
            losses = self._in_batches(model, lengths, partial(self._summed_losses, model, sources, targets))
            scores.metrics["loss"] = sum(losses) / sum(map(len, targets))
        if loss_only:
            return scores
        outputs = self.translations(model, list(pairs["source"]))
        scores.predictions = [output.text for output in outputs]
        scores.metrics["cut_output_share"] = sum(output.was_cut for output in outputs) / len(outputs)
        scores.metrics["cut_source_share"] = sum(len(ids) == token_limit(model) for ids in sources) / len(outputs)
        if scores.references is not None:
            others = pairs["more_targets"] if "more_targets" in pairs.column_names else [[]] * len(pairs)
            references = [[first, *rest] for first, rest in zip(scores.references, others, strict=True)]
            scores.metrics |= self._quality(scores.predictions, references)
        return scores

    def prediction_files(self, model: PreTrainedModel, scores: Scores) -> dict[str, list[str]]:
        return {"generated_predictions.txt": scores.predictions}

    def _quality(self, predictions: list[str], references: list[list[str]]) -> dict[str, Any]:
        from hf_sgdhess.tasks.translation.metrics import TranslationQuality  # importing evaluate takes seconds

        if (
            self.decoding.bleu_tokenize != "none"
            and not self._has_warned
            and look_tokenized([r[0] for r in references])
        ):
            self._has_warned = True
            warnings.warn(
                "The references look tokenized, so this BLEU cannot be compared with published sacreBLEU. Score "
                "against the text as it was written, or add --bleu_tokenize none for tokenized BLEU.",
                stacklevel=2,
            )
        return TranslationQuality(keep_in_memory=True).compute(
            predictions=predictions,
            references=references,
            tokenize=self.decoding.bleu_tokenize,
            lowercase=self.decoding.bleu_lowercase,
            language=self._bleu_language,
            intervals=self.intervals,
        )

    def _summed_losses(
        self, model: PreTrainedModel, sources: list[list[int]], targets: list[list[int]], rows: list[int]
    ) -> list[float]:
        labels = padded((targets[row] for row in rows), IGNORED_LABEL).to(model.device)
        # Given labels, the model would compute a loss of its own, which we cannot use.
        shifted = getattr(model, "prepare_decoder_input_ids_from_labels", None)
        given = {"labels": labels} if shifted is None else {"decoder_input_ids": shifted(labels=labels)}
        logits = model(**self._inputs(model, [sources[row] for row in rows]), **given, use_cache=False).logits
        # One sentence at a time, since the log-probabilities of a batch can take hundreds of megabytes.
        losses = [F.cross_entropy(x.float(), y, reduction="sum") for x, y in zip(logits, labels, strict=True)]
        return torch.stack(losses).tolist()
