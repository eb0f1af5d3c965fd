import pytest

from hf_sgdhess.data.yaml_file import read_yaml
from hf_sgdhess.errors import UsageError


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "my recipe.yaml").write_bytes(text.encode(encoding))
    return read_yaml(tmp_path / "my recipe.yaml")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-3", 0.001),
        ("5E+2", 500.0),
        (".5", 0.5),
        ("010", 10),
        ("4_000", 4000),
        ("'1e-3'", "1e-3"),
        ("no", "no"),
        ("on", "on"),
        ("True", True),
        ("false\t", False),
        ("", None),
        ("2024-01-02", "2024-01-02"),
        ("1:30", "1:30"),
        ("[80, 1e2]", [80, 100.0]),
    ],
)
def test_values(tmp_path, text, value):
    assert repr(read(tmp_path, f"key: {text}\n")) == repr({"key": value})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_encodings(tmp_path, encoding):
    assert read(tmp_path, "name: Grüße\r\nrate: 1\r\n", encoding) == {"name": "Grüße", "rate": 1}


def test_no_break_spaces_from_a_web_page(tmp_path):
    assert read(tmp_path, "a:\n\xa0\xa0b:\xa01\nc:\xa0x\xa0y\n") == {"a": {"b": 1}, "c": "x\xa0y"}


def test_json_merges_and_empty_files(tmp_path):
    assert read(tmp_path, '{\n\t"a": 1e-3,\n\t"b": "\\ud83d\\ude00"\n}') == {"a": 0.001, "b": "😀"}
    assert read(tmp_path, "a: &a {x: 1, y: 2}\nb: {<<: *a, x: 3}")["b"] == {"x": 3, "y": 2}
    assert read(tmp_path, "# nothing\n") == {}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\nb: 2\na: 3\n", 'line 3: found duplicate key "a"'),
        ('{"a": 1,\n\t"a": 2}', 'line 2: found duplicate key "a"'),
        ("a:\n\tb: 1\n", "line 2: .*Indent with spaces"),
        ("a: 1\n  b: 2\n", "line 2: "),
        ('a: 1\nb: "C:\\data"\n', "line 2: .*single quotes"),
        ("# title\nrate=1\n", "line 2: expected settings"),
        ("a: 1\nb: \x07\n", r"line 2: .*x0007"),
        ("a: 1\nb: Grüße\n", "line 2: the encoding is not UTF-8"),
        ("a: !!python/name:os.getcwd\n", "line 1: .*tag"),
    ],
)
def test_mistakes(tmp_path, text, message):
    with pytest.raises(UsageError, match=rf"my recipe\.yaml, {message}"):
        read(tmp_path, text, "cp1252")


def test_missing_file(tmp_path):
    with pytest.raises(UsageError, match=r"none\.yaml does not exist"):
        read_yaml(tmp_path / "none.yaml")


@pytest.mark.parametrize("form", ["[*a{0}, *a{0}]", "{{<<: [*a{0}, *a{0}]}}"])
def test_aliases_count_towards_the_limit(tmp_path, form):
    text = "a0: &a0 {x: 1}\n" + "".join(f"a{n + 1}: &a{n + 1} {form.format(n)}\n" for n in range(40))
    with pytest.raises(UsageError, match="limit of 1,000,000 characters, with its aliases"):
        read(tmp_path, text)
