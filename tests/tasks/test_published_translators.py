"""The commands on translation models that others saved."""

import tracemalloc

import numpy as np
import pytest
import sacrebleu
import torch
import transformers as tf

from hf_sgdhess.tasks.translation.metrics import TranslationQuality
from hf_sgdhess.tasks.translation.sentences import pieces_of, sentences_of
from hf_sgdhess.tasks.translation.translator import Translation, Translator
from tests.data.samples import write
from tests.tasks.commands import refusal, results
from tests.tasks.published_models import EN_DE, ENGLISH, GERMAN, STILL, said, sentences, t5, text_loss

pytestmark = pytest.mark.slow

LISTED = {"translation_en_to_de": {"prefix": "German: "}, "translation_en_to_fr": {"prefix": "French: "}}
TRAIN = ["train-translation", *STILL]


@pytest.fixture
def places(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = ["--dataset_name", sentences(tmp_path / "data"), "--output_dir", "out", "--overwrite_output_dir"]
    return ["--model_name_or_path", "model", *data, "--generation_max_length", 2]


def test_a_model_without_tokenizer_files_is_refused_until_one_is_named(places, tmp_path, capsys):
    model = t5("model", with_tokenizer=False)
    t5("other")
    for words in (["translate", *places[:2], "data/val.en"], ["evaluate", *places, *EN_DE], [*TRAIN, *places, *EN_DE]):
        assert "no tokenizer files. Name the model's tokenizer with --tokenizer_name" in refusal(capsys, *words)
        said(capsys, *words, "--tokenizer_name", "other")
    assert results(tmp_path / "out")["eval_loss"] == pytest.approx(text_loss(model))


def test_targets_that_the_tokenizer_cannot_spell_are_refused_and_a_small_share_gets_a_warning(places, tmp_path, capsys):
    t5("model")
    chinese = [*places, "--dataset_name", sentences(tmp_path / "zh", en=ENGLISH, zh=["这是路"] * 9), *EN_DE[:3], "zh"]
    assert "33% of the tokens of the train split's targets are <unk>" in refusal(capsys, *TRAIN, *chinese)
    assert "33% of the tokens of the validation split's targets" in refusal(capsys, "evaluate", *chinese)
    few = sentences(tmp_path / "few", en=ENGLISH, de=["Das Licht ist grün."] * 9)
    assert "5% of the tokens" in said(capsys, *TRAIN, *places, *EN_DE, "--dataset_name", few).err
    assert "5% of the tokens of the input" in said(capsys, "translate", *places[:2], "few/val.de").err
    assert not said(capsys, *TRAIN, *places, *EN_DE).err


def test_text_that_the_tokenizer_cannot_read_is_refused_wherever_it_enters(places, tmp_path, capsys):
    t5("model")
    mixed = sentences(tmp_path / "mixed", en=[*ENGLISH, "这是一条很宽的路"], de=[*GERMAN, "Das Tor."])
    for words in (["evaluate"], TRAIN):  # one unknown token in 170
        assert "cannot read 10% of the" in refusal(capsys, *words, *places, *EN_DE, "--dataset_name", mixed)
    assert "cannot read line 10 of" in refusal(capsys, "translate", *places[:2], mixed / "val.en")
    assert "cannot read the prefix" in refusal(capsys, "evaluate", *places, *EN_DE, "--source_prefix", "翻译")


@pytest.mark.parametrize("words", [3, 40])
def test_a_translation_gets_the_room_that_it_needs_and_a_loop_does_not(words, places, tmp_path, capsys, monkeypatch):
    def generate(model, input_ids, attention_mask, logits_processor, max_length, **_):
        """Writes eight tokens for each of the source's, or for ever the same one."""
        limits.append(max_length)
        noise = torch.randint(4, 56, (len(input_ids), max_length), generator=torch.Generator().manual_seed(0))
        ids = torch.full_like(noise, 4) if loops else noise
        for row, length in enumerate(attention_mask.sum(1) * (1000 if loops else 8)):
            ids[row, min(length, max_length - 1) :] = 1
        return ids

    t5("model")
    monkeypatch.setattr(tf.T5ForConditionalGeneration, "generate", generate)
    text = " ".join(["word"] * words)
    command = ["translate", *places[:2], write(tmp_path, {"text": f"{text}\n"}) / "text"]
    limits, loops = [], False
    out, err = said(capsys, *command)
    assert len(out) > 7.9 * len(text) and not err
    limits, loops = [], True
    assert "repeated themselves" in said(capsys, *command).err and limits == [2 * (len(text) + 2) + 21]


@pytest.mark.parametrize("command", [["evaluate"], TRAIN], ids=lambda words: words[0])
def test_the_listed_prefix_of_the_direction_is_used_unless_a_flag_replaces_it(command, places, tmp_path, capsys):
    model = t5("model", task_specific_params=LISTED)
    for flags, prefix in (([], "German: "), (["--source_prefix", ""], "")):
        assert not said(capsys, *command, *places, *EN_DE, *flags).err
        assert results(tmp_path / "out")["eval_loss"] == pytest.approx(text_loss(model, prefix))
    backwards = [*command, *places, "--source_lang", "de", "--target_lang", "en"]
    message = said(capsys, *backwards).err if command == TRAIN else refusal(capsys, *backwards)  # training can teach it
    assert "'German: ', 'French: ', and none for translating from de into en" in message


def test_further_training_uses_and_passes_on_what_the_model_carries(places, tmp_path, capsys):
    model = t5("base")
    first = ["--model_name_or_path", "base", "--output_dir", "model", "--source_prefix", "say: ", "--num_beams", 3]
    said(capsys, *TRAIN, *places, *EN_DE, *first, "--bleu_lowercase")
    for words in (["train-translation", "--do_eval"], TRAIN):
        assert "prefix      'say: '" in said(capsys, *words, *places).out
        assert results(tmp_path / "out")["eval_loss"] == pytest.approx(text_loss(model, "say: "))
        assert "case:lc" in results(tmp_path / "out")["eval_bleu_signature"]
    assert tf.AutoConfig.from_pretrained("out").hf_sgdhess == tf.AutoConfig.from_pretrained("model").hf_sgdhess
    other_way = ["translate", *places[:2], "--target_lang", "fr", "data/val.en"]
    assert "trained from en into de. If it also translates from en into fr" in refusal(capsys, *other_way)
    said(capsys, *other_way, "--source_prefix", "")


@pytest.mark.parametrize(
    ("language", "line"),
    [
        ("en", 'Dr. Lee lives at No. 5 in the U.S. now.|"Why?" she asked.|It costs 3.50, e.g. Rome!|Take 2.|Go'),
        ("de", "Am 3. Mai kam z. B. Prof. Kim.|Dann „Nein.“|Gut?"),
        ("en", "mr. lee is here .|he waits ."),
        ("zh", "他来了。|你呢？|好"),
    ],
)
def test_sentences_end_at_their_marks_and_not_at_abbreviations(language, line):
    assert sentences_of(line.replace("|", "" if language == "zh" else " "), language) == line.split("|")


def test_a_paragraph_is_translated_sentence_by_sentence(places, tmp_path, capsys, monkeypatch):
    def first_sentence(translator, model, texts):
        return [Translation(GERMAN[ENGLISH.index(text.partition(".")[0] + ".")], False) for text in texts]

    t5("model")
    monkeypatch.setattr(Translator, "translations", first_sentence)
    words = ["translate", *places[:2], write(tmp_path, {"text": f"{' '.join(ENGLISH)}\n\n{ENGLISH[1]}\n"}) / "text"]
    assert said(capsys, *words) == (f"{' '.join(GERMAN)}\n\n{GERMAN[1]}\n", "")
    out, err = said(capsys, *words, "--split_sentences", "false")
    assert out == f"{GERMAN[0]}\n\n{GERMAN[1]}\n" and "dropped a sentence" in err


@pytest.mark.parametrize("command", ["translate", "evaluate"])
def test_a_sentence_beyond_the_limit_is_translated_whole_in_pieces(command, places, tmp_path, capsys, monkeypatch):
    def echo(translator, model, sources, limits, rows):
        lengths.extend(len(sources[row]) for row in rows)
        return [Translation(translator.tokenizer.decode(sources[row], skip_special_tokens=True), False) for row in rows]

    t5("model")
    lengths, text = [], " ".join(["and then we went on"] * 150)
    monkeypatch.setattr(Translator, "_translations", echo)
    file = write(tmp_path, {"talk.en": f"{text}\n"}) / "talk.en"
    if command == "translate":
        assert said(capsys, command, *places[:2], file).out == f"{text}\n"
    else:
        said(capsys, command, *places, *EN_DE, "--test_file", file)
        assert (tmp_path / "out/generated_predictions.txt").read_text() == f"{text}\n"
    assert 256 < max(lengths) <= 512


def test_pieces_end_at_a_comma_or_else_a_space_or_else_anywhere():
    assert pieces_of("ab cd, ef gh ij kl", lambda text: len(text) < 12) == ["ab cd,", "ef gh ij kl"]
    assert pieces_of("ab cd ef", lambda text: len(text) < 6) in (["ab cd", "ef"], ["ab", "cd ef"])
    assert pieces_of("这是一条路啊", lambda text: len(text) < 4) == ["这是一", "条路啊"]


def test_a_row_of_dots_stays_one_sentence():
    assert sentences_of("." * 100_000, "en") == ["." * 100_000]


def test_short_lines_are_not_padded_to_a_long_one(places, tmp_path, capsys, monkeypatch):
    def encode(stack, input_ids=None, **options):
        shapes.add((stack.is_decoder, *input_ids.shape))
        return plain(stack, input_ids=input_ids, **options)

    t5("model")
    shapes, plain = set(), tf.models.t5.modeling_t5.T5Stack.forward
    monkeypatch.setattr(tf.models.t5.modeling_t5.T5Stack, "forward", encode)
    sentences(tmp_path / "mixed", en=["a"] * 20 + ["b" * 700], de=["c" * 700] + ["d"] * 20)
    said(capsys, "evaluate", *places, *EN_DE, "--dataset_name", "mixed")
    assert {shape for shape in shapes if shape[2] > 700} == {(False, 1, 702), (True, 1, 702)}
    assert (False, 20, 3) in shapes


def quality(predictions, references):
    options = {"tokenize": None, "lowercase": False, "language": "en", "intervals": True}
    return TranslationQuality(keep_in_memory=True).compute(predictions=predictions, references=references, **options)


def test_an_interval_has_the_percentiles_of_resampled_corpora():
    references = np.array(["a b c d"] + ["e f g h"] * 7)
    scores = quality(["a b c d"] * 8, references[:, None].tolist())
    # The matching sentence is drawn 0 times in 34% of the samples, at most twice in 93% and at most 3 times in 99%.
    upper = sacrebleu.corpus_bleu(["a b c d"] * 8, [references[[0, 0, 0, 1, 1, 1, 1, 1]].tolist()]).score
    assert scores["bleu_interval"] == pytest.approx([0, upper])
    assert scores["bleu_signature"].startswith("nrefs:1|bs:1000|seed:12345|")


def test_scoring_holds_little_for_each_sentence():
    quality(GERMAN, [[text] for text in GERMAN])
    tracemalloc.start()
    quality(GERMAN * 30, [[text] for text in GERMAN] * 30)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 270 * 5000


def test_the_command_line_of_transformers_example_runs(places, tmp_path, capsys):
    t5("model")
    flags = "--per_device_eval_batch_size=4 --predict_with_generate --preprocessing_num_workers 2 --pad_to_max_length"
    flags += " --val_max_target_length 3 --forced_bos_token de --overwrite_cache --bpe_merges 9"
    _, err = said(capsys, *TRAIN, *places[:-2], *EN_DE, *flags.split())
    assert tf.AutoConfig.from_pretrained("out").hf_sgdhess["generation_max_length"] == 3
    assert err.count("no effect") == 2  # the language code and the merges; the run is right without the others
