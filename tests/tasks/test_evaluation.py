"""`hf-sgdhess evaluate`."""

import json
import shutil
import subprocess
import sys

import pytest
import torch
import transformers as tf
from PIL import Image

from hf_sgdhess import UsageError
from hf_sgdhess.tasks.image.metrics import RankedAccuracy
from hf_sgdhess.tasks.translation.tokenizer import set_languages
from tests.stand_in_hub import dead_endpoint, point_at
from tests.tasks.commands import refusal, results, run

METRIC_SCRIPT = """
import datasets
import evaluate

class Longer(evaluate.Metric):
    def _info(self):
        text = datasets.Value("string")
        return evaluate.MetricInfo("", "", datasets.Features({"predictions": text, "references": datasets.List(text)}))

    def _compute(self, predictions, references, weight=1):
        return {"score": weight * sum(len(choices[0]) for choices in references)}
"""


def evaluate(model, data, output, *flags):
    limits = ["--max_eval_samples", 13, "--max_predict_samples", 13]
    run("evaluate", "--model_name_or_path", model, "--dataset_name", data, "--output_dir", output, *limits, *flags)
    return results(output)


@pytest.mark.parametrize("task", ["translation", "image"])
def test_it_repeats_what_training_reported(task, trained, corpora, tmp_path):
    scored = evaluate(trained[task], corpora[task], tmp_path, "--do_eval", "--do_predict")
    reported = {key: value for key, value in results(trained[task]).items() if key.startswith(("eval", "predict"))}
    assert len(reported) >= 8
    assert all(scored[key] == value for key, value in reported.items() if not key.endswith("signature"))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [([], []), (["--bleu_tokenize", "none", "--bleu_lowercase"], ["-tok", "none", "-lc", "--chrf-lowercase"])],
)
def test_bleu_and_chrf_are_those_of_the_sacrebleu_command(ours, theirs, trained, corpora, tmp_path):
    scored = evaluate(trained["translation"], corpora["translation"], tmp_path, "--do_predict", *ours)
    references = tmp_path / "references"
    references.write_text("".join((corpora["translation"] / "test.en").read_text().splitlines(True)[:13]))
    options = ["-i", tmp_path / "generated_predictions.txt", "-m", "bleu", "chrf", "-w", "6", "--confidence", *theirs]
    printed = subprocess.run([sys.executable, "-m", "sacrebleu", references, *options], capture_output=True, check=True)
    for name, expected in zip(("bleu", "chrf"), json.loads(printed.stdout), strict=True):
        assert scored[f"predict_{name}"] == pytest.approx(expected["score"], abs=1e-5)
        assert scored[f"predict_{name}_signature"] == expected["signature"]
        low, high = scored[f"predict_{name}_interval"]
        assert (high - low) / 2 == pytest.approx(expected["confidence_var"], abs=1e-4)
    assert scored["predict_bleu_kind"] == ("tokenized BLEU" if ours else "sacreBLEU")


def test_accuracy_is_that_of_the_saved_model_and_processor(trained, corpora, tmp_path):
    from transformers.models.auto.image_processing_auto import AutoImageProcessor

    paths = sorted(corpora["image"].glob("test/*/*.png"))
    inputs = AutoImageProcessor.from_pretrained(trained["image"])(
        [Image.open(path) for path in paths], return_tensors="pt"
    )
    logits = tf.AutoModelForImageClassification.from_pretrained(trained["image"])(**inputs).logits
    correct = logits.argmax(1) == torch.tensor([int(path.parent.name) for path in paths])
    scored = evaluate(trained["image"], corpora["image"], tmp_path, "--do_predict", "--max_predict_samples", 999)
    assert scored["predict_accuracy"] == pytest.approx(correct.double().mean().item())


def test_top_5():
    scores = RankedAccuracy(keep_in_memory=True).compute(predictions=[[0, 1, 2, 3, 4]] * 4, references=[0, 1, 4, 5])
    assert scores == {"accuracy": 0.25, "top5_accuracy": 0.75}


def test_outputs_cut_at_the_limit_are_counted(trained, corpora, tmp_path):
    assert results(trained["translation"])["eval_cut_output_share"] == 0
    scored = evaluate(trained["translation"], corpora["translation"], tmp_path, "--generation_max_length", 3)
    assert scored["eval_cut_output_share"] == 1


def test_a_test_set_without_references_gets_a_line_for_every_line(trained, tmp_path):
    (tmp_path / "test.de").write_text(
        "Der Hund hat heute den roten Hut gesehen.\n\n</s> <pad>\n" + "sehr " * 900 + "\n"
    )
    flags = ["--test_file", tmp_path / "test.de", "--generation_max_length", 9]
    run("evaluate", "--model_name_or_path", trained["translation"], *flags, "--output_dir", tmp_path / "out")
    assert (tmp_path / "out" / "generated_predictions.txt").read_text().count("\n") == 4
    assert (
        "predict_bleu" not in results(tmp_path / "out")
        and results(tmp_path / "out")["predict_cut_source_share"] == 0.25
    )


def test_metrics_adds_an_evaluate_metric(trained, corpora, tmp_path, capsys):
    (tmp_path / "longer.py").write_text(METRIC_SCRIPT)
    scored = evaluate(
        trained["translation"], corpora["translation"], tmp_path / "out", "--metrics", f"{tmp_path}/longer.py:weight=2"
    )
    assert scored["eval_longer"] == 2 * sum(
        map(len, (corpora["translation"] / "valid.en").read_text().splitlines()[:13])
    )
    command = ["evaluate", "--model_name_or_path", trained["translation"], "--dataset_name", corpora["translation"]]
    assert "path of the metric's script" in refusal(capsys, *command, "--metrics", "meteor")


def test_without_a_network_a_hub_model_fails_with_no_retries(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("time.sleep", lambda _: pytest.fail("waited to try again"))
    with dead_endpoint() as url:
        point_at(url, tmp_path, monkeypatch)
        assert "local folder" in refusal(capsys, "evaluate", "--model_name_or_path", "org/model")


def test_it_does_not_overwrite_a_run(trained, corpora, tmp_path, capsys):
    folder = shutil.copytree(trained["image"], tmp_path / "run")
    assert "earlier run" in refusal(
        capsys, "evaluate", "--model_name_or_path", folder, "--dataset_name", corpora["image"], "--output_dir", folder
    )


def test_multilingual_tokenizers_learn_the_languages():
    for kind, key in ((tf.MBartTokenizer, "decoder_start_token_id"), (tf.MBart50Tokenizer, "forced_bos_token_id")):
        tokenizer = kind()
        assert set_languages(tokenizer, "de", "en") == {key: tokenizer.convert_tokens_to_ids("en_XX")}
        assert tokenizer.convert_tokens_to_ids("de_DE") in tokenizer("")["input_ids"]
        with pytest.raises(UsageError, match="--target_lang_code"):
            set_languages(tokenizer, "de", "tlh")
