from collections import Counter

import pytest
from PIL import Image

from hf_sgdhess.data.image import corrupt
from hf_sgdhess.data.image import load as images_module
from hf_sgdhess.errors import UsageError
from tests.data.samples import encoded, image_parquet, images, parquet, png, seen, shared, write

both_ways = pytest.mark.parametrize("streaming", [False, True])
PETS = {"cat/1.png": png(1), "dog/2.PNG": png(2), "dog/more/3.jpeg": png(3), "eel/4.png": png(4)}
PETS_SEEN = [(1, 0), (2, 1), (3, 1), (4, 2)]
LITTER = {".DS_Store": "x", "cat/Thumbs.db": "x", "cat/._1.png": "x", "cat/notes.txt": "x", "cat/paper.pdf": "x"}
LITTER |= {"__MACOSX/cat/1.png": "x", ".ipynb_checkpoints/1.png": png(9), "docs/README.md": "x"}


def under(folder, files):
    return {f"{folder}/{name}": data for name, data in files.items()}


@both_ways
@pytest.mark.parametrize("inner", [".", "train", "Tiere für uns", "unzipped/Train"])
def test_class_folders(tmp_path, inner, streaming):
    data = images(write(tmp_path, under(inner, PETS | LITTER)), image_column_name="img", streaming=streaming)
    assert data.label_names == ["cat", "dog", "eel"]
    assert seen(data.splits["train"]) == PETS_SEEN


@pytest.mark.parametrize("name", ["val", "valid", "Validation", "dev"])
def test_a_class_missing_from_a_split_shifts_nothing(tmp_path, name):
    write(tmp_path, under("train", PETS) | {f"{name}/eel/5.png": png(5), "test/6.png": png(6)})
    data = images(tmp_path, ["validation", "test"])
    assert data.label_names == ["cat", "dog", "eel"]
    assert seen(data.splits["validation"]) == [(5, 2)]
    assert data.splits["test"].column_names == ["image"]


def test_train_can_be_a_class(tmp_path):
    assert images(write(tmp_path, {"bus/1.png": png(1), "train/2.png": png(2)})).label_names == ["bus", "train"]


def test_file_flags_take_folders_and_parquet(tmp_path):
    write(tmp_path, under("mine", PETS) | {"other.parquet": image_parquet([7], [0], ["eel", "cat"])})
    files = {"train_file": str(tmp_path / "mine"), "test_file": str(tmp_path / "other.parquet")}
    data = images("org/net", ["train", "test"], **files)
    assert (seen(data.splits["train"]), seen(data.splits["test"])) == (PETS_SEEN, [(7, 2)])


@both_ways
@pytest.mark.parametrize(
    ("labels", "declared", "model", "names", "ids"),
    [
        ([0, 1], ["dog", "cat"], None, ["dog", "cat"], [0, 1]),
        ([0, 1], ["dog", "cat"], ["Cat", "eel", "dog"], None, [2, 0]),
        ([1, 0], ["dog", "cat"], ["LABEL_0", "LABEL_1"], None, [1, 0]),
        ([1, 0], ["crane", "crane2"], ["crane", "crane"], None, [1, 0]),
        ([2010, 1990], None, None, ["1990", "2010"], [1, 0]),
        ([1, 0], ["0", "1"], ["cat", "dog"], None, [1, 0]),
        ([3, 1], None, None, ["0", "1", "2", "3"], [3, 1]),
        ([1.0, 0.0], None, None, ["0", "1"], [1, 0]),
        ([1, 0], None, ["cat", "dog"], None, [1, 0]),
        ([2, 1], None, ["1", "2"], None, [1, 0]),
        (["10", "9"], None, None, ["9", "10"], [1, 0]),
        (["Ka\u0308fer", "ant"], None, ["ant", "Käfer"], None, [1, 0]),
    ],
)
def test_labels(tmp_path, labels, declared, model, names, ids, streaming):
    write(tmp_path, {"train.parquet": image_parquet([1, 2], labels, declared, "img")})
    data = images(tmp_path, label_names=model, streaming=streaming)
    assert data.label_names == (names or model)
    assert repr([row["label"] for row in data.splits["train"]]) == repr(ids)


def test_a_stream_finds_classes_beyond_its_start(tmp_path, monkeypatch):
    monkeypatch.setattr(images_module, "STREAM_POOL", 2)
    write(tmp_path, {"train.parquet": image_parquet([1, 2, 3], ["a", "a", "b"])})
    assert images(tmp_path, streaming=True).label_names == ["a", "b"]


@both_ways
def test_named_columns_of_plain_bytes(tmp_path, streaming):
    write(tmp_path, {"train.parquet": parquet({"scan": [png(1), png(2)], "kind": ["b", "a"], "label": [5, 5]})})
    data = images(tmp_path, image_column_name="scan", label_column_name="kind", streaming=streaming)
    assert seen(data.splits["train"]) == [(1, 1), (2, 0)]


