"""Runs the commands in this process, on small generated data."""

import json
import shutil

import torch
from safetensors.torch import load_file

from hf_sgdhess.cli import main
from tests.tasks.corpora import write_digits, write_sentences

_TINY = {
    "translation": [
        *("--config", "translation_small", "--max_tokens", 120, "--bpe_merges", 200, "--num_beams", 2),
        *(
            "--config_overrides",
            "d_model=16,encoder_layers=1,decoder_layers=1,encoder_ffn_dim=32,decoder_ffn_dim=32,dropout=0.1",
        ),
    ],
    "image": [
        *("--config", "cifar10_resnet20", "--config_overrides", "depth=8,width=4", "--image_size", 16),
        *("--per_device_train_batch_size", 16, "--train_val_split", 13),
    ],
}
_SMALL = [
    "--max_eval_samples",
    13,
    "--max_predict_samples",
    13,
    "--per_device_eval_batch_size",
    4,
    "--use_cpu",
    "--disable_tqdm",
]


def make_corpora(folder):
    write_sentences(folder / "translation")
    write_digits(folder / "image")
    for path in (folder / "image").glob("*/[3-9]"):
        shutil.rmtree(path)
    return {task: folder / task for task in _TINY}


def tiny(task, corpora, output):
    places = ["--dataset_name", corpora[task], "--output_dir", output]
    return [
        f"train-{task}",
        *_TINY[task],
        *_SMALL,
        *places,
        "--max_train_samples",
        70,
        "--eval_strategy",
        "no",
        "--save_strategy",
        "no",
    ]


def run(*words):
    assert main([str(word) for word in words]) == 0


def refusal(capsys, *words):
    """The one line that a mistake prints."""
    capsys.readouterr()
    assert main([str(word) for word in words]) == 2
    return capsys.readouterr().err.splitlines()[-1]


def results(folder):
    return json.loads((folder / "all_results.json").read_text())


def assert_same_weights(first, second):
    torch.testing.assert_close(
        load_file(first / "model.safetensors"), load_file(second / "model.safetensors"), rtol=0, atol=0
    )
