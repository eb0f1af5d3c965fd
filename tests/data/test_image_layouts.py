"""Images as they are published: other layouts give the rows of the clean one, or stop."""

import gzip
import json
import struct
import zlib

import numpy as np
import pytest
from PIL import Image

from hf_sgdhess.data.image.pixels import decode_image
from hf_sgdhess.errors import UsageError
from tests.data.samples import encoded, images, png, seen, write
from tests.data.test_published_text_layouts import tarred, zipped

TRAIN, TEST = [(1, "cat"), (2, "cat"), (3, "dog"), (4, "dog")], [(5, "cat"), (6, "dog")]
ROWS = [[(shade, int(name == "dog")) for shade, name in split] for split in (TRAIN, TEST)]


def placed(form, split):
    """Numbered from 0 in each split, so that names repeat between them."""
    return {form.format(label=name, n=n, half=n % 2): png(shade) for n, (shade, name) in enumerate(split)}


def both(train, test):
    return placed(train, TRAIN) | placed(test, TEST)


def listed(header, form, split):
    return header + "".join(form.format(label=name, n=n, half=n % 2) + "\n" for n, (_, name) in enumerate(split))


def cifar(split, coarse=b""):
    return b"".join(coarse + bytes([name == "dog"]) + bytes([shade]) * 3072 for shade, name in split)


