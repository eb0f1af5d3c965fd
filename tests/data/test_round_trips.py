"""Whatever a standard writer saves, the readers give back; whatever else they get, they refuse clearly."""

import csv
import io
import json
import zipfile
from contextlib import suppress
from pathlib import Path
from xml.sax.saxutils import escape

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hf_sgdhess.data.archives import unpacked
from hf_sgdhess.data.arguments import ImageDataArguments
from hf_sgdhess.data.image.label_files import read_label_file
from hf_sgdhess.data.image.names import ImageIndex
from hf_sgdhess.data.storage import Cache
from hf_sgdhess.data.subsets import spread
from hf_sgdhess.data.text.iwslt import read_segments
from hf_sgdhess.data.text.markup import read_markup
from hf_sgdhess.data.text.names import side_named
from hf_sgdhess.data.text.pairs import read_json, read_parallel, read_table
from hf_sgdhess.data.yaml_file import read_yaml
from hf_sgdhess.errors import UsageError

quick = settings(max_examples=60, derandomize=True, database=None, deadline=None)
LANGUAGES = ("de", "en")


def corpora(without=""):
    """Pairs of sentences, rich in the characters that readers trip over."""
    awkward = st.sampled_from([char for char in "\"',;\t\r\n\\<>& \u2028\x85" if char not in without])
    letters = st.characters(codec="utf-8", exclude_characters="\0\ufeff\x1a" + without)
    sentence = st.text(awkward | letters, max_size=12).map(str.strip).filter(bool)
    return st.lists(st.tuples(sentence, sentence).filter(lambda pair: pair != LANGUAGES), min_size=1, max_size=5)


saving = st.tuples(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]), st.sampled_from(["\n", "\r\n"]))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


def save(path, lines, how):
    path.write_bytes("".join(line + how[1] for line in lines).encode(how[0]))
    return path


@quick
@given(corpora("\n"), saving, saving)
def test_parallel(folder, pairs, first, second):
    source, target = zip(*pairs, strict=True)
    assert list(read_parallel(save(folder / "a.de", source, first), save(folder / "a.en", target, second))) == pairs


@quick
@given(corpora("\n\t").filter(lambda pairs: '""' not in repr(pairs)), saving)
def test_tsv(folder, pairs, how):
    path = save(folder / "a.tsv", map("\t".join, [LANGUAGES, *pairs]), how)
    assert list(read_table(path, LANGUAGES, True)) == pairs


