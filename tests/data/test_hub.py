import logging
import pickle
import time
from pathlib import Path
from types import SimpleNamespace

import datasets
import pytest
from huggingface_hub import HfApi, hf_hub_download

from hf_sgdhess.data import hub as hub_access
from hf_sgdhess.data import hub_api
from hf_sgdhess.errors import UsageError
from tests.data.samples import (
    PAIRS,
    as_pairs,
    image_parquet,
    images,
    json_lines,
    nested_parquet,
    numbered,
    pairs,
    parallel,
    png,
    seen,
    translation,
    write,
)
from tests.stand_in_hub import TOKEN, USER, dead_endpoint, point_at

both_ways = pytest.mark.parametrize("streaming", [False, True])
FRENCH = [("Hallo", "Salut")]
CARD = """---
configs:
- config_name: de-fr
  data_files:
  - {split: train, path: de-fr/train-*}
- config_name: de-en
  data_files:
  - {split: train, path: de-en/train-*}
  - {split: dev, path: de-en/dev-*}
---
"""


def add_configured(hub):
    files = {
        "README.md": CARD,
        "de-fr/train-0.parquet": nested_parquet(FRENCH, "fr"),
        "de-en/train-0.parquet": nested_parquet(PAIRS[:2]),
        "de-en/train-1.parquet": nested_parquet(PAIRS[2:]),
        "de-en/dev-0.parquet": nested_parquet(numbered(3)),
    }
    hub.add("org/talks", files)


def add_script(hub):
    hub.add("org/iwslt", {"iwslt.py": "raise SystemExit", "README.md": "Talks"})
    files = {
        "iwslt-de-en/train/0000.parquet": nested_parquet(PAIRS[:2]),
        "iwslt-de-en/train/0001.parquet": nested_parquet(PAIRS[2:]),
        "iwslt-de-en/test/0000.parquet": nested_parquet(numbered(2)),
        "iwslt-de-fr/train/0000.parquet": nested_parquet(FRENCH, "fr"),
        "iwslt-en-de/train/0000.parquet": nested_parquet(numbered(1)),
    }
    return hub.add("org/iwslt", files, branch="refs/convert/parquet")


@both_ways
def test_flat_json_lines(hub, streaming):
    hub.add("org/flat", {"train.jsonl": json_lines([*PAIRS, ("", "x")]), "val.jsonl": json_lines(numbered(5))})
    data = translation("org/flat", ["train", "validation"], streaming=streaming, max_eval_samples=3)
    assert isinstance(data.splits["train"], datasets.IterableDataset) == streaming
    assert isinstance(data.splits["validation"], datasets.Dataset)
    assert as_pairs(pickle.loads(pickle.dumps(data.splits["train"]))) == PAIRS
    assert as_pairs(data.splits["validation"]) == numbered(3)


def test_csv_keeps_na_as_text(hub):
    hub.add("org/csv", {"train.csv": "de,en\nNA,null\nja,yes\n"})
    assert pairs("org/csv") == [("NA", "null"), ("ja", "yes")]


@both_ways
def test_configurations(hub, streaming):
    add_configured(hub)
    assert pairs("org/talks", dataset_config_name="de-fr", target_lang="fr", streaming=streaming) == FRENCH
    assert pairs("org/talks", streaming=streaming) == PAIRS


def test_only_the_requested_split_is_downloaded(hub):
    add_configured(hub)
    assert pairs("org/talks", "validation", dataset_config_name="de-en") == numbered(3)
    assert {path for path in hub.downloads if path.endswith(".parquet")} == {"de-en/dev-0.parquet"}


def test_revisions_and_new_commits(hub):
    first = hub.add("org/flat", {"train.jsonl": json_lines(numbered(1))})
    assert pairs("org/flat") == numbered(1)
    hub.add("org/flat", {"train.jsonl": json_lines(numbered(2))})
    hub.add("org/flat", {"train.jsonl": json_lines(numbered(3))}, branch="v3")
    assert pairs("org/flat") == numbered(2)
    assert pairs("org/flat", dataset_revision="v3") == numbered(3)
    assert pairs("org/flat", dataset_revision=first) == numbered(1)


@both_ways
def test_script_loads_one_configuration_of_the_converted_branch(hub, streaming):
    converted = add_script(hub)
    assert pairs("org/iwslt", dataset_config_name="iwslt-de-en", streaming=streaming) == PAIRS
    assert pairs("org/iwslt", "test", dataset_revision=converted, streaming=streaming) == numbered(2)


