"""Part 1: whether the optimizers are right on this device."""

import contextlib
import copy
import io
import json
import os
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import AutoModelForCausalLM

from benchmarks.gpu.models import llama, texts
from benchmarks.gpu.setting import BUNDLE, ROOT, Setting
from hf_sgdhess import SGDHess, SGDHessMixin, SGDHessTrainer, SGDHessTrainingArguments, SOAPHess, cli
from hf_sgdhess.arithmetic.weights import Move
from hf_sgdhess.curvature.hvp import gradient_and_product
from hf_sgdhess.curvature.second_order_mode import twice_differentiable

Result = dict[str, Any]
_NO_BUNDLE = {"not_run": "it needs the files of `make gpu-bundle`"}


def _command(*words: object) -> Result:
    with contextlib.redirect_stdout(printed := io.StringIO()), contextlib.redirect_stderr(printed):
        status = cli.main(list(map(str, words)))
    return {"passed": status == 0, "output": printed.getvalue()[-8000:]}


def _tests(path: str, setting: Setting) -> Result:
    command = [sys.executable, "-m", "pytest", path, "--tb=line", "-p", "no:cacheprovider"]
    command += ["--collect-only"] if setting.tiny else []
    run = subprocess.run(command, cwd=ROOT, env=os.environ | {"TEST_DEVICE": setting.device}, capture_output=True)
    return {"passed": run.returncode == 0, "output": (run.stdout + run.stderr).decode()[-8000:]}


def _joined(tensors: Any) -> Tensor:
    return torch.cat([tensor.detach().double().flatten() for tensor in tensors])


def _product(setting: Setting) -> Result:
    """The relative error of pythia-14m's product in each precision, against float64."""
    if setting.tiny:
        model = llama(setting, "tiny")
    elif (BUNDLE / "pythia-14m").is_dir():
        model = AutoModelForCausalLM.from_pretrained(BUNDLE / "pythia-14m", dtype=torch.float32).to(setting.device)
    else:
        return _NO_BUNDLE
    ids, wide = texts(1, 64)[0]["input_ids"][None].to(setting.device), copy.deepcopy(model).double()
    vectors = [-1e-4 * g for g in torch.autograd.grad(wide(ids, labels=ids).loss, list(wide.parameters()))]

    def product(model: Any, autocast: torch.dtype | None = None, tf32: bool = False, rules: bool = True) -> Tensor:
        params, torch.backends.cuda.matmul.fp32_precision = list(model.parameters()), "tf32" if tf32 else "ieee"
        shift = [Move(params, [vector.to(params[0].dtype) for vector in vectors], 1.0)]
        with twice_differentiable(rules):
            with torch.autocast(setting.device, autocast, enabled=autocast is not None):
                loss = model(ids, labels=ids).loss
            return _joined(gradient_and_product(loss, params, shift, 16.0)[1])

    expected = product(wide, rules=False)
    found = {"ieee": product(model), "tf32": product(model, tf32=True)}
    found |= {"bf16": product(model, torch.bfloat16), "fp16": product(model, torch.float16)}
    gaps = {name: float((value - expected).norm() / expected.norm()) for name, value in found.items()}
    return {"passed": max(gaps["ieee"], gaps["tf32"]) < 0.05, "gaps": gaps}  # `exact` must ignore TF32


def _resuming(setting: Setting) -> Result:
    """With dropout, and a learning rate that is chosen."""

    def moved(checkpoint: str | None) -> Tensor:
        torch.manual_seed(0)
        start = _joined((model := llama(setting, "tiny", attention_dropout=0.1)).parameters())
        options = setting.arguments(optim="soaphess", adam_epsilon=1e-4, save_strategy="steps", save_steps=3)
        SGDHessTrainer(model, SGDHessTrainingArguments(**options), train_dataset=texts(16, 16)).train(checkpoint)
        return _joined(model.parameters()) - start

    whole, resumed = moved(None), moved(f"{setting.folder.name}/checkpoint-3")
    gap = float((resumed - whole).norm() / whole.norm())
    return {"passed": gap < 1e-4, "gap": gap}


def _waits(setting: Setting) -> Result:
    """How often `step()` waits for the device, in an ordinary step and in a refresh."""
    waits, ids = {}, texts(1, 16)[0]["input_ids"][None].to(setting.device)
    for kind in (partial(SOAPHess, lr=1e-4, max_side=16, rank=4), partial(SGDHess, max_momentum_norm=1.0)):
        optimizer = kind((model := llama(setting, "tiny")).parameters())
        for step in range(1, 31):
            optimizer.zero_grad()
            optimizer.backward(partial(lambda model: model(ids, labels=ids).loss, model))
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                watch = torch.cuda.set_sync_debug_mode if setting.device == "cuda" else bool
                watch(1)
                optimizer.step()
                watch(0)
            if step >= 29:
                waits[f"{optimizer.algorithm}, step {step}"] = sum("a synchronizing" in str(w.message) for w in caught)
    return {"passed": not any(waits.values()), "waits": waits}


def _sft(setting: Setting) -> Result:
    import trl
    from datasets import Dataset
    from tokenizers import Tokenizer, models
    from transformers import PreTrainedTokenizerFast

    words = Tokenizer(models.WordLevel({str(index): index for index in range(256)}, unk_token="0"))
    trainer = type("Trainer", (SGDHessMixin, trl.SFTTrainer), {})(
        llama(setting, "124M"),
        trl.SFTConfig(**setting.arguments(max_steps=12 if setting.tiny else 50, bf16=not setting.tiny)),
        train_dataset=Dataset.from_list([{"input_ids": list(range(start, start + 32))} for start in range(2, 66)]),
        processing_class=PreTrainedTokenizerFast(tokenizer_object=words, pad_token="0", eos_token="1"),
        optim="soaphess",
    )
    metrics = trainer.train().metrics
    return {"passed": metrics["train_loss"] < 5.5 and not metrics["skipped_steps"], **metrics}  # chance is ln 256


def _translation(setting: Setting) -> Result:
    data, output = BUNDLE / "multi30k", Path(setting.folder.name, "run")
    flags: list[object] = ["--max_steps", 50, "--bf16", "--max_eval_samples", 100]
    if setting.tiny:
        (data := Path(setting.folder.name, "data")).mkdir()
        for name in ("train.de", "train.en", "valid.de", "valid.en"):
            (data / name).write_text("".join(f"{name[-2:]} word{index}\n" for index in range(8)))
        flags = ["--max_steps", 1, "--generation_max_length", 3, "--cache_dir", data.parent / "cache"]
    elif not data.is_dir():
        return _NO_BUNDLE
    recipe = ["--config", "translation_small", "--dataset_name", data, "--output_dir", output]
    result = _command("train-translation", *recipe, "--optim", "sgdhess", *flags)
    return result | (json.loads((output / "all_results.json").read_text()) if result["passed"] else {})


ITEMS = {
    "doctor": lambda setting: _command("doctor"),
    "product of pythia-14m": _product,
    "resuming": _resuming,
    "waits for the device": _waits,
    "SFTTrainer": _sft,
    "translation_small": _translation,
    **{
        f"tests in {path}": partial(_tests, path)
        for path in ("tests/trainer/test_precision.py", "tests/optim", "tests/curvature")
    },
}