@quick
@given(corpora("\r"), saving, st.sampled_from(",;"), st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
def test_csv(folder, pairs, how, delimiter, quoting):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows([LANGUAGES, *pairs])
    assert list(read_table(save(folder / "a.csv", [text.getvalue()], how), LANGUAGES, True)) == pairs


@quick
@given(corpora(), saving, st.booleans())
def test_json_lines(folder, pairs, how, ascii):
    lines = [json.dumps({"translation": {"de": de, "en": en}}, ensure_ascii=ascii) for de, en in pairs]
    assert list(read_json(save(folder / "a.jsonl", lines, how), LANGUAGES, True)) == pairs


@quick
@given(corpora("\n"), saving)
def test_xml(folder, pairs, how):
    paths = [
        save(
            folder / f"a.{code}.xml", ["<doc>", *(f"<seg>{escape(pair[side])}</seg>" for pair in pairs), "</doc>"], how
        )
        for side, code in enumerate(LANGUAGES)
    ]
    assert list(read_segments(*paths, None, None)) == pairs


@quick
@given(st.floats(allow_nan=False, allow_infinity=False) | st.integers(), saving)
def test_yaml_numbers(folder, number, how):
    assert repr(read_yaml(save(folder / "a.yaml", [f"rate: {number!r}"], how))["rate"]) == repr(number)


FRAGMENTS = [b"de,en\n", b"de\ten\n", b'{"de":', b"<seg>", b"</seg>", b"\xff\xfe", b"\x1f\x8b", b"a: ", b"!!int "]
FRAGMENTS += [bytes([byte]) for byte in b'"[]{}\r\n\t,&*']


@settings(quick, max_examples=200)
@given(st.lists(st.sampled_from(FRAGMENTS) | st.binary(max_size=3), max_size=10).map(b"".join))
def test_any_bytes_are_read_or_refused(folder, data):
    for name, read in {
        "b.de": lambda path: read_parallel(path, path),
        "b.csv": lambda path: read_table(path, LANGUAGES, True),
        "b.tsv": lambda path: read_table(path, LANGUAGES, False),
        "b.json": lambda path: read_json(path, LANGUAGES, True),
        "b.xml": lambda path: read_segments(path, None, None, None),
        "b.yaml": read_yaml,
    }.items():
        (folder / name).write_bytes(data)
        with suppress(UsageError):
            list(read(folder / name))


@quick
@given(st.integers(1, 500), st.integers(0, 10**7))
def test_a_spread_has_distinct_rows_in_order(count, others):
    chosen = spread(count + others, count).tolist()
    assert len(chosen) == count
    assert chosen == sorted(set(chosen))
    assert 0 <= chosen[0] <= chosen[-1] < count + others


@quick
@given(corpora("\r\n" + "".join(map(chr, (*range(9), 11, 12, *range(14, 32), 0xFFFE, 0xFFFF)))), saving)
def test_tmx(folder, pairs, how):
    form = '<tu><tuv xml:lang="en"><seg>{1}</seg></tuv><tuv xml:lang="de"><seg>{0}</seg></tuv></tu>'
    path = save(folder / "a.tmx", ["<tmx>", *(form.format(*map(escape, pair)) for pair in pairs), "</tmx>"], how)
    assert list(read_markup(path, LANGUAGES, None)) == pairs


@quick
@given(
    st.lists(st.text(st.sampled_from("ab ,;\"'é"), min_size=1).map(str.strip).filter(bool), min_size=1, max_size=5),
    saving,
    st.sampled_from(",;\t"),
)
def test_label_files(folder, labels, how, delimiter):
    images = {f"{index}.png": folder / f"{index}.png" for index in range(len(labels))}
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows(
        [("file_name", "label"), *zip(images, labels, strict=True)]
    )
    index = ImageIndex(folder, images.values())
    found = read_label_file(save(folder / "labels.csv", [text.getvalue()], how), index, ImageDataArguments())
    assert list(found.classes["label"].values()) == labels


@quick
@given(
    st.sampled_from(["de", "deu", "ger", "de_DE", "deu_Latn"]),
    st.from_regex(r"[a-z]{4,8}[0-9]{0,4}", fullmatch=True),
    st.sampled_from(["{}.{}", "{}_{}.txt", "{}.{}.gz"]),
)
def test_a_file_names_its_language_in_any_spelling(code, stem, form):
    source, target = (side_named(Path(form.format(stem, name)), LANGUAGES) for name in (code, "eng"))
    assert (source.side, target.side, source.stem) == (0, 1, target.stem)


@quick
@given(st.lists(st.sampled_from(["..", ".", "a", "", "C:", "b\\..\\..\\.."]), min_size=1, max_size=4).map("/".join))
def test_no_member_is_written_outside_its_folder(tmp_path_factory, name):
    place = tmp_path_factory.mktemp("archive")
    with zipfile.ZipFile(place / "a.zip", "w") as archive:
        archive.writestr(f"{name}/member", "x")
    try:
        inside = unpacked([place / "a.zip"], Cache(place / "cache"))
    except UsageError:
        assert not list(place.rglob("member"))
    else:
        assert [path.is_relative_to(inside) for path in place.rglob("member")] == [True]


@quick
@given(st.text(st.sampled_from('<>/="&;!- \nadtuvseglmx,.png0'), max_size=60))
def test_markup_and_label_files_are_read_or_refused_clearly(folder, text):
    (path := folder / "labels.csv").write_text(text)
    with suppress(UsageError):
        assert list(read_markup(path, LANGUAGES, None))
    with suppress(UsageError):
        found = read_label_file(path, ImageIndex(folder, [folder / "0.png"]), ImageDataArguments())
        assert set(found.images) <= {folder / "0.png"}
