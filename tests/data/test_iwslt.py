import pytest

from hf_sgdhess.errors import UsageError
from tests.data.samples import numbered, pairs, parallel, shared, translation, write

HEAD = [
    ("<url>http://example.org</url>",) * 2,
    ("<keywords>a, b</keywords>",) * 2,
    ("<talkid>1</talkid>",) * 2,
    ("<title>Der Titel</title>", "<title>The Title</title>"),
]


def xml(stem, given):
    files = {}
    for side, code in enumerate(("de", "en")):
        segments = "".join(f'<seg id="{n}"> {pair[side]} </seg>\n' for n, pair in enumerate(given, 1))
        files[f"{stem}.de-en.{code}.xml"] = f"<mteval>\n<doc>\n<title>No</title>\n{segments}</doc>\n</mteval>\n"
    return files


@pytest.fixture
def release(tmp_path):
    unusable = [("Viel zu lang hier", "Short"), ("wort " * 176, "word " * 176)]
    files = parallel("train.tags.de-en", HEAD + unusable + numbered(50)) | {"train.en": "monolingual\n"}
    files |= xml("IWSLT14.TED.tst2010", [("R&D in den U.S.A.", "It’s R&amp;D in the U.S.")])
    files |= xml("IWSLT14.TEDX.dev2012", [("Zwei, drei", "Two")]) | xml("IWSLT14.TED.dev2010", [("Eins", "One")])
    return write(tmp_path / "de-en", files)


def test_raw_release(release):
    assert pairs(release.parent)[2:] == numbered(50)
    assert pairs(release, "validation") == [("Eins", "One"), ("Zwei, drei", "Two")]
    assert pairs(release, "test") == [("R&D in den U.S.A.", "It’s R&D in the U.S.")]


def test_the_summary_names_each_file_that_one_score_covers(release, caplog):
    write(release, xml("IWSLT14.TED.tst2011", [("Vier", "Four")]))
    said = translation(release, ["test"]).account.understood["test"]
    assert "2 pairs" in said and "tst2010" in said and "tst2011" in said and not caplog.text


def test_benchmark_preparation(release):
    kept = [("der titel", "the title")] + [(de.lower(), en) for de, en in numbered(50)]
    assert pairs(release, "validation", prepare_iwslt14=True) == [kept[22], kept[45]]
    assert pairs(release, prepare_iwslt14=True, train_val_split=0.1) == kept[:22] + kept[23:45] + kept[46:]
    assert pairs(release, "test", prepare_iwslt14=True) == [
        ("eins", "one"),
        ("zwei , drei", "two"),
        ("r &amp; d in den u.s.a .", "it &apos;s r &amp; amp ; d in the u.s ."),
    ]


def test_preparation_leaves_other_data_alone(tmp_path):
    given = [("Es &apos;s", "It &apos;s so much longer")]
    assert pairs(write(tmp_path, parallel("train", given)), prepare_iwslt14=True) == given


def test_xml_as_tools_rewrite_it(tmp_path):
    text = '<?xml version="1.0" encoding="ISO-8859-1"?><a><!-- <seg>no</seg> --><seg\nid="1">\n Grüße\n dir</seg>'
    text += "<seg id='2'/><seg id='3'><![CDATA[a < b]]> &#228;</seg></a>"
    write(tmp_path, {"talk.de.xml": text.encode("latin-1")})
    assert [de for de, _ in pairs(split="test", test_file=tmp_path / "talk.de.xml")] == ["Grüße dir", "", "a < b ä"]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("IWSLT14.TED.dev2010.de-en.en.xml", 'id="1"', 'id="2"', "line 4 has segment 1 where .*line 4 has segment 2"),
        ("IWSLT14.TED.dev2010.de-en.en.xml", "</seg>", "", r"en\.xml, line 4: the file ends inside"),
        ("IWSLT14.TED.dev2010.de-en.en.xml", "</doc>", "<seg>x</seg>", "has 1 segments but .* has 2"),
        ("train.tags.de-en.en", "<talkid>1</talkid>", "Hello", "out of step at line 3"),
    ],
)
def test_damaged_release(release, name, old, new, message):
    write(release, {name: (release / name).read_text().replace(old, new)})
    with pytest.raises(UsageError, match=message):
        pairs(release, "train" if "train" in name else "validation")


def test_the_release_reproduces_the_standard_test_set():
    sides = [(shared("iwslt14") / f"test.{code}").read_text("utf-8").split("\n")[:-1] for code in ("de", "en")]
    assert pairs(shared("iwslt_raw"), "test", prepare_iwslt14=True) == list(zip(*sides, strict=True))
