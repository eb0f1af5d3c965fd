"""From a trained model to its use: translate, classify, the card, and what the commands print."""

import io
import os
import re
import shutil
import subprocess
import sys
from importlib import metadata

import numpy as np
import pytest
from huggingface_hub import ModelCard
from PIL import Image
from transformers import AutoModelForSeq2SeqLM

from hf_sgdhess import __version__
from hf_sgdhess.cli import COMMANDS, main
from hf_sgdhess.compare.plots import write_plots
from hf_sgdhess.compare.report import markdown_table
from hf_sgdhess.tasks.pretrained import still_valid
from hf_sgdhess.tasks.translation.metrics import TranslationQuality
from hf_sgdhess.tasks.translation.translator import Translation, Translator
from hf_sgdhess.utils import markdown
from tests.data.samples import parallel, write
from tests.launching import ROOT
from tests.tasks.commands import refusal, results, run, tiny


def printed(capsys, *words):
    capsys.readouterr()
    run(*words)
    return capsys.readouterr().out


def feed(monkeypatch, data):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))


@pytest.mark.parametrize("piped", [False, True])
def test_translate_writes_the_lines_that_training_scored_and_keeps_blank_ones(
    trained, corpora, tmp_path, capsys, monkeypatch, piped
):
    sources = (corpora["translation"] / "test.de").read_text().splitlines()[:13]
    expected = (trained["translation"] / "generated_predictions.txt").read_text().splitlines()
    text = "\r\n".join(["", *sources[:5], " ", *sources[5:], "", ""]).encode("utf-16")
    feed(monkeypatch, text)
    file = [] if piped else ["--use_cpu", write(tmp_path, {"letter": text}) / "letter"]
    out = printed(capsys, "translate", "--model_name_or_path", trained["translation"], *file)
    assert len(set(expected)) > 1 and out.split("\n") == ["", *expected[:5], "", *expected[5:], "", ""]


def test_translate_prepares_text_as_training_had_it_and_undoes_that(tmp_path, capsys, monkeypatch):
    def echo(translator, model, sources):
        seen.extend(sources)
        return [Translation("it &apos;s &quot; grün &quot; .", False)] * len(sources)

    data = write(
        tmp_path / "data", parallel("train", [(f"ja , {n} ist gut .", f"yes , {n} is good .") for n in range(9)])
    )
    run(*tiny("translation", {"translation": data}, tmp_path / "model"), "--max_steps", 1, "--do_eval", "false")
    seen = []
    monkeypatch.setattr(Translator, "translations", echo)
    feed(monkeypatch, 'Sie sagt: "Grün".\n'.encode())
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(out := io.BytesIO(), "ascii"))
    run("translate", "--model_name_or_path", tmp_path / "model")
    assert (seen, out.getvalue().decode()) == (["sie sagt : &quot; grün &quot; ."], 'it\'s "grün".\n')


def test_classify_agrees_with_the_predictions_that_name_their_files(trained, corpora, capsys):
    saved = [line.split("\t") for line in (trained["image"] / "predictions.tsv").read_text().splitlines()]
    assert [row[1] for row in saved] == (trained["image"] / "predictions.txt").read_text().splitlines()
    folder = corpora["image"] / "test"
    out = printed(capsys, "classify", saved[-1][0], "--model_name_or_path", trained["image"], "--disable_tqdm", folder)
    first, *rows = (line.split("\t") for line in out.splitlines())
    assert first[:2] == saved[-1][:2] and len(rows) == len(list(folder.rglob("*.png")))
    found = {path: (name, pytest.approx(float(chance), abs=2e-4)) for path, name, chance in rows}
    assert all(found[path] == (name, float(chance)) and 1 / 3 < float(chance) <= 1 for path, name, chance in saved)


