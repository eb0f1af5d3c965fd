"""Sources, the hold-out, limits and the cache."""

import os
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import datasets
import pytest

from hf_sgdhess.data import subsets
from hf_sgdhess.data.arguments import DataArguments
from hf_sgdhess.data.storage import Cache
from hf_sgdhess.errors import UsageError
from tests.data.samples import PAIRS, as_pairs, nested_parquet, numbered, pairs, parallel, shared, translation, write


@pytest.mark.parametrize(("amount", "count"), [(0.1, 20), (7, 7), (0.0001, 1)])
def test_validation_is_held_out_of_train(tmp_path, amount, count):
    write(tmp_path, parallel("train", numbered(200)) | parallel("test", PAIRS))
    both = translation(tmp_path, ["train", "validation"], train_val_split=amount).splits
    held = as_pairs(both["validation"])
    assert len(held) == count
    assert as_pairs(both["train"]) == [pair for pair in numbered(200) if pair not in held]
    assert pairs(tmp_path, train_val_split=amount) == as_pairs(both["train"])
    others = {"max_train_samples": 5, "max_length_ratio": 1, "cache_dir": str(tmp_path / ".other")}
    assert pairs(tmp_path, "validation", train_val_split=amount, **others) == held
    assert pairs(tmp_path, "test", train_val_split=amount) == PAIRS


def test_a_validation_split_leaves_train_whole(tmp_path):
    write(tmp_path, parallel("train", numbered(20)) | parallel("dev", PAIRS))
    assert pairs(tmp_path, train_val_split=0.5) == numbered(20)
    assert pairs(tmp_path, "validation", train_val_split=0.5) == PAIRS


@pytest.mark.parametrize("pool", [30, 1000])
@pytest.mark.slow
def test_a_shuffled_stream_never_yields_held_out_rows(tmp_path, monkeypatch, pool):
    monkeypatch.setattr(subsets, "STREAM_POOL", pool)
    write(tmp_path, {f"train-{n}.parquet": nested_parquet(numbered(20, 20 * n)) for n in range(4)})
    data = translation(tmp_path, ["train", "validation"], streaming=True, train_val_split=8).splits
    held = as_pairs(data["validation"])
    assert len(held) == 8
    assert data["train"].num_shards == 4
    assert sorted(as_pairs(data["train"].shuffle(seed=1)) + held) == sorted(numbered(80))
    if pool > 80:
        assert held == pairs(tmp_path, "validation", train_val_split=8)


@pytest.mark.parametrize("streaming", [False, True])
def test_limits_take_the_first_pairs(tmp_path, streaming):
    write(tmp_path, parallel("train", numbered(9)) | parallel("val", numbered(9)) | parallel("test", numbered(9)))
    limits = {"max_train_samples": 3, "max_eval_samples": 2, "max_predict_samples": 50}
    data = translation(tmp_path, ["train", "validation", "test"], streaming=streaming, **limits).splits
    assert [as_pairs(rows) for rows in data.values()] == [numbered(3), numbered(2), numbered(9)]
    assert [isinstance(rows, datasets.IterableDataset) for rows in data.values()] == [streaming, False, False]


def test_a_file_flag_replaces_one_split_of_a_folder(tmp_path):
    write(tmp_path, parallel("set/train", numbered(2)) | parallel("set/test", numbered(3)) | parallel("mine", PAIRS))
    flags = {"test_file": str(tmp_path / "mine.de"), "dataset_config_name": "de-en", "dataset_revision": "v1"}
    assert pairs(tmp_path / "set", **flags) == numbered(2)
    assert pairs(tmp_path / "set", "test", **flags) == PAIRS


def test_a_folder_from_save_to_disk(tmp_path):
    rows = datasets.Dataset.from_list([{"translation": {"de": de, "en": en}} for de, en in PAIRS])
    datasets.DatasetDict(train=rows, dev=rows.select([1])).save_to_disk(tmp_path)
    assert (pairs(tmp_path), pairs(tmp_path, "validation")) == (PAIRS, PAIRS[1:2])


@pytest.mark.parametrize("expected", [{"train": 5}, {"train": "5"}, "train=5, test=1", '{"train": 5}'])
def test_unexpected_sizes_warn(tmp_path, caplog, expected):
    pairs(write(tmp_path, parallel("train", numbered(5))), expected_rows=expected, max_train_samples=2)
    assert caplog.text == ""
    pairs(write(tmp_path, parallel("train", numbered(4))), expected_rows=expected)
    assert "has 4 rows where the recipe expects 5" in caplog.text


