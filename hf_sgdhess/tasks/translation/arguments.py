"""The flags that belong to translation."""

from dataclasses import dataclass

from sacrebleu.metrics import BLEU

from hf_sgdhess.errors import UsageError
from hf_sgdhess.utils.options import option, require_positive


@dataclass
class DecodingArguments:
    """How a model is prompted and scored. Saved with it, so that `evaluate` repeats what training did."""

    source_prefix: str | None = option(None, "Text to put before each source. By default the model's own prefix.")
    source_lang_code: str | None = option(None, "The tokenizer's own code for source_lang, such as deu_Latn.")
    target_lang_code: str | None = option(None, "The tokenizer's own code for target_lang.")
    num_beams: int | None = option(None, "The beam width. By default the model's own.")
    bleu_tokenize: str | None = option(None, "sacreBLEU's tokenizer. none is for text that is already tokenized.")
    bleu_lowercase: bool = option(False, "Score without regard to case.")

    def __post_init__(self) -> None:
        if self.bleu_tokenize not in (None, *BLEU.TOKENIZERS):
            raise UsageError(f"bleu_tokenize must be one of {', '.join(BLEU.TOKENIZERS)}, got {self.bleu_tokenize!r}.")
        require_positive(num_beams=self.num_beams)


@dataclass
class TokenizerArguments:
    tokenizer_name: str | None = option(None, "A hub id or folder. By default the model's, or else a new BPE.")


@dataclass
class TranslationArguments(DecodingArguments, TokenizerArguments):
    bpe_merges: int = option(8000, "From scratch: the merges of the byte-level BPE that both languages share.")
    total_batch_tokens: int | None = option(None, "Tokens in a step, shared among the devices and micro-batches.")
    max_tokens: int | None = option(4096, "Tokens in a device's batch, with padding, unless a batch size is given.")
    max_source_length: int = option(256, "Longer training sources are cut to this many tokens.")
    max_target_length: int = option(256, "Longer training targets are cut to this many tokens.")

    def __post_init__(self) -> None:
        super().__post_init__()
        names = ("bpe_merges", "total_batch_tokens", "max_tokens", "max_source_length", "max_target_length")
        require_positive(**{name: getattr(self, name) for name in names})
