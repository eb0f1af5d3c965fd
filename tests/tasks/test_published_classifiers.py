"""The commands on image models that others saved."""

import csv
import json
import shutil

import pytest
import torch
import torch.nn.functional as F
import transformers as tf
from PIL import Image

from tests.tasks.commands import refusal, results
from tests.tasks.published_models import BRIEF, COLOURS, STILL, image_loss, pictures, pixels_of, said, vit

pytestmark = pytest.mark.slow

load = tf.AutoModelForImageClassification.from_pretrained


@pytest.fixture
def places(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return ["--model_name_or_path", "model", "--dataset_name", pictures(tmp_path / "data"), "--output_dir", "out"]


@pytest.mark.parametrize(
    ("names", "rows"),
    [
        (["red", "blue", "green"], [1, 2, 0]),
        (["crimson, Red", "pink", "blue, azure", "green"], [2, 3, 0]),
        (["cat", "red", "dog"], [None, None, 1]),
        (["LABEL_0", "LABEL_1", "LABEL_2"], [0, 1, 2]),
    ],
)
def test_each_class_keeps_its_row_of_the_head_and_no_other_gets_it(names, rows, places, capsys):
    before = vit("model", names).classifier.weight
    out, _ = said(capsys, "train-image", *places, *STILL)
    after = load("out")
    assert list(after.config.id2label.values()) == list(COLOURS)
    same = [[index for index, old in enumerate(before) if torch.equal(old, new)] for new in after.classifier.weight]
    assert same == [[] if row is None else [row] for row in rows]
    assert f"model: vit, pretrained, with its own head for {3 - rows.count(None)} of the 3 classes" in out
    assert f"all {after.num_parameters():,} train" in out


def test_a_run_without_a_model_says_that_it_starts_from_scratch(places, capsys):
    out, _ = said(capsys, "train-image", *places[2:], *STILL, "--config_overrides", "depth=8,width=2")
    assert out.startswith("model       cifar_resnet, from scratch")


def test_a_backbone_is_refused_for_scoring_and_gets_a_head_in_training(places, capsys):
    vit("model", kind=tf.ViTModel)
    for words in (["classify", *places[:2], "data/val"], ["evaluate", *places], ["train-image", *places, "--do_eval"]):
        assert "no weights for classifier" in refusal(capsys, *words)
    out, err = said(capsys, "train-image", *places, *STILL)
    assert "with a new head" in out and not err


def test_layers_that_a_flag_adds_are_said_to_start_at_random(places, capsys):
    vit("model")
    vit("deeper", num_hidden_layers=2)
    _, err = said(capsys, "train-image", *places, *STILL, "--config_name", "deeper", "--model_type", "resnet")
    assert load("out").config.num_hidden_layers == 2
    assert "start at random" in err and "--model_type has no effect" in err


def test_a_multi_label_model_gets_the_pipelines_probability_and_a_regressor_is_refused(places, capsys):
    vit("model", problem_type="multi_label_classification")
    best = tf.pipeline("image-classification", "model", device="cpu")("data/val/red/0.png")[0]
    out, _ = said(capsys, "classify", *places[:2], "data/val/red/0.png")
    assert out.split()[1:] == [best["label"], f"{best['score']:.4f}"]
    vit("model", problem_type="regression")
    assert "predicts numbers" in refusal(capsys, "classify", *places[:2], "data/val")


@pytest.mark.parametrize("flag", [("--image_size", 24), ("--config_overrides", "image_size=24")])
def test_another_image_size_resamples_the_positions_as_the_model_would(flag, places, tmp_path, capsys):
    before = vit("model")
    said(capsys, "train-image", *places, *STILL, *flag, "--image_mean", 0.1, 0.2, 0.3)
    assert json.loads((tmp_path / "out/preprocessor_config.json").read_text())["image_mean"] == [0.1, 0.2, 0.3]
    pixels = torch.randn_like(pixels_of("out", ["data/val/red/0.png"]).pixel_values)
    assert pixels.shape[2:] == (24, 24)
    torch.testing.assert_close(load("out")(pixels).logits, before(pixels, interpolate_pos_encoding=True).logits)


def test_a_recipes_own_image_size_and_scale_do_not_reach_a_pretrained_model(places, capsys):
    vit("model")
    said(capsys, "train-image", "--config", "imagenet_resnet18", *places, *STILL, "--dataloader_num_workers", 0)
    torch.testing.assert_close(*(pixels_of(name, ["data/val/red/0.png"]).pixel_values for name in ("out", "model")))


def test_a_model_for_grey_images_gets_grey_ones(places, tmp_path, capsys):
    model = vit("model", num_channels=1)
    for path in shutil.copytree("data/val", tmp_path / "grey").glob("*/*.png"):
        Image.open(path).convert("L").save(path)
    expected = pytest.approx(image_loss(model, "model", tmp_path / "grey"))
    for words in (["evaluate"], ["train-image", *STILL]):
        said(capsys, *words, *places, "--overwrite_output_dir")
        assert results(tmp_path / "out")["eval_loss"] == expected
    vit("model", num_channels=4)
    assert "4 channels" in refusal(capsys, "classify", *places[:2], "data/val")


def test_a_model_that_computes_no_loss_takes_the_step_of_cross_entropy(places, tmp_path, capsys):
    # DeiT's tokens start at zero, where LayerNorm's default eps would multiply their gradients by a million.
    model = vit("model", kind=tf.DeiTForImageClassificationWithTeacher, layer_norm_eps=0.01)
    step = ["--optim", "sgd", "--learning_rate", 0.1, "--max_grad_norm", 0, "--gradient_accumulation_steps", 3]
    said(capsys, "train-image", *places, *BRIEF, *step, "--augmentation", "none")
    logits = model(**pixels_of("model", sorted(tmp_path.glob("data/train/*/*.png")))).logits
    F.cross_entropy(logits, torch.arange(9) // 3).backward()
    torch.optim.SGD(model.parameters(), lr=0.1).step()
    torch.testing.assert_close(load("out").state_dict(), model.state_dict())


def test_a_last_batch_of_one_is_left_out_only_where_batch_norm_cannot_take_it(places, tmp_path, capsys):
    flags = [*places[2:], "--do_train", "--num_train_epochs", 1, "--optim", "sgd", "--overwrite_output_dir"]
    flags += ["--config_overrides", "depth=8,width=2", "--per_device_train_batch_size"]
    for size, steps in ((4, 2), (8, 3)):
        said(capsys, "train-image", *flags, 4, "--image_size", size)
        assert results(tmp_path / "out")["train_steps"] == steps
    assert "two images in a batch" in refusal(capsys, "train-image", *flags, 1, "--image_size", 4)


@pytest.mark.parametrize("folders", [("tench", "Siamese"), ("0", "284"), ("n01440764", "n02123597")])
def test_imagenet_classes_are_found_by_synonym_number_or_wordnet_id(folders, places, tmp_path, capsys):
    names = [f"thing {row}" for row in range(1000)]
    names[0], names[284] = "tench, Tinca tinca", "Siamese cat, Siamese"
    model, data = vit("model", names), pictures(tmp_path / "two", dict(zip(folders, COLOURS.values(), strict=False)))
    said(capsys, "evaluate", *places, "--dataset_name", data)
    expected = image_loss(model, "model", data / "val", dict(zip(folders, (0, 284), strict=True)))
    assert results(tmp_path / "out")["eval_loss"] == pytest.approx(expected)


def test_a_synonym_of_two_classes_is_refused_with_both(places, capsys):
    vit("model", ["blue, sad", "green, red", "rose, red"])
    assert "1 for 'green, red', 2 for 'rose, red'" in refusal(capsys, "evaluate", *places)


@pytest.mark.parametrize(("name", "cell"), [("=1+1", "'=1+1"), ("@a", "'@a"), ("-ve", "'-ve"), ("-1", "-1")])
def test_a_class_that_looks_like_a_formula_stays_text_in_the_table(name, cell, places, tmp_path, capsys):
    vit("model", [name])
    said(capsys, "evaluate", *places, "--dataset_name", pictures(tmp_path / "one", {name: (0, 0, 0)}, 1))
    assert (tmp_path / "out/predictions.tsv").read_text().split("\t")[1] == cell
    assert (tmp_path / "out/predictions.txt").read_text() == f"{name}\n"


@pytest.mark.parametrize("name", ['"Heritage', '"Gala" apple', "two\nlines"])
def test_any_class_name_leaves_one_row_for_each_image(name, places, tmp_path, capsys):
    vit("model", [name])
    said(capsys, "evaluate", *places, "--dataset_name", pictures(tmp_path / "one", {name: (0, 0, 0)}))
    with (tmp_path / "out/predictions.tsv").open(newline="") as file:
        classes = [row[1] for row in csv.reader(file, delimiter="\t")]
    assert classes == (tmp_path / "out/predictions.txt").read_text().splitlines() == [name.replace("\n", "\\n")] * 3


def test_a_missing_processor_is_named_and_can_be_given(places, tmp_path, capsys):
    vit("model"), vit("other")
    (tmp_path / "model/preprocessor_config.json").unlink()
    assert "--image_processor_name" in refusal(capsys, "evaluate", *places)
    _, err = said(capsys, "evaluate", *places, "--image_processor_name", "other", "--num_beams", 2)
    assert err == "warning: --num_beams has no effect on an image classifier.\n"


def test_the_command_line_of_transformers_example_runs(places, tmp_path, capsys):
    vit("model")
    flags = "--train_dir data/train --validation_dir data/val --remove_unused_columns False --ignore_mismatched_sizes"
    flags += " --evaluation_strategy epoch --save_strategy epoch --load_best_model_at_end True --warmup_ratio 0.1"
    flags += " --do_train --do_eval --num_train_epochs 2 --push_to_hub_model_id beans --output_dir out"
    _, err = said(capsys, "train-image", *places[:2], *flags.split())
    assert results(tmp_path / "out")["eval_samples"] == 9 and not err
    assert "HF_TOKEN" in refusal(capsys, "train-image", "--token", "abc")
    assert "another name for train_file" in refusal(capsys, "train-image", "--train_dir", "a", "--train_file", "b")