def test_an_edit_that_keeps_size_and_time_is_seen(tmp_path):
    path = write(tmp_path, {"train.de": "alt\n", "train.en": "old\n"}) / "train.en"
    before = path.stat()
    assert pairs(tmp_path) == [("alt", "old")]
    path.write_text("new\n")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert pairs(tmp_path) == [("alt", "new")]


def test_loaders_share_one_cache_and_leave_the_data_alone(tmp_path):
    folder, cache = write(tmp_path / "data", parallel("train", numbered(3000))), tmp_path / "cache"
    with ThreadPoolExecutor(4) as pool:
        loaded = list(pool.map(lambda _: translation(folder, cache_dir=str(cache)).splits["train"], range(4)))
    assert [len(rows) for rows in loaded] == [3000] * 4
    (file,) = {Path(rows.cache_files[0]["filename"]) for rows in loaded}
    written = file.stat().st_mtime_ns
    translation(folder, cache_dir=str(cache))
    assert cache in file.parents
    assert file.stat().st_mtime_ns == written
    assert sorted(path.name for path in folder.iterdir()) == ["train.de", "train.en"]


def test_a_failed_read_leaves_nothing_to_be_served(tmp_path):
    write(tmp_path, {"train.de": "a\n" * 5000, "train.en": "A\n" * 4999})
    for _ in range(2):
        with pytest.raises(UsageError, match="5000 lines"):
            pairs(tmp_path, cache_dir=str(tmp_path / ".cache"))
    assert {path.suffix for path in tmp_path.glob(".cache/*/*")} <= {".lock"}


@pytest.mark.slow
def test_memory_does_not_grow_with_the_corpus(tmp_path):
    peaks = []
    for count in (5_000, 25_000):
        folder = write(tmp_path / str(count), parallel("train", [(de * 9, en * 9) for de, en in numbered(count)]))
        tracemalloc.start()
        translation(folder)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"name": None}, "No data was given"),
        ({"name": "./no/such/folder"}, "neither a folder nor a hub id"),
        ({"name": "train.de"}, "is a file"),
        ({"train_file": "missing.de"}, "--train_file missing.de does not exist"),
        ({"train_file": "."}, "is a folder"),
        ({"split": "test"}, r"no test split \(found: train\). Pass --test_file"),
        ({"split": "validation"}, "no validation split.*--train_val_split"),
        ({"train_val_split": 4}, "4 usable examples, too few to hold 4 out"),
        ({"train_val_split": 1.5}, "--train_val_split must be"),
        ({"max_eval_samples": 0}, "--max_eval_samples must be"),
        ({"max_length_ratio": 0.5}, "--max_length_ratio must be"),
        ({"expected_rows": "dev=3"}, "--expected_rows takes"),
        ({"encoding": "ansi-ish"}, "--encoding ansi-ish is unknown"),
        ({"target_lang": None}, "Name both languages"),
        ({"target_lang": "DE"}, "are both 'de'"),
        ({"cache_dir": "train.de"}, "Cannot write to .*Not a directory.*Remove the cause, or set --cache_dir"),
    ],
)
def test_mistakes(tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(write(tmp_path, parallel("train", PAIRS)))
    with pytest.raises(UsageError, match=message):
        pairs(**{"name": "."} | flags)


def test_flags_parse_with_transformers():
    from transformers import HfArgumentParser

    flags = ["--train_val_split", "500", "--expected_rows", "train=3", "--streaming"]
    (args,) = HfArgumentParser(DataArguments).parse_args_into_dataclasses(flags)
    assert (args.train_val_split, args.expected_rows, args.streaming) == (500, {"train": 3}, True)


def test_import_needs_neither_torch_nor_transformers():
    code = "import sys, hf_sgdhess.data.text.load, hf_sgdhess.data.image.load\n"
    code += "sys.exit(bool({'torch', 'transformers'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2]).returncode == 0


def test_multi30k():
    data = translation(shared("multi30k"), ["train", "validation", "test"]).splits
    assert [len(rows) for rows in data.values()] == [29_000, 1_014, 1_000]


def test_what_a_killed_run_left_in_the_cache_goes_with_the_next_one(tmp_path):
    with (cache := Cache(str(tmp_path))).entry("key") as folder:
        write(folder, {"half.arrow": "x"})
    next(folder.glob(".*")).unlink()  # the mark of a complete entry
    assert cache.value("key", lambda: 7) == 7 and not (folder / "half.arrow").exists()