@both_ways
@pytest.mark.parametrize("order", ["sorted", "cycling"])
def test_subsets_keep_order_and_every_class(tmp_path, order, streaming):
    labels = ["dcba"[n // 50 if order == "sorted" else n % 4] for n in range(200)]
    write(tmp_path, {"train.parquet": image_parquet(range(200), labels)})
    flags = {"train_val_split": 0.25, "streaming": streaming}
    data = images(tmp_path, ["train", "validation"], max_train_samples=30, **flags)
    train, held = seen(data.splits["train"]), seen(data.splits["validation"])
    assert (len(train), len(held), len({*train, *held})) == (30, 50, 80)
    for rows in (train, held):
        assert rows == sorted(rows)
        assert {label for _, label in rows} == {0, 1, 2, 3}
        assert all("abcd"[label] == labels[shade] for shade, label in rows)
    assert seen(images(tmp_path, ["validation"], **flags).splits["validation"]) == held


def test_corrupt_images_stop_the_run_or_are_counted(tmp_path):
    write(tmp_path, PETS | {"cat/cut.png": png(9)[:45], "eel/empty.jpg": ""})
    with pytest.raises(UsageError, match=r"2 of 6 images.*cat/cut\.png.*eel/empty\.jpg.*--skip_corrupt_images"):
        images(tmp_path)
    data = images(tmp_path, skip_corrupt_images=True)
    assert (seen(data.splits["train"]), data.counts) == (PETS_SEEN, {"skipped_corrupt_images": 2})
    write(tmp_path, {"cat/cut.png": png(8), "eel/empty.jpg": png(9)})
    assert len(images(tmp_path).splits["train"]) == 6


def test_a_cut_off_jpeg_is_found_among_many(tmp_path):
    whole = encoded(Image.effect_noise((64, 64), 50), "JPEG")
    cells = [whole[:-300] if n == 299 else whole for n in range(400)]
    write(tmp_path, {"train.parquet": parquet({"image": cells, "label": [0] * 400})})
    with pytest.raises(UsageError, match=r"1 of 400 images cannot be decoded: image 300 \(.*truncated"):
        images(tmp_path)


def test_the_check_runs_once(tmp_path, monkeypatch):
    images(write(tmp_path, PETS))
    monkeypatch.setattr(corrupt, "finding", None)
    assert len(images(tmp_path).splits["train"]) == 4


def test_a_stream_skips_corrupt_images_on_request(tmp_path, caplog):
    write(tmp_path, {"train.parquet": parquet({"image": [png(1), b"junk", None, png(2)], "label": [0, 1, 1, 1]})})
    assert seen(images(tmp_path, streaming=True, skip_corrupt_images=True).splits["train"]) == [(1, 0), (2, 1)]
    assert "skipped" in caplog.text


@pytest.mark.parametrize(
    ("files", "flags", "message"),
    [
        ({"notes.txt": "x"}, {}, "has no images"),
        ({"train/1.png": png(1)}, {}, "train has no labels"),
        (under("train", PETS) | under("val", PETS) | under("dev", PETS), {}, "Both .*dev and .*val look like"),
        (under("train", PETS) | {"val/fox/1.png": png(1)}, {"splits": ["validation"]}, "val has the class 'fox'"),
        (PETS, {"label_names": ["cat", "dog"]}, r"class 'eel', which is not among the 2 of the model \(cat, dog\)"),
        (PETS, {"label_names": ["cat", "cat", "dog", "eel"]}, "'cat', which fits several"),
        (PETS, {"splits": ["test"]}, "no test split"),
        (PETS | {"a.rar": "x"}, {"train_file": "a.rar"}, "must be a parquet file, a folder of images or an archive"),
        ({"train.parquet": image_parquet([1], [2])}, {"label_names": ["a", "b"]}, "class '2'"),
        ({"train.parquet": image_parquet([1, 2], [0, None])}, {}, r"2\.png has no label"),
        ({"train.parquet": image_parquet([1], [[0, 1]])}, {}, "does not hold one class"),
        (
            {"train.parquet": image_parquet([1], [0])},
            {"image_column_name": "pic"},
            "no 'pic' column, only image, label",
        ),
        ({"train.parquet": parquet({"image": ["a.png"], "label": [0]})}, {}, "does not hold encoded images"),
    ],
)
def test_mistakes(tmp_path, monkeypatch, files, flags, message):
    monkeypatch.chdir(write(tmp_path, files))
    with pytest.raises(UsageError, match=message):
        images(tmp_path, **flags)


def test_cifar10():
    data = images(shared("cifar10"), ["test"], max_predict_samples=500)
    assert data.label_names[:3] == ["airplane", "automobile", "bird"]
    sizes = Counter(data.splits["test"]["label"])
    assert (sizes.total(), len(sizes)) == (500, 10)