CLEAN = both("train/{label}/{n}.png", "test/{label}/{n}.png")
FLAT = both("train/{n}.png", "test/{n}.png")
LAYOUTS = {
    "other names": both("seg_train/seg_train/{label}/{n}.png", "TestImages/{label}/{n}.png")
    | {"seg_pred/0.png": png(9)},
    "wrapped, beside a preview": {f"a/pets/{name}": data for name, data in CLEAN.items()} | {"a/preview/0.png": png(9)},
    "wrapped inside": both("train/images/{label}/{n}.png", "test/images/{label}/{n}.png"),
    "splits inside classes": both("{label}/train/{n}.png", "{label}/test/{n}.png"),
    "a label file beats folders": both("train/camera{half}/{n}.png", "test/{label}/{n}.png")
    | {"train/metadata.csv": listed("file_name,label\n", "camera{half}/{n}.png,{label}", TRAIN)},
    "a label file with a closing line": both("train/camera{half}/{n}.png", "test/{label}/{n}.png")
    | {"train/metadata.csv": listed("label,file_name\n", "{label},camera{half}/{n}.png", TRAIN) + "End\n"},
    "json lines": FLAT
    | {
        f"{place}/metadata.jsonl": "".join(
            json.dumps({"file_name": f"{n}.png", "label": name}) + "\n" for n, (_, name) in enumerate(split)
        )
        for place, split in (("train", TRAIN), ("test", TEST))
    },
    "ids in files above, from a spreadsheet": FLAT
    | {
        "trainLabels.csv": listed("id;breed\n", "{n};{label}", TRAIN).encode("utf-16"),
        "test_labels.tsv": listed("\tfile\tclass\n", "{n}\ttest\\{n}.png\t{label}", TEST),
        "sample_submission.csv": listed("id,label\n", "{n},dog", TEST),
    },
    "a quote that is text": both("train/{n}.png", "test/{label}/{n}.png")
    | {"train/labels.tsv": listed("file\tlabel\tnote\n", '{n}.png\t{label}\t"blurry', TRAIN)},
    "annotations without a header": both("train/{label}/images/{n}.png", "test/images/{n}.png")
    | {"test/test_annotations.txt": listed("", "{n}.png\t{label}\t0\t0\t3\t3", TEST)},
    "a column of splits": both("images/a{n}.png", "images/b{n}.png")
    | {
        "index.csv": listed("image,label,split\n", "a{n}.png,{label},train", TRAIN)
        + listed("", "b{n}.png,{label},test", TEST)
    },
    "captions and lists that agree": CLEAN
    | {
        "train/metadata.csv": listed("file_name,text\n", "{label}/{n}.png,photo {n}", TRAIN),
        "train.txt": "cat/0.png 7\ncat/1.png 7\ndog/2.png 3\ndog/3.png 3\n",
    },
    "cifar-10": {
        "bin/data_batch_1.bin": cifar(TRAIN[:1]),
        "bin/data_batch_2.bin": cifar(TRAIN[1:]),
        "bin/test_batch.bin": cifar(TEST),
        "bin/batches.meta.txt": "cat\ndog\n\n",
    },
    "cifar-100": {
        "train.bin": cifar(TRAIN, b"\7"),
        "test.bin": cifar(TEST, b"\7"),
        "fine_label_names.txt": "cat\ndog\n",
    },
    "a tar": {"pets.tar.gz": tarred({f"pets/{name}": data for name, data in CLEAN.items()})},
    "a zip for each split": {
        f"{name}.zip": zipped(placed("{label}/{n}.png", split)) for name, split in (("train", TRAIN), ("test", TEST))
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, layout):
    data = images(write(tmp_path, LAYOUTS[layout]), ["train", "test"])
    assert (data.label_names, [seen(rows) for rows in data.splits.values()]) == (["cat", "dog"], ROWS)


def test_mnist(tmp_path):
    for name, split in (("train", TRAIN), ("t10k", TEST)):
        pixels = struct.pack(">4I", 0x803, len(split), 2, 3) + b"".join(bytes([shade]) * 6 for shade, _ in split)
        labels = struct.pack(">2I", 0x801, len(split)) + bytes(name == "dog" for _, name in split)
        write(tmp_path, {f"{name}-images-idx3-ubyte.gz": gzip.compress(pixels), f"{name}-labels-idx1-ubyte": labels})
    assert [seen(rows) for rows in images(tmp_path, ["train", "test"]).splits.values()] == ROWS


def test_a_file_flag_takes_its_split_from_a_folder_of_splits(tmp_path):
    assert seen(images(train_file=str(write(tmp_path, CLEAN))).splits["train"]) == ROWS[0]


@pytest.mark.parametrize(
    "files",
    [
        both("train/{label}/{n}.png", "test/images/{n}.png"),
        FLAT | {"labels.csv": listed("file,label\n", "{n}.png,{label}", TRAIN)},
    ],
)
def test_a_test_split_gets_no_labels_that_are_not_its_own(tmp_path, files):
    data = images(write(tmp_path, files), ["train", "test"])
    assert (seen(data.splits["train"]), data.splits["test"].column_names) == (ROWS[0], ["image"])


def test_a_folder_whose_name_gives_no_split_is_not_taken_for_the_test_split(tmp_path):
    with pytest.raises(UsageError, match="no test split.*--test_file"):
        images(write(tmp_path, both("train/{label}/{n}.png", "all/{label}/{n}.png")), ["test"])


@pytest.mark.parametrize(
    ("cells", "names", "ids"),
    [
        ("Cat cat dog cat", ["cat", "dog"], [0, 0, 1, 0]),
        ("1 1.0 2.0 1", ["1", "2.0"], [0, 0, 1, 0]),
        ("1.1 1.10 1.1 1.1", ["1.1", "1.10"], [0, 1, 0, 0]),
        ("a A a A", ["A", "a"], [1, 0, 1, 0]),
    ],
)
def test_spellings_of_one_class(tmp_path, cells, names, ids):
    rows = "".join(f"{n}.png,{cell}\n" for n, cell in enumerate(cells.split()))
    data = images(
        write(tmp_path, placed("{n}.png", TRAIN) | {"metadata.csv": f"file_name,label\n{rows}"}),
        merge_label_spellings=True,
    )
    assert (data.label_names, list(data.splits["train"]["label"])) == (names, ids)
    spellings = sorted(set(cells.split()))
    assert sorted(images(tmp_path, merge_label_spellings=False).label_names) == spellings
    if len(names) < len(spellings):
        with pytest.raises(UsageError, match="has the labels .* --merge_label_spellings true"):
            images(tmp_path)


def test_an_ambiguous_layout_shows_both_readings_and_each_can_be_chosen(tmp_path):
    write(tmp_path, both("north/{label}/{n}.png", "south/{label}/{n}.png"))
    with pytest.raises(
        UsageError, match="two ways.*north, south, pass --train_file.*cat, dog, pass --train_file.*north"
    ):
        images(tmp_path)
    assert images(train_file=str(tmp_path)).label_names == ["north", "south"]
    assert images(train_file=str(tmp_path / "north")).label_names == ["cat", "dog"]


def test_classes_with_folders_of_their_own_stay_classes(tmp_path):
    files = {f"{place}/1.png": png(1) for place in ("steam_train/old", "steam_train/new", "car/red", "car/blue")}
    assert images(write(tmp_path, files)).label_names == ["car", "steam_train"]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (
            placed("camera{half}/{n}.png", TRAIN) | {"index.csv": listed("file,kind\n", "{n}.png,{label}", TRAIN)},
            r"folders \(camera0, camera1\) or the column kind.*--label_column_name kind",
        ),
        (
            FLAT | {"train/metadata.csv": listed("file_name,label\n", "{n}.png,{label}", TRAIN[:3])},
            r"3\.png has no label",
        ),
        (FLAT | {"train/labels.csv": "file,label\n0.png,cat\n0.png,dog\n"}, "several classes"),
        (both("train_images/{n}.png", "test_images/{n}.png"), "train_images has no labels"),
        (both("all/{label}/{n}.png", "test/{label}/{n}.png"), "no train split.*--train_file"),
        (FLAT | {"train/index.csv": 'file,label\n0.png,cat\n1.png,"cat\n2.png,dog\n'}, r"index\.csv, line 3: a quote"),
        ({"data_batch_1": "a pickle", "batches.meta": "another"}, "pickles.*binary version"),
        ({"data_batch_1.bin": cifar(TRAIN)[:-1], "batches.meta.txt": "cat\ndog\n"}, "cut off"),
    ],
)
def test_refusals(tmp_path, files, message):
    with pytest.raises(UsageError, match=message):
        images(write(tmp_path, files))


