"""Everything in the input is used, counted as left out, or refused."""

import csv
import io
import json

import pytest

from hf_sgdhess.errors import UsageError
from tests.data.samples import (
    PAIRS,
    as_pairs,
    images,
    numbered,
    pairs,
    parallel,
    parquet,
    png,
    seen,
    translation,
    write,
)

# Each image's grey level is its number. The odd ones are dogs.
NUMBERS = range(10, 18)
TRAIN, TEST = NUMBERS[:6], NUMBERS[6:]


def kind(number):
    return ("cat", "dog")[number % 2]


def lines(form, numbers=NUMBERS, header=""):
    return header + "".join(
        form.format(n=n, kind=kind(n), cat=1 - n % 2, dog=n % 2, part=n // 4, split="train" if n in TRAIN else "test")
        + "\n"
        for n in numbers
    )


def placed(form):
    return {name: png(n) for n, name in zip(NUMBERS, lines(form).splitlines(), strict=True)}


def rows(numbers):
    return [(n, n % 2) for n in numbers]


def left_out(data):
    return {(entry.count, f"{entry.what} {entry.reason}"): entry.names for entry in data.account.left_out}


def lists(form, name="{}.txt", header=""):
    return {name.format("train"): lines(form, TRAIN, header), name.format("test"): lines(form, TEST, header)}


CLASS_FOLDERS, FLAT, PARTS = placed("images/{kind}/{n}.png"), placed("images/p{n}.png"), placed("part{part}/p{n}.png")
WITH_SPLITS = {
    "lists of stems": CLASS_FOLDERS
    | lists("{kind}/{n}", "meta/{}.txt")
    | {"meta/labels.txt": "Cat\nDog\n", "meta/train.json": '{"cat": ["cat/10"]}'},
    "lists from Windows": CLASS_FOLDERS
    | {
        name: text.replace("\n", "\r\n").encode("utf-16")
        for name, text in lists("D:\\x\\images\\{kind}\\{n}.png").items()
    },
    "lists with numbers for the folders": CLASS_FOLDERS | lists("{kind}/{n}.png {cat}", "{}_list.txt"),
    "lists in JSON": CLASS_FOLDERS
    | {f"{name}.json": json.dumps([f"{n}.png" for n in part]) for name, part in (("train", TRAIN), ("test", TEST))},
    "only the test images are listed": CLASS_FOLDERS | {"test.csv": lines("{n}.png", TEST, "file\n")},
    "a list takes images out of a split's folder": placed("train/{kind}/{n}.png")
    | {"test.txt": lines("train/{kind}/{n}.png", TEST)},
    "a column of splits beside class folders": CLASS_FOLDERS
    | {"index.csv": lines("{n}.png,{split}", header="file,use\n")},
    "pairs of name and split": CLASS_FOLDERS | {"split.txt": lines("{n}.png {split}")},
    "a column of flags": FLAT
    | {"index.csv": lines("p{n},{kind},0", TRAIN, "id,label,is_test\n") + lines("p{n},{kind},1", TEST)},
    "tables in a folder of their own": FLAT | lists("p{n};{kind}", "notes/{}.csv", "Our pets\nid;label\n"),
}
WITH_CLASSES = {
    "a column for each class": FLAT | {"GroundTruth.csv": lines("p{n},{cat}.0,{dog}.0", header="image,cat,dog\n")},
    "paths that start above": PARTS
    | {"labels.csv": lines("/home/a/data/part{part}/p{n}.png,{kind}", header="f,label\n")},
    "images beside a folder": placed("p{n}.png")
    | {"labels.csv": lines("p{n}.png,{kind}", header="file,label\n"), "docs/logo.txt": "x"},
    "an object": PARTS | {"labels.json": json.dumps({f"p{n}.png": kind(n) for n in NUMBERS}, indent=1)},
    "wrapped records": PARTS
    | {"all.json": json.dumps({"v": 1, "rows": [{"file": f"p{n}.png", "labels": [kind(n)]} for n in NUMBERS]})},
    "boxes and sizes beside class folders": CLASS_FOLDERS
    | {
        "boxes.txt": lines("{n}.png\t{part}\t0\t3\t3"),
        "sizes.csv": lines("{n}.png,{part},4", header="f,width,height\n"),
    },
    "a log and a list of classes": CLASS_FOLDERS
    | {
        "log.csv": lines("{n},0.{n}", header="step,loss\n"),
        "labels.csv": "id,label\n10,cat\n",
        "images/cat/10.txt": "A",
    },
}


@pytest.mark.parametrize("layout", WITH_SPLITS)
def test_lists_and_columns_give_the_splits(tmp_path, layout):
    data = images(write(tmp_path, WITH_SPLITS[layout]), ["train", "test"])
    assert [sorted(seen(split)) for split in data.splits.values()] == [rows(TRAIN), rows(TEST)]
    assert data.label_names == ["cat", "dog"]


@pytest.mark.parametrize("layout", WITH_CLASSES)
def test_tables_give_the_classes_only_where_they_hold_them(tmp_path, layout):
    data = images(write(tmp_path, WITH_CLASSES[layout]))
    assert (data.label_names, sorted(seen(data.splits["train"]))) == (["cat", "dog"], rows(NUMBERS))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("test_list.mat", "MATLAB", "may give the splits"),
        ("train_test_split.txt", "1 0\n2 1\n", "may give the splits"),
        ("partition.txt", lines("{n}.png {part}"), "may give splits"),
        ("index.csv", lines("{n}.png,{part}", header="file,split\n"), r"values \(2, 3, 4\) name no split"),
        ("labels.xlsx", "PK", "may give the classes"),
        ("metadata.parquet", "PAR1", "may give the classes"),
        ("index.csv", lines("{n}.jpg,{kind}", header="file,label\n"), r"none of its images is here \(10.jpg"),
        ("index.csv", lines("{n}.png,{part},{split}x", header="file,age,sex\n"), "column age .* or the column sex"),
        ("index.csv", lines('{n}.png,"[1, 2]"', header="file,label\n"), "several classes"),
    ],
)
def test_a_file_that_could_change_the_result_is_refused_until_it_is_ignored(tmp_path, name, text, message):
    write(tmp_path, CLASS_FOLDERS | {name: text})
    with pytest.raises(UsageError, match=f"{name}.*{message}.*--ignore_files {name}"):
        images(tmp_path)
    data = images(tmp_path, ignore_files=[name])
    assert sorted(seen(data.splits["train"])) == rows(NUMBERS)
    assert left_out(data) == {(1, "file named by --ignore_files"): [name]}


