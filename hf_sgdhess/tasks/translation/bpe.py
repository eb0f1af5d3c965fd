"""Trains the tokenizer of a model that starts from scratch."""

from collections.abc import Iterator

from accelerate import PartialState
from accelerate.utils import broadcast_object_list
from datasets import Dataset, IterableDataset
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors, trainers
from transformers import PreTrainedTokenizerFast

_SPECIAL = {"pad_token": "<pad>", "eos_token": "</s>", "bos_token": "<s>"}
_STREAMED_PAIRS = 1_000_000


def train_bpe(pairs: Dataset | IterableDataset, merges: int, already_tokenized: bool) -> PreTrainedTokenizerFast:
    """Train a byte-level BPE, so that no text is unknown and decoding gives back what was written."""
    tokenizer = Tokenizer(models.BPE())
    byte_level = pre_tokenizers.ByteLevel(add_prefix_space=True, use_regex=not already_tokenized)
    # Moses has already split off the punctuation, and its entities (&apos;s) should stay whole.
    tokenizer.pre_tokenizer = (
        pre_tokenizers.Sequence([pre_tokenizers.WhitespaceSplit(), byte_level]) if already_tokenized else byte_level
    )
    tokenizer.decoder = decoders.Sequence([decoders.ByteLevel(), decoders.Strip(" ", 1, 0)])
    if PartialState().is_main_process:
        alphabet, special = pre_tokenizers.ByteLevel.alphabet(), list(_SPECIAL.values())
        size = len(special) + len(alphabet) + merges
        trainer = trainers.BpeTrainer(
            vocab_size=size, special_tokens=special, initial_alphabet=alphabet, show_progress=False
        )
        tokenizer.train_from_iterator(_texts(pairs), trainer)
    tokenizer = Tokenizer.from_str(broadcast_object_list([tokenizer.to_str()])[0])
    tokenizer.post_processor = processors.TemplateProcessing(
        single="$A </s>", special_tokens=[("</s>", tokenizer.token_to_id("</s>"))]
    )
    return PreTrainedTokenizerFast(
        tokenizer_object=tokenizer,
        model_input_names=["input_ids", "attention_mask"],
        split_special_tokens=True,
        **_SPECIAL,
    )


def _texts(pairs: Dataset | IterableDataset) -> Iterator[list[str]]:
    for rows in (pairs.take(_STREAMED_PAIRS) if isinstance(pairs, IterableDataset) else pairs).iter(1000):
        yield rows["source"] + rows["target"]