def test_a_model_keeps_the_scale_of_its_deep_images(tmp_path, capsys):
    for name, value in (("a", 4000), ("a2", 3000), ("b", 500), ("b2", 400)):
        (tmp_path / "data" / name[0]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(np.full((16, 16), value, np.uint16)).save(tmp_path / "data" / name[0] / f"{name}.png")
    Image.new("L", (16, 16), round(500 * 255 / 4095)).save(tmp_path / "eight.png")
    run(*tiny("image", {"image": tmp_path / "data"}, tmp_path / "model"), "--max_steps", 1, "--train_val_split", 1)
    out = printed(
        capsys,
        "classify",
        "--model_name_or_path",
        tmp_path / "model",
        tmp_path / "data/b/b.png",
        tmp_path / "eight.png",
    )
    deep, plain = (line.split("\t")[1:] for line in out.splitlines())
    assert deep == plain


def test_mistakes(trained, tmp_path, capsys):
    text, image = (["--model_name_or_path", trained[task]] for task in ("translation", "image"))
    bad = write(tmp_path, {"bad.png": "x", "latin.txt": b"gut\nsch\xf6n\n"}) / "bad.png"
    assert "use classify" in refusal(capsys, "translate", *image, bad)
    assert "use translate" in refusal(capsys, "classify", *text, bad)
    assert "cannot be decoded" in refusal(capsys, "classify", *image, bad)
    assert "does not exist" in refusal(capsys, "translate", *text, tmp_path / "none")
    assert "line 2" in refusal(capsys, "translate", *text, tmp_path / "latin.txt")
    assert "num_beams" in refusal(capsys, "translate", *text, "--num_beam", 2)


@pytest.mark.parametrize("task", ["translation", "image"])
def test_the_card_is_true_and_its_snippet_runs(trained, task, capsys, monkeypatch):
    card, scores = ModelCard.load(trained[task] / "README.md"), results(trained[task])
    metric = "bleu" if task == "translation" else "accuracy"
    (entry,) = [e for e in card.data.eval_results if (e.dataset_split, e.metric_type) == ("test", metric)]
    assert entry.metric_value == round(scores[f"predict_{metric}"], 4)
    assert entry.metric_config == scores.get("predict_bleu_signature")
    assert card.data.language == (["de", "en"] if task == "translation" else None)
    assert "from scratch" in card.text and "optim: adamw" in card.text and "None" not in card.text
    assert task == "translation" or "`0`, `1`, `2`" in card.text
    monkeypatch.chdir(trained[task])
    exec(re.search("```python\n(.*?)```", card.text, re.S)[1], {})
    assert capsys.readouterr().out.strip()


def test_a_checkout_that_is_not_installed_writes_a_card_with_its_version(corpora, tmp_path, monkeypatch):
    def without_ours(name, installed=metadata.Distribution.from_name):
        if name.replace("_", "-") == "hf-sgdhess":
            raise metadata.PackageNotFoundError(name)
        return installed(name)

    monkeypatch.setattr(metadata.Distribution, "from_name", without_ours)
    run(*tiny("translation", corpora, tmp_path), "--max_steps", 1)
    assert f"Trained with hf-sgdhess {__version__}, transformers " in (tmp_path / "README.md").read_text()


def test_a_fine_tuned_models_card_names_its_origin_and_a_run_prints_no_raw_logs(trained, corpora, tmp_path, capsys):
    shutil.copytree(trained["translation"], origin := tmp_path / "base")
    flags = [word for word in tiny("translation", corpora, tmp_path / "tuned") if word != "--disable_tqdm"]
    run(
        *flags,
        "--model_name_or_path",
        origin,
        "--max_steps",
        2,
        "--eval_strategy",
        "steps",
        "--eval_steps",
        1,
        "--logging_steps",
        1,
    )
    out, err = capsys.readouterr()
    assert "fine-tuned from the local model `base`" in (tmp_path / "tuned" / "README.md").read_text()
    assert len(re.findall(r"^step \d of 2, epoch [\d.]+: validation loss [\d.]+$", out, re.M)) == 2
    assert "70 pairs, from" in out and not re.search(r"[{\r]|%\|", out + err)
    assert AutoModelForSeq2SeqLM.from_pretrained(tmp_path / "tuned").config.hf_sgdhess["text_form"]


def test_a_terminal_gets_one_bar_for_training(corpora, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    flags = [word for word in tiny("image", corpora, tmp_path) if word != "--disable_tqdm"]
    run(*flags, "--max_steps", 2, "--eval_strategy", "steps", "--eval_steps", 1)
    bars = re.findall(r"([A-Z][\w ]+): +\d+%", capsys.readouterr().err)
    assert set(bars[: len(bars) - bars[::-1].index("Training")]) == {"Training"}


def test_a_new_language_drops_what_was_saved_for_the_old_one():
    notes = {
        "target_lang": "en",
        "target_lang_code": "en_XX",
        "source_lang_code": "de_DE",
        "source_prefix": "into English: ",
    }
    assert still_valid(notes, {"target_lang": "eng"}).items() >= notes.items()
    assert still_valid(notes, {"target_lang": "fr"}).keys() & notes.keys() == {"target_lang", "source_lang_code"}


def test_intervals_of_a_tiny_test_set_with_two_references():
    texts = {
        "predictions": ["xq", "the old lamp is here"],
        "references": [["a basket", "one"], ["no", "the old lamp is here"]],
    }
    scores = TranslationQuality(keep_in_memory=True).compute(
        **texts, tokenize=None, lowercase=False, language="en", intervals=True
    )
    assert scores["chrf_interval"][0] < scores["chrf"] < scores["chrf_interval"][1] and scores["bleu"] > 50
    assert "nrefs:2" in scores["bleu_signature"] and "nrefs:2" in scores["chrf_signature"]


def test_tokenized_references_get_one_warning(trained, tmp_path, capsys):
    data = write(tmp_path, parallel("test", [("ja .", "yes .")] * 3) | parallel("valid", [("ja .", "yes .")] * 3))
    run("evaluate", "--model_name_or_path", trained["translation"], "--dataset_name", data, "--do_eval", "--do_predict")
    assert capsys.readouterr().err.count("--bleu_tokenize none") == 1


def test_an_arms_label_stays_text(tmp_path):
    curve = [{"step": step, "seconds": step, "eval_loss": 2 - step} for step in (0, 1)]
    common = {"stage": "final", "diverged": False, "learning_rate": 0.1, "steps": 1, "eval_loss": 1.0, "curve": curve}
    write_plots(runs := [{"arm": "sgd:run_name=$a_b_c$|`x", **common}], tmp_path)
    row = markdown_table(runs, "accuracy").splitlines()[2]
    assert len(list(tmp_path.glob("*.png"))) == 3 and len(re.split(r"(?<!\\)\|", row)) == 8 + 2
    assert row.startswith(r"| `` sgd:run_name=$a_b_c$\|`x `` |") and markdown.code("a\nb") == "`a b`"


@pytest.mark.parametrize("command", COMMANDS)
def test_the_short_help_is_short_and_names_only_real_flags(command, capsys):
    short = printed(capsys, command, "--help")
    with pytest.raises(SystemExit):
        main([command, "--help-all"])
    assert set(re.findall(r"--[a-z][\w-]+", short)) <= set(re.findall(r"--[a-z][\w-]+", capsys.readouterr().out))
    assert len(short.splitlines()) <= 80 and max(map(len, short.splitlines())) <= 120 and short.isascii()


def test_help_and_version_need_no_slow_import_and_any_console_will_do():
    code = (
        "import sys; from hf_sgdhess.cli import main; main(['--version'])\n"
        "main(['train-image', '--help']); print('β')\n"
        "sys.exit(bool({'torch', 'transformers', 'datasets'} & set(sys.modules)))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"}
    )
    assert done.returncode == 0 and re.match(rb"hf-sgdhess \d+\.\d+.*--image_size", done.stdout, re.S)


@pytest.mark.slow
def test_translate_and_classify_import_no_library_that_they_do_not_use():
    code = "import sys, hf_sgdhess.tasks.image.predict, hf_sgdhess.tasks.translation.predict\n"
    code += "print(*{'datasets', 'evaluate', 'pandas', 'peft'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, check=True).stdout.split() == []