def test_an_image_in_two_lists_is_refused(tmp_path):
    write(tmp_path, CLASS_FOLDERS | {"train.txt": lines("{n}.png"), "test.txt": lines("{n}.png", TEST)})
    with pytest.raises(UsageError, match=r"train\.txt puts 16\.png in another split than test\.txt"):
        images(tmp_path)


def test_rows_without_their_images_are_refused_or_counted(tmp_path):
    write(tmp_path, FLAT | {"labels.csv": lines("p{n},{kind}", range(30), "id,label\n")})
    with pytest.raises(UsageError, match=r"labels\.csv names 22 images that are not in .*--skip_missing_images"):
        images(tmp_path)
    data = images(tmp_path, skip_missing_images=True)
    absent = [f"p{n}" for n in range(30) if n not in NUMBERS]
    assert left_out(data) == {(22, "row of labels.csv without the image"): absent}
    assert seen(data.splits["train"]) == rows(NUMBERS)


def test_each_file_is_used_or_named_once(tmp_path):
    others = {"README.md": "x", ".DS_Store": "x", "images/logo.png": png(1), "images/cat/unlisted.png": png(2)}
    files = CLASS_FOLDERS | lists("{kind}/{n}") | others
    data = images(write(tmp_path, files), max_train_samples=4)
    named = [name for entry in data.account.left_out if entry.what == "file" for name in entry.names]
    assert sorted(named) == sorted([*others, "test.txt", "images/cat/16.png", "images/dog/17.png"])
    assert (2, "train row beyond --max_train_samples") in left_out(data)