@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [
        ("org/talks", {"dataset_config_name": "de-it"}, "no configuration 'de-it'.*de-fr, de-en"),
        ("org/talks", {"target_lang": "it"}, "several configurations.*de-fr, de-en"),
        ("org/talks", {"dataset_revision": "v9"}, "no revision 'v9'"),
        ("org/talks", {"split": "test"}, r"no test split \(found: train, validation\)"),
        ("org/talks", {"dataset_config_name": "de-fr"}, "no 'en' among 'de', 'fr'.*--target_lang"),
        ("org/talks", {"dataset_config_name": "de-fr", "streaming": True}, "no 'en' among 'de', 'fr'"),
        ("org/tlaks", {}, "neither a local folder nor a data set on the hub"),
        ("org/iwslt", {"dataset_config_name": "de-en"}, "no configuration 'de-en'.*iwslt-de-en"),
        ("org/old", {}, "loading script.*no parquet copy.*--train_file"),
        ("org/old", {"dataset_revision": "v1"}, "follows only main"),
        ("org/broken", {}, r"org/broken \(train\) could not be loaded: .*[Pp]arquet"),
    ],
)
def test_mistakes(hub, name, flags, message):
    add_configured(hub)
    add_script(hub)
    for branch in ("main", "v1"):
        hub.add("org/old", {"old.py": ""}, branch=branch)
    hub.add("org/broken", {"train.parquet": "cut off"})
    with pytest.raises(UsageError, match=message):
        pairs(name, **flags)


@both_ways
def test_gated_images_with_an_unlabelled_test_split(hub, monkeypatch, streaming):
    files = {
        "data/train-00000-of-00001.parquet": image_parquet([10, 20], [1, 0], ["dog", "cat"], "img"),
        "data/test-00000-of-00001.parquet": image_parquet([30], [-1], ["dog", "cat"], "img"),
    }
    hub.add("org/net", files, gated=True)
    for token in ("", "hf_someone_else"):
        monkeypatch.setenv("HF_TOKEN", token)
        with pytest.raises(UsageError, match="org/net.* gated.*HF_TOKEN"):
            images("org/net", streaming=streaming)
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    data = images("org/net", ["train", "test"], streaming=streaming)
    assert data.label_names == ["dog", "cat"]
    assert seen(data.splits["train"]) == [(10, 1), (20, 0)]
    assert seen(data.splits["test"]) == [(30, None)]
    assert data.splits["test"].column_names == ["image"]


@both_ways
def test_class_folders_on_the_hub(hub, streaming):
    hub.add(
        "org/pets",
        {"train/cat/1.png": png(1), "train/dog/2.png": png(2), "train/eel/3.png": png(3)}
        | {"test/dog/4.png": png(4), "test/eel/5.png": png(5)},
    )
    data = images("org/pets", ["train", "test"], streaming=streaming)
    assert seen(data.splits["train"]) == [(1, 0), (2, 1), (3, 2)]
    assert seen(data.splits["test"]) == [(4, 1), (5, 2)]


def test_streamed_labels_without_declared_classes(hub):
    hub.add("org/pets", {"train.parquet": image_parquet([1, 2], ["dog", "cat"])})
    data = images("org/pets", streaming=True)
    assert (data.label_names, seen(data.splits["train"])) == (["cat", "dog"], [(1, 1), (2, 0)])


def test_streaming_leaves_later_shards_alone(hub):
    add_configured(hub)
    assert pairs("org/talks", streaming=True, max_train_samples=1) == PAIRS[:1]
    assert "de-en/train-1.parquet" not in hub.downloads


def test_own_files_keep_the_hub_out_of_it(hub, tmp_path):
    write(tmp_path, parallel("mine", PAIRS))
    flags = {"train_file": str(tmp_path / "mine.de"), "dataset_config_name": "de-en", "dataset_revision": "v1"}
    assert pairs("org/talks", **flags) == PAIRS
    with pytest.raises(UsageError, match="no test split.*--test_file"):
        pairs("org/talks", "test", **flags)
    assert hub.requests == []