def test_the_cache_tells_the_same_files_with_other_labels_apart(tmp_path):
    write(tmp_path, placed("cat/{n}.png", TRAIN[:2]))

    def labels(folder):
        return [
            label for _, label in seen(images(None, ["test"], ["cat", "dog"], test_file=str(folder)).splits["test"])
        ]

    assert (labels(tmp_path / "cat"), labels(tmp_path)) == ([None, None], [0, 0])
    write(tmp_path, {"metadata.csv": "file_name,label\ncat/0.png,dog\ncat/1.png,cat\n"})
    assert labels(tmp_path) == [1, 0]


def grey(value):
    return encoded(Image.fromarray(np.full((2, 2), value, np.uint16)))


def colour(value):
    """Pillow cannot write 16-bit colour."""
    chunks = {
        b"IHDR": struct.pack(">2I5B", 1, 1, 16, 2, 0, 0, 0),
        b"IDAT": zlib.compress(struct.pack(">x3H", *[value] * 3)),
        b"IEND": b"",
    }
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        for kind, data in chunks.items()
    )


@pytest.mark.parametrize("image", [grey, colour])
@pytest.mark.parametrize("bits", [10, 12, 14, 16])
def test_deep_pixels_share_one_scale(tmp_path, bits, image):
    files = {
        f"{name}/0.png": image(round(shade / 255 * (2**bits - 1))) for name, shade in (("dark", 20), ("light", 240))
    }
    data = images(write(tmp_path, files))
    assert data.pixel_bits == bits and f"{bits}-bit" in data.account.understood["pixels"]
    assert [decode_image(row["image"], bits).getpixel((0, 0))[1] for row in data.splits["train"]] == [20, 240]
