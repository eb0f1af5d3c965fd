"""Text as it is published: other names, codes and containers give the pairs of the clean layout."""

import gzip
import io
import tarfile
import zipfile
from xml.sax.saxutils import escape

import pytest

from hf_sgdhess.data import files as opening
from hf_sgdhess.data.languages import bleu_language, closest
from hf_sgdhess.data.text import markup
from hf_sgdhess.errors import UsageError
from tests.data.samples import PAIRS, json_lines, numbered, pairs, parallel, translation, write

GERMAN, ENGLISH = ("".join(f"{pair[side]}\n" for pair in PAIRS) for side in (0, 1))
OTHER = "x\n" * len(PAIRS)


def rows(form):
    return "".join(form.format(de=de, en=en, n=n) + "\n" for n, (de, en) in enumerate(PAIRS))


def elements(form):
    return "".join(form.format(de=escape(de), en=escape(en), n=n) for n, (de, en) in enumerate(PAIRS))


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def tarred(files, kind=tarfile.REGTYPE):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        for name, text in files.items():
            member, data = tarfile.TarInfo(name), text.encode() if isinstance(text, str) else text
            member.size, member.type = len(data), kind
            archive.addfile(member, io.BytesIO(data))
    return buffer.getvalue()


TMX = (
    '<?xml version="1.0" encoding="{}"?>\n<!DOCTYPE tmx SYSTEM "tmx14.dtd">\n<tmx><header/><body>'
    + elements(
        '<tu><tuv xml:lang="EN-GB"><seg><bpt i="1">&lt;b></bpt>{en}</seg></tuv><tuv lang="fr"><seg>x</seg></tuv>\n'
        '<tuv xml:lang="de-DE"><seg><hi>{de}</hi></seg></tuv></tu>'
    )
    + "</body></tmx>"
)
SGML = "<set><doc>\n{}</doc></set>"
TRAINING = {
    "three letters": {"train.deu": GERMAN, "train.eng": ENGLISH},
    "bibliographic": {"train.tsv": "ENG\tger\n" + rows("{en}\t{de}")},
    "regions": {"train.de_AT.txt": GERMAN, "train.en-US.txt": ENGLISH},
    "scripts": {"train.jsonl": json_lines(PAIRS).replace('"de"', '"deu_Latn"').replace('"en"', '"eng_Latn"')},
    "side first": {"source_train.txt": GERMAN, "target_train.txt": ENGLISH},
    "language first": {"de-train.txt": GERMAN, "en-train.txt": ENGLISH},
    "numbered shards": {
        f"{name}.{n}": text for n in (0, 1) for name, text in parallel("train", PAIRS[2 * n : 2 * n + 2]).items()
    },
    "a folder named for it": parallel("training_set/news", PAIRS),
    "direction in the name": {"news-v16.eng-deu.tsv.gz": gzip.compress(rows("{en}\t{de}").encode())},
    "direction in the folder": {"en_de/train.tsv": rows("{en}\t{de}")},
    "a tab at each line's end": {"de-en.tsv": rows("{de}\t{en}\t")},
    "ids without a header": {"en2de.tsv": rows("{n}\t{en}\t1{n}\t{de}")},
    "anki": {"deu.txt": rows("{en}\t{de}\tCC-BY 2.0 Attribution: tatoeba.org #{n}"), "_about.txt": "Pairs"},
    "opus": {
        "Books.de-en.de": GERMAN,
        "Books.de-en.en": ENGLISH,
        "Books.de-en.xml": "<cesAlign/>",
        "Books.de-en.ids": OTHER,
    },
    "tmx": {"memory.tmx": TMX.format("UTF-8")},
    "tmx in UTF-16": {"memory.tmx": TMX.format("UTF-16").encode("utf-16")},
    "tmx in Latin-1, compressed": {"de-en.tmx.gz": gzip.compress(TMX.format("ISO-8859-1").encode("latin-1"))},
    "xliff": {
        "app.xlf": '<xliff xmlns="urn:x"><file source-language="en" target-language="de">'
        + elements("<trans-unit><source>{en}</source><target>{de}</target></trans-unit>")
        + "</file></xliff>"
    },
    "a zip": {"de-en.txt.zip": zipped(parallel("Books.de-en", PAIRS) | {"__MACOSX/._x": "", "LICENSE": "free"})},
    "a zip from PowerShell": {"all.zip": zipped(parallel("Bücher\\train", PAIRS))},
    "a zip for each file": {f"{name}.zip": zipped({name: text}) for name, text in parallel("train", PAIRS).items()},
    "a wrapped tar in a tar": {"2016.tgz": tarred({"2016/texts/de-en.tgz": tarred(parallel("de-en/train", PAIRS))})},
}
TESTS = {
    "flores": {
        "devtest/deu_Latn.devtest": GERMAN,
        "devtest/eng_Latn.devtest": ENGLISH,
        "metadata_devtest.tsv": "URL\ttopic\n",
    },
    "devtest beside a test set": parallel("test", PAIRS) | parallel("devtest", numbered(1)),
    "shards": parallel("test-0", PAIRS[:1]) | parallel("test-1", PAIRS[1:]),
    "wmt in both directions": {
        f"newstest2016-{name}.sgm": SGML.format(elements(f'<seg id="{{n}}">{text}</seg>\n'))
        for name, text in {
            "deen-src.de": "{de}",
            "deen-ref.en": "{en}",
            "ende-src.en": "x",
            "ende-ref.de": "x",
            "fren-ref.en": "x",
        }.items()
    },
    "wmt since 2021": {
        "newstest2021.de-en.xml": '<dataset><doc><src lang="de"><p>'
        + elements('<seg id="{n}">{de}</seg>')
        + '</p></src><ref lang="en"><p>'
        + elements('<seg id="{n}">{en}</seg>')
        + "</p></ref></doc></dataset>"
    },
}