@pytest.mark.parametrize("silent", [False, True])
def test_no_network_fails_quickly_and_names_the_alternative(tmp_path, monkeypatch, silent):
    monkeypatch.setattr(hub_api, "TIMEOUT_SECONDS", 0.5)
    with dead_endpoint(silent) as url:
        point_at(url, tmp_path, monkeypatch)
        start = time.monotonic()
        with pytest.raises(UsageError, match="org/talks .*cannot be reached.*--dataset_name FOLDER.*--train_file"):
            pairs("org/talks")
        assert time.monotonic() - start < 5


@pytest.mark.parametrize("add", [add_configured, add_script])
def test_no_network_uses_the_cache(hub, no_network, tmp_path, monkeypatch, caplog, add):
    add(hub)
    name, other = ("org/talks", "validation") if add is add_configured else ("org/iwslt", "test")
    pairs(name)
    point_at(no_network, tmp_path / "home", monkeypatch)
    with caplog.at_level(logging.WARNING):
        assert pairs(name) == PAIRS
    assert "using the cached train split" in caplog.text
    with pytest.raises(UsageError, match=f"The {other} split of {name} .*cannot be reached"):
        pairs(name, other)
    with pytest.raises(UsageError, match="cannot be reached"):
        pairs(name, dataset_revision="v2")


@pytest.fixture
def waits(monkeypatch):
    monkeypatch.setattr("huggingface_hub.utils._http.time", SimpleNamespace(sleep=(slept := []).append))
    return slept


@pytest.mark.parametrize(("status", "tries"), [(403, 1), (404, 1), (429, 4), (503, 4)])
def test_a_refusal_names_its_status_and_only_a_passing_one_is_tried_again(hub, waits, status, tries):
    hub.outage = status
    with pytest.raises(UsageError, match=f"org/flat .*{status}.*--dataset_name FOLDER"):
        pairs("org/flat", dataset_revision="v1")
    assert len(hub.requests) == tries


@both_ways
def test_a_local_folder_with_the_new_name_of_a_data_set_is_not_read(hub, tmp_path, monkeypatch, streaming):
    hub.add("org/new", {"train.jsonl": json_lines(PAIRS)})
    describe = hub_access.describe
    monkeypatch.setattr(hub_access, "describe", lambda kind, _, revision: describe(kind, "org/new", revision))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "org/new").mkdir(parents=True)
    (tmp_path / "org/new/train.jsonl").write_text(json_lines(numbered(2)))
    assert pairs("org/old", streaming=streaming) == PAIRS


def test_a_run_outlasts_a_rate_limit(hub, waits):
    hub.add("org/flat", {"train.jsonl": json_lines(PAIRS)})
    hub.hiccups = [(429, {"Retry-After": "7"}), (502, {})]
    assert pairs("org/flat") == PAIRS and waits[0] >= 7


@both_ways
@pytest.mark.parametrize("other", ["train-1.parquet", "train-2.parquet"])
@pytest.mark.parametrize("name", ["train-[1].parquet", "train-?.parquet", "train-*.parquet", "train-1 #%41.parquet"])
@pytest.mark.parametrize("branch", ["main", "refs/convert/parquet"])
def test_file_names_are_not_patterns(hub, branch, name, other, streaming):
    folder = "" if branch == "main" else "default/train/"
    files = {folder + name: nested_parquet(numbered(2)), folder + other: nested_parquet(PAIRS)}
    hub.add("org/odd", files, branch=branch)
    assert sorted(pairs("org/odd", dataset_revision=branch, streaming=streaming)) == sorted([*numbered(2), *PAIRS])


def test_an_outage_uses_what_load_dataset_cached(hub, waits):
    hub.add("org/pets", {"train.parquet": image_parquet([1, 2], [0, 1], ["cat", "dog"])})
    datasets.load_dataset("org/pets")
    hub.outage = 503
    assert seen(images("org/pets").splits["train"]) == [(1, 0), (2, 1)]


def test_the_stand_in_takes_and_serves_a_model(hub, tmp_path):
    api = HfApi(token=TOKEN)
    name = api.create_repo("tiny", exist_ok=True).repo_id
    files = {"README.md": b"---\ntags: [a]\n---\n", "inner/model.safetensors": bytes(range(256))}
    api.upload_folder(repo_id=name, folder_path=write(tmp_path / "model", files))
    assert hub.files(f"{USER}/tiny", kind="model") == files
    assert Path(hf_hub_download(name, "inner/model.safetensors")).read_bytes() == bytes(range(256))