def test_two_folders_are_two_classes_and_brackets_are_text(tmp_path):
    names = ["1", "1,000", "1.0", "AA", "aa"]
    write(tmp_path / "folders", {f"train/{name}/0.png": png(at) for at, name in enumerate(names)})
    assert sorted(images(tmp_path / "folders").label_names) == names
    cells = "file,label\np10.png,1\n" + lines('p{n}.png,"1,000"', NUMBERS[1:4]) + lines("p{n}.png,[other]", NUMBERS[4:])
    assert images(write(tmp_path / "table", FLAT | {"labels.csv": cells})).label_names == ["1", "1,000", "[other]"]


def test_two_folders_do_not_become_one_class_of_a_model_unasked(tmp_path):
    write(tmp_path, {"AA/0.png": png(1), "aa/0.png": png(2)})
    with pytest.raises(UsageError, match="'AA' and 'aa', which both fit 'AA'.*--merge_label_spellings"):
        images(tmp_path, label_names=["AA", "b"])
    assert seen(images(tmp_path, label_names=["AA", "b"], merge_label_spellings=True).splits["train"]) == [
        (1, 0),
        (2, 0),
    ]


def table(header, form, delimiter=","):
    text = io.StringIO()
    cells = ([cell.format(de=de, en=en, corpus="web") for cell in form.split()] for de, en in PAIRS)
    csv.writer(text, delimiter=delimiter).writerows([header, *cells])
    return text.getvalue()


RECORDS = [{"de": de, "en": en} for de, en in PAIRS]


@pytest.mark.parametrize(
    ("name", "text", "unused"),
    [
        ("a.csv", table(["English", "German"], "{en} {de}"), []),
        ("a.csv", table(["German", "en", "source"], "{de} {en} {corpus}"), ["source"]),
        ("a.csv", table(["source", "src", "tgt"], "{corpus} {de} {en}", ";"), ["source"]),
        ("a.csv", table(["Target (English)", "Source (German)"], "{en} {de}"), []),
        ("a.tsv", table(["en_text", "de_text"], "{en} {de}", "\t"), []),
        ("a.tsv", table(["sentence_id", "textEng", "sentence_deu_Latn"], "1 {en} {de}", "\t"), ["sentence_id"]),
        ("a.json", json.dumps({"version": 1, "data": RECORDS}), ["version"]),
        ("a.json", json.dumps({"data": RECORDS}, indent=1).replace('{\n "data"', '{"data"'), []),
        ("a.parquet", parquet({"english": [en for _, en in PAIRS], "german": [de for de, _ in PAIRS]}), []),
    ],
)
def test_columns_are_found_and_the_others_are_named(tmp_path, name, text, unused):
    for _ in ("fresh", "cached"):
        data = translation(write(tmp_path, {name: text}))
        assert as_pairs(data.splits["train"]) == PAIRS
        assert left_out(data) == ({(1, "train column beside the sentences"): unused} if unused else {})


def test_a_sentence_that_mentions_the_languages_is_no_header(tmp_path):
    expected = [("Er sagt German", "English is hard"), ("de facto", "en route")]
    assert pairs(write(tmp_path, {"de-en.tsv": "".join(f"{de}\t{en}\n" for de, en in expected)})) == expected


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", table(["Deutsch", "en", "source"], "{de} {en} {corpus}"), r"'source' repeats .*\(web\).*Deutsch"),
        ("a.csv", table(["de_old", "de_new", "en"], "{de} {de} {en}"), "name the columns as --source_lang"),
        ("a.tsv", table(["old_words", "new_words"], "{en} {de}", "\t"), "expected a header"),
        ("a.tsv", "Anglais\tAllemand\n" + "a b\tc d\n" * 9, "expected a header"),
        ("a.json", json.dumps({"train": RECORDS, "test": RECORDS}), "several arrays of records: train, test"),
    ],
)
def test_columns_are_not_guessed(tmp_path, name, text, message):
    with pytest.raises(UsageError, match=message):
        pairs(write(tmp_path, {name: text}))