@pytest.mark.parametrize("name", TRAINING)
def test_training_data(tmp_path, name):
    assert pairs(write(tmp_path, TRAINING[name])) == PAIRS


def test_quotes_round_every_cell_are_not_text(tmp_path):
    assert pairs(write(tmp_path, {"de-en.tsv": '"Ja"\t"Yes"\n"Nein"\t"No"\n'})) == [("Ja", "Yes"), ("Nein", "No")]


@pytest.mark.parametrize("name", TESTS)
def test_test_sets(tmp_path, name):
    assert pairs(write(tmp_path, TESTS[name]), "test") == PAIRS


@pytest.mark.parametrize("name", ["anki", "tmx", "a zip", "a wrapped tar in a tar"])
def test_a_file_flag_takes_them_too(tmp_path, name):
    path = write(tmp_path, TRAINING[name]) / next(iter(TRAINING[name]))
    assert pairs(train_file=str(path), source_lang="eng_Latn", target_lang="de_DE") == [pair[::-1] for pair in PAIRS]


@pytest.mark.parametrize(
    "names", [("test.en.0", "test.en.1"), ("test.ref.A.en", "test.ref.B.en"), ("test.ref0", "test.ref1")]
)
def test_several_references(tmp_path, names):
    write(tmp_path, {"test.de": GERMAN, names[0]: ENGLISH, names[1]: OTHER})
    for flags in ({"name": tmp_path}, {"test_file": str(tmp_path / "test.de")}):
        test = translation(splits=["test"], **flags).splits["test"]
        assert (list(test["target"]), list(test["more_targets"])) == (ENGLISH.splitlines(), [["x"]] * len(PAIRS))


def test_id_is_indonesian_only_where_nothing_else_is_the_source(tmp_path):
    files = {"a.csv": "id,source,target\n1,ya,yes\n", "b.csv": "id,en\nya,yes\n", "c.csv": "id,de,en\n1,ja,yes\n"}
    first, second, third = (str(write(tmp_path, files) / name) for name in files)
    assert pairs(train_file=first, source_lang="id") == pairs(train_file=second, source_lang="id") == [("ya", "yes")]
    with pytest.raises(UsageError, match="column id holds numbers"):
        pairs(train_file=third, source_lang="id")


