"""Each text format, clean, as people save it, and broken."""

import bz2
import gzip
import json
import lzma

import pytest

from hf_sgdhess.errors import UsageError
from tests.data.samples import PAIRS, json_lines, nested_parquet, numbered, pairs, parallel, parquet, translation, write

TSV = "de\ten\n" + "".join(f"{de}\t{en}\n" for de, en in PAIRS)
CSV = 'de,en\n"Grüße, Welt.","Greetings, world."\nNA,null\n"Er sagt ""ja""; gut","He says ""yes"""\n007,1.50\n'
SEMICOLONS = 'de;en\nGrüße, Welt.;Greetings, world.\nNA;null\n"Er sagt ""ja""; gut";"He says ""yes"""\n007;1.50\n'
NESTED = [{"id": 1, "translation": {"de": de, "en": en}} for de, en in PAIRS]
CLEAN = {
    "parallel": parallel("train", PAIRS),
    "tsv": {"train.tsv": TSV},
    "csv": {"train.csv": CSV},
    "jsonl": {"train.jsonl": "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in NESTED)},
}
SAVED = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "no last line end": lambda text: text[:-1].encode(),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("form", CLEAN)
def test_saved_forms_give_the_clean_result(tmp_path, form, saved):
    files = {name: SAVED[saved](text) for name, text in CLEAN[form].items()}
    assert pairs(write(tmp_path / "Übung [1] *", files)) == PAIRS


@pytest.mark.parametrize("form", CLEAN)
def test_a_legacy_code_page_is_asked_for(tmp_path, form):
    write(tmp_path, {name: text.encode("cp1252") for name, text in CLEAN[form].items()} | parallel("test", PAIRS))
    with pytest.raises(UsageError, match=rf"train\.\w+, line {2 if 'sv' in form else 1}: .*--encoding cp1252"):
        pairs(tmp_path)
    assert pairs(tmp_path, encoding="cp1252") == PAIRS
    assert pairs(tmp_path, "test", encoding="cp1252") == PAIRS


@pytest.mark.parametrize(
    "files",
    [
        {"train.csv": SEMICOLONS},
        {"train.csv": "sep=;\nMy corpus, 2024\n;\n" + SEMICOLONS.replace("de;en", " DE ; En ;") + ";\n\n"},
        {"train.csv": CSV.replace("\nNA", "\n\nde,en\nNA")},
        {"train.tsv": TSV.removeprefix("de\ten\n")},
        {"train.tsv": "Title\n\n" + TSV.replace("de\ten", "Source\tTarget")},
        {"train.tsv": SEMICOLONS.replace("; ", "<").replace(";", "\t").replace("<", "; ")},
        {"train.tsv": "id\ten\tde\n" + "".join(f"1\t{en}\t{de}\n" for de, en in PAIRS)},
        {"train.json": json.dumps(NESTED, indent=2)},
        {"train.json": json.dumps(NESTED)},
        {"train.jsonl": json_lines(PAIRS).replace('"1.50"', "1.50").replace("\n", "\n\n")},
        {"train.parquet": nested_parquet(PAIRS)},
        {"data/train-00000.parquet": parquet({"DE": [p[0] for p in PAIRS], "en": [p[1] for p in PAIRS]})},
        {"de-en/train/10.parquet": nested_parquet(PAIRS[2:]), "de-en/train/2.parquet": nested_parquet(PAIRS[:2])}
        | {"de-fr/train/0.parquet": nested_parquet(PAIRS[:1], "fr")},
        {"train.TSV.GZ": gzip.compress(TSV.encode("utf-16"))},
        {f"{name}.bz2": bz2.compress(text.encode()) for name, text in CLEAN["parallel"].items()},
        {f"{name}.xz": lzma.compress(text.encode()) for name, text in CLEAN["parallel"].items()},
        {f"{name.upper()}.txt": text for name, text in CLEAN["parallel"].items()} | {"._train.de": "litter"},
        parallel("corpus", PAIRS) | parallel("dev", numbered(1)) | {"README.de": "Hallo"},
        parallel("train.de-en", PAIRS) | {"train.fr-en.en": "other\n", "train.fr-en.fr": "autre\n"},
        parallel("train", PAIRS) | {"train.en": CLEAN["parallel"]["train.en"] + "\n\n"},
    ],
)
def test_layouts(tmp_path, files):
    assert pairs(write(tmp_path, files)) == PAIRS


@pytest.mark.parametrize("name", ["mine", "mine.de", "mine.en"])
def test_a_file_flag_finds_both_languages(tmp_path, name):
    write(tmp_path, parallel("mine", PAIRS) | parallel("mine2", numbered(1)))
    assert pairs(train_file=str(tmp_path / name)) == PAIRS
    assert pairs(train_file=str(tmp_path / name), source_lang="en_XX", target_lang="de_DE") == [p[::-1] for p in PAIRS]


@pytest.mark.parametrize("inside", ["\u2028", "\u2029", "\x85", "\r", "\x0b", "\x0c", "\x1c"])
def test_only_a_line_feed_ends_a_sentence(tmp_path, inside):
    expected = [(f"eins{inside}zwei", "one two"), ("drei", "three")]
    forms = [parallel("train", expected), {"train.csv": f"de,en\neins{inside}zwei,one two\ndrei,three\n"}]
    for number, files in enumerate(forms):
        assert pairs(write(tmp_path / str(number), files)) == expected


def test_tsv_quotes_are_text(tmp_path):
    expected = [('"Halt', '"Stop'), ('"Ja"', '"Yes"'), ('nun"', 'now"')]
    assert pairs(write(tmp_path, {"train.tsv": "de\ten\n" + "".join(f"{a}\t{b}\n" for a, b in expected)})) == expected


def test_only_training_pairs_are_dropped(tmp_path):
    given = [("a", "A"), ("", "B"), ("c", ""), ("", ""), ("e e e e", "E"), ("f f f", "F F")]
    write(tmp_path, parallel("train", given) | parallel("valid", given) | parallel("test", given))
    for _ in ("fresh", "cached"):
        data = translation(tmp_path, max_length_ratio=1.5)
        assert list(data.splits["train"]["source"]) == ["a", "f f f"]
        assert data.counts == {"dropped_empty_pairs": 3, "dropped_length_ratio_pairs": 1}
    assert len(pairs(tmp_path)) == 3
    assert pairs(tmp_path, "validation", max_length_ratio=1.5) == pairs(tmp_path, "test", max_length_ratio=1.5) == given


@pytest.mark.parametrize(
    "files",
    [
        {"new.de": "Ja, gut\nNein\n"},
        {"new.txt": "Ja, gut\nNein\n"},
        {"new.tsv": "id\tde\n1\tJa, gut\n2\tNein\n"},
        {"new.csv": 'de\n"Ja, gut"\nNein\n'},
        {"new.jsonl": '{"de": "Ja, gut"}\n{"de": "Nein"}\n'},
        {"new.parquet": nested_parquet([("Ja, gut", ""), ("Nein", "")])},
    ],
)
def test_a_test_set_without_references(tmp_path, files):
    path = str(write(tmp_path, files) / next(iter(files)))
    assert translation(splits=["test"], test_file=path).splits["test"].to_dict() == {"source": ["Ja, gut", "Nein"]}
    with pytest.raises(UsageError, match=r"new\."):
        translation(splits=["validation"], validation_file=path)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"train.de": "a\nb\nc\n", "train.en": "A\nB\n"}, r"train\.de has 3 lines but .*train\.en has 2"),
        ({"train.de": "a\n"}, r"train\.de has no partner.* en "),
        ({"train.de": "", "train.en": ""}, "no usable examples"),
        ({"train.fr": "a\n", "train.it": "a\n"}, r"no de-en data.*found: train\.fr, train\.it"),
        ({"train.de": "a\n" + "b" * 100_001, "train.en": "A\nB"}, r"train\.de, line 2: .*limit of 100,000"),
        ({"train.de": b"a long line\n\0\x01", "train.en": "A\nB"}, r"train\.de, line 2: .*NUL"),
        (
            {"train.de.gz": gzip.compress(b"a\n" * 99)[:-9], "train.en": "A\n"},
            r"train\.de\.gz cannot be read.*ended before",
        ),
        (parallel("train", PAIRS) | {"train.tsv": TSV}, "Both .* look like the train split"),
        (parallel("train", PAIRS) | parallel("train.tok", PAIRS), "Both .* look like the train split"),
        ({"train.tsv": "de\ten\na\tA\n\nb\tB\tC\n"}, r"train\.tsv, line 4: expected 2 columns, found 3"),
        ({"train.tsv": "de\ten\na\n"}, "line 2: expected 2 columns, found 1"),
        (
            {"train.tsv": "Deutsch\tEnglisch\n" + "a b\tA B\n" * 6},
            "line 1: expected a header with the columns de and en",
        ),
        ({"train.tsv": "de\tfr\na\tA\n"}, "line 1: expected a header"),
        ({"train.csv": "de,en,DE\na,A,b\n"}, "line 1: two columns are named 'de'"),
        ({"train.csv": 'de,en\n"a\nb",A\nJa, gut,Yes\n'}, "line 4: expected 2 columns, found 3. Quote"),
        ({"train.csv": 'de,en\na,A\n"b,B\nc,C\n'}, "line 3: a quote is not closed"),
        ({"train.csv": b"PK\x03\x04\x14\0 a workbook"}, "NUL.*save it as UTF-8 text"),
        ({"train.tsv": gzip.compress(TSV.encode())}, "NUL.*Unpack it"),
        ({"train.jsonl": '{"de": "a", "en": "A"}\n\n{"de": "b", "en"\n'}, r"train\.jsonl, line 3: not valid JSON"),
        ({"train.jsonl": '{"de": "a", "en": "A"}\n{"de": "b"}\n'}, "line 2: there is no 'en'"),
        ({"train.jsonl": '{"de": ["a"], "en": "A"}\n'}, "line 1: 'de' holds .*not a sentence"),
        ({"train.jsonl": '{"de": "\\ud83d", "en": "A"}\n'}, "line 1: .*surrogate"),
        ({"train.json": '[\n{"de": "a", "en": "A"},\n3\n]'}, "line 3: expected a record"),
        ({"train.parquet": "version https://git-lfs"}, r"train\.parquet is not a readable parquet file"),
        ({"train.parquet": nested_parquet(PAIRS, "fr")}, "row 1: there is no 'en' among 'de', 'fr'"),
    ],
)
def test_mistakes_name_file_line_and_cause(tmp_path, files, message):
    with pytest.raises(UsageError, match=message):
        pairs(write(tmp_path, files))