@pytest.mark.parametrize("cell", ["zwei\nZeilen", "ein\tTab"])
def test_a_tsv_cell_that_needed_quotes(tmp_path, cell):
    expected = [("eins", "one"), (cell, "two"), ("drei", cell)]
    csv.writer(text := io.StringIO(), delimiter="\t").writerows([("de", "en"), *expected])
    assert pairs(write(tmp_path, {"train.tsv": text.getvalue()})) == expected


def test_the_rows_of_a_text_add_up(tmp_path):
    body = "".join(f"{de},{en}\n" for de, en in numbered(20))
    files = {"train.csv": f"Our corpus\nde,en\n{body}de,en\nleer,\n", "extra.de": "x\n"} | parallel("test", PAIRS)
    data = translation(write(tmp_path, files), train_val_split=5, max_train_samples=12)
    assert len(data.splits["train"]) == 12
    assert left_out(data) == {
        (1, "train record above the header of train.csv"): [],
        (1, "train record repeating the header of train.csv"): [],
        (1, "train pair with an empty side"): ["pair 21"],
        (5, "train row held out by --train_val_split"): [],
        (3, "train row beyond --max_train_samples"): [],
        (1, "file not part of any split"): ["extra.de"],
        (2, "file of the test split, not needed here"): ["test.de", "test.en"],
    }


@pytest.mark.parametrize("streaming", [False, True])
def test_no_copy_of_a_held_out_row_is_trained_on(tmp_path, streaming):
    write(tmp_path / "text", parallel("train", numbered(20) * 2))
    text = translation(tmp_path / "text", ["train", "validation"], train_val_split=4, streaming=streaming).splits
    held = as_pairs(text["validation"])
    assert as_pairs(text["train"]) == [pair for pair in numbered(20) * 2 if pair not in held]
    write(tmp_path / "photos", CLASS_FOLDERS | placed("images/{kind}/copy of {n}.png"))
    photos = images(tmp_path / "photos", ["train", "validation"], train_val_split=2, streaming=streaming).splits
    assert set(seen(photos["train"])) == set(rows(NUMBERS)) - set(seen(photos["validation"]))


SPLIT_CELLS = ["train", "Test", "train", "test"]


@pytest.mark.parametrize("streaming", [False, True])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        (
            "a.csv",
            "de,en,Split\n" + "".join(f"{de},{en},{x}\n" for (de, en), x in zip(numbered(4), SPLIT_CELLS, strict=True)),
        ),
        (
            "a.json",
            json.dumps([{"de": de, "en": en, "set": x} for (de, en), x in zip(numbered(4), SPLIT_CELLS, strict=True)]),
        ),
        ("a.parquet", parquet({"translation": [{"de": de, "en": en} for de, en in numbered(4)], "split": SPLIT_CELLS})),
    ],
    ids=["csv", "json", "parquet"],
)
def test_a_column_of_splits_keeps_test_pairs_out_of_training(tmp_path, name, text, streaming):
    path = str(write(tmp_path, {name: text}) / name)
    data = translation(tmp_path, ["train", "test"], test_file=path, streaming=streaming)
    assert list(map(as_pairs, data.splits.values())) == [numbered(4)[::2], numbered(4)[1::2]]
    with pytest.raises(UsageError, match="holds the splits test, train|no usable examples"):
        pairs(None, "validation", validation_file=path, streaming=streaming)


def test_a_column_of_splits_keeps_test_images_out_of_training(tmp_path):
    columns = {"image": [png(n) for n in range(4)], "label": [0, 0, 1, 1], "split": SPLIT_CELLS}
    assert seen(images(write(tmp_path, {"all.parquet": parquet(columns)})).splits["train"]) == [(0, 0), (2, 1)]