def test_two_forms_of_one_language_are_kept_apart(tmp_path):
    write(tmp_path, {"train.tsv": "pt\tpt-PT\tpt_BR\tzho_Hant\tzho_Hans\na\tb\tc\td\te\n"})
    assert pairs(tmp_path, source_lang="pt_BR", target_lang="pt_PT") == [("c", "b")]
    assert pairs(tmp_path, source_lang="zh", target_lang="zh_TW") == [("e", "d")]


def test_one_reading_of_codes_serves_tokenizers_and_bleu():
    assert closest(["arb_Latn", "ary_Arab", "arb_Arab", "</s>"], "ar") == ["arb_Arab"]
    assert [bleu_language(code) for code in ("zh_CN", "chi", "yue_Hant", "ja_XX", "kor_Hang")] == [
        *["zh"] * 3,
        "ja",
        "ko",
    ]


@pytest.mark.parametrize(("code", "text"), [("zho_Hans", "面包师在找一个红篮子"), ("tha", "คนทำขนมปังมองหาตะกร้าสีแดง")])
def test_the_length_filter_counts_words_in_scripts_without_spaces(tmp_path, code, text):
    write(tmp_path, {"train.en": "The baker seeks a red basket\nYes\n", f"train.{code}": f"{text}\n{text}\n"})
    assert len(pairs(tmp_path, source_lang="en", target_lang=code, max_length_ratio=2)) == 1


def test_the_summary_names_files_rows_direction_and_an_example(tmp_path):
    said = "\n".join(
        translation(write(tmp_path, parallel("train", PAIRS)), ["train", "validation"], train_val_split=1)
        .account.lines()
        .values()
    )
    assert all(
        part in said for part in ("3 pairs, from", "train.de + train.en", "held out", "de -> en", "Grüße, Welt.")
    )


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (parallel("tst2013", PAIRS) | parallel("tst2014", PAIRS), "tst2013.*tst2014.*--test_file"),
        (parallel("test.v1", PAIRS) | parallel("test.v2", PAIRS), "v1.*v2.*--test_file"),
        ({"test.xlsx": "x"}, "workbook.*CSV"),
        ({"test.tmx": TMX.format("UTF-8").replace("de-DE", "it")}, r"both de and en \(found: EN-GB, fr, it\)"),
        ({"test.tmx": TMX.format("UTF-8")[:-9]}, "not well-formed"),
        ({"test.tmx": '<!DOCTYPE tmx [<!ENTITY e SYSTEM "other.txt">]><tmx>&e;</tmx>'}, "declares an XML entity"),
        ({"test.tmx": "<a>" * 300}, "depth.*256"),
        ({"test.tmx": "<tmx><tu>" + "<a/>" * 30_000}, "limit of 100,000"),
        ({"a.zip": zipped({"../test.de": GERMAN})}, "outside its folder"),
        ({"a.tgz": tarred({"/test.de": GERMAN})}, "outside its folder"),
        ({"a.tgz": tarred({"test.de": ""}, tarfile.SYMTYPE)}, "is a link"),
        ({"a.zip": zipped({"test.de": " " * 2_000_000})}, "unpacks to more than"),
        ({"test.de.gz": gzip.compress(b"a\n" * 1_000_000)}, "unpacks to more than"),
        ({"a.zip": zipped({"b.zip": zipped({"c.zip": zipped({"test.de": GERMAN})})})}, "limit of 2 archives"),
        ({"a.zip": zipped({"a/" * 40 + "test.de": GERMAN})}, "limit of 32"),
        ({"a.tgz": tarred(parallel("test", numbered(999)))[:-900]}, "cannot be unpacked"),
    ],
)
def test_refusals(tmp_path, monkeypatch, files, message):
    monkeypatch.setattr(opening, "ALWAYS_ALLOWED_BYTES", 1_000_000)
    monkeypatch.setattr(markup, "MAX_UNIT_CHARS", 100_000)
    with pytest.raises(UsageError, match=message):
        pairs(write(tmp_path / "data", files), "test", cache_dir=str(tmp_path / "cache"))
    assert not list(tmp_path.glob("cache/**/test.de"))
