"""scripts/compare_finetuning.py scores and trains what it says."""

import pytest
import sacrebleu
from transformers import AutoModelForSeq2SeqLM, AutoTokenizer

from hf_sgdhess import compare_optimizers
from scripts.compare_finetuning import ARMS, build_trainer


def test_its_bleu_is_that_of_greedy_translations_of_tokenized_lower_case_text(trained, corpora, tmp_path):
    folder, data = trained["translation"], corpora["translation"]
    sources, references = (
        (data / f"valid.{language}").read_text().lower().replace(".", " .").splitlines() for language in ("de", "en")
    )
    tokenizer, model = AutoTokenizer.from_pretrained(folder), AutoModelForSeq2SeqLM.from_pretrained(folder)
    output = model.generate(**tokenizer(sources, padding=True, return_tensors="pt"), num_beams=1, max_length=60)
    translations = tokenizer.batch_decode(output, skip_special_tokens=True)
    expected = sacrebleu.corpus_bleu(translations, [references], tokenize="none", force=True).score
    assert expected > 0
    assert build_trainer(folder, data, tmp_path, lora=False).evaluate()["eval_bleu"] == pytest.approx(expected)


@pytest.mark.parametrize("lora", [False, True])
def test_it_trains_the_adapters_or_the_whole_model(lora, trained, corpora, tmp_path):
    trainer = build_trainer(trained["translation"], corpora["translation"], tmp_path, lora)
    trainable = [name for name, parameter in trainer.model.named_parameters() if parameter.requires_grad]
    assert {"lora_" in name for name in trainable} == {lora}
    (run,) = compare_optimizers(trainer, [f"{ARMS[0]}:learning_rate=0.003,max_steps=4"], seeds=[0])["runs"]
    assert run["eval_loss"] < run["curve"][0]["eval_loss"]
