"""`hf-sgdhess demo`: compares five optimizers on a character-level language model of Python's own manual."""

import tempfile
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import torch
from transformers import LlamaConfig, LlamaForCausalLM, PrinterCallback

from hf_sgdhess import SGDHessTrainer, SGDHessTrainingArguments
from hf_sgdhess.compare.measure import measured_training
from hf_sgdhess.compare.plots import write_plots
from hf_sgdhess.optim.matrix_layout import without_soaphess_summary
from hf_sgdhess.utils.files import make_folder

_STEPS, _LENGTH, _LETTERS = 300, 32, 128
# Each learning rate is the best of four that `compare_optimizers` tried on this task.
_OPTIMIZERS: dict[str, tuple[dict[str, Any], str]] = {
    "sgd": ({"learning_rate": 0.2, "momentum": 0.9}, "SGD with momentum"),
    "nesterov": ({"learning_rate": 0.35}, "SGD with Nesterov's momentum"),
    "sgdhess": ({"learning_rate": 0.35}, "the paper's optimizer, with the exact product"),
    "adamw": ({"learning_rate": 0.003}, "transformers' default"),
    "soaphess": ({"learning_rate": 0.015}, "our extension, with a matrix preconditioner"),
}

Passages = list[dict[str, torch.Tensor]]


def run_demo(folder: Path) -> None:
    make_folder(folder)
    print(f"A tiny Llama learns the next letter of Python's manual: {_STEPS} steps, the same weights and batches.\n")
    print(f"{'optimizer':<11}{'learning rate':<15}{'validation loss':<17}seconds")
    runs, data = [], _passages()
    for name, (settings, description) in _OPTIMIZERS.items():
        run = _train(*data, optim=name, **settings)
        loss = run["eval_loss"] = run["curve"][-1]["eval_loss"]
        print(f"{name:<11}{settings['learning_rate']:<15}{loss:<17.3f}{run['seconds']:<9.1f}{description}", flush=True)
        runs.append({"arm": name, "stage": "final", **run})
    write_plots(runs, folder, only="loss_by_time")
    print(f"\nA step's cost differs, so compare them at equal time: {folder / 'loss_by_time.png'}")
    print("This is one seed and one small task. compare_optimizers(trainer) compares them on your own model.")


def _train(training: Passages, validation: Passages, **settings: Any) -> dict[str, Any]:
    config = LlamaConfig(
        vocab_size=_LETTERS, hidden_size=64, intermediate_size=128, num_hidden_layers=2, num_attention_heads=4
    )
    with tempfile.TemporaryDirectory() as scratch:
        args = SGDHessTrainingArguments(
            scratch,
            log_level="error",
            **settings,
            seed=0,
            max_steps=_STEPS,
            warmup_steps=0.1,
            per_device_train_batch_size=16,
            per_device_eval_batch_size=128,
            eval_on_start=True,
            eval_strategy="steps",
            eval_steps=_STEPS // 10,
            save_strategy="no",
            disable_tqdm=True,
            use_cpu=True,
        )
        trainer = SGDHessTrainer(
            model_init=lambda: LlamaForCausalLM(config), args=args, train_dataset=training, eval_dataset=validation
        )
        trainer.remove_callback(PrinterCallback)
        with without_soaphess_summary():
            return measured_training(trainer)


def _passages() -> tuple[Passages, Passages]:
    """Return training and validation passages. Topics repeat one another, so each paragraph is taken once."""
    paragraphs = dict.fromkeys(" ".join(part.split()) for topic in topics.values() for part in topic.split("\n\n"))
    letters = torch.tensor(list(" ".join(paragraphs).encode("ascii", "ignore")))
    rows = [{"input_ids": row, "labels": row} for row in letters.unfold(0, _LENGTH, _LENGTH)]
    return [row for index, row in enumerate(rows) if index % 32], rows[::32]
