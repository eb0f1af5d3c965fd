"""Whatever a standard writer saves, the readers give back; whatever else they get, they refuse clearly."""

import csv
import io
import json
from contextlib import suppress
from xml.sax.saxutils import escape

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hf_sgdhess.data import read_yaml
from hf_sgdhess.data.subsets import spread
from hf_sgdhess.data.text.iwslt import read_xml
from hf_sgdhess.data.text.parallel import read_parallel
from hf_sgdhess.data.text.records import read_json
from hf_sgdhess.data.text.tables import read_table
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
    assert list(read_xml(*paths)) == pairs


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
        "b.xml": lambda path: read_xml(path, None),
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
