"""Part 1: whether the optimizers are right on this device."""

import copy
import json
import os
import re
import socket
import subprocess
import sys
import warnings
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from transformers import AutoModelForCausalLM

from benchmarks.gpu.models import llama, texts
from benchmarks.gpu.setting import BUNDLE, ROOT, Setting
from hf_sgdhess import SGDHess, SGDHessMixin, SGDHessTrainer, SGDHessTrainingArguments, SOAPHess
from hf_sgdhess.arithmetic.weights import Move
from hf_sgdhess.curvature.hvp import gradient_and_product
from hf_sgdhess.curvature.second_order_mode import twice_differentiable

Result = dict[str, Any]
_NO_BUNDLE = {"not_run": "it needs the files of `make gpu-bundle`"}


def _python(*words: object, **variables: str) -> Result:
    command = [sys.executable, "-m", *map(str, words)]
    environment = os.environ | {"OMP_NUM_THREADS": "1"} | variables
    run = subprocess.run(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    lines = run.stdout.decode().splitlines()
    if run.returncode == 0:  # the doctor's table and pytest's count are enough
        lines = [line for line in lines if re.match(r"\||\d+ passed", line)]
    return {"passed": run.returncode == 0, "output": "\n".join(lines)}


def _tests(path: str, setting: Setting) -> Result:
    mode = "--collect-only" if setting.tiny else "--numprocesses=3"
    flags = ["--tb=short", "--disable-warnings", "--show-capture=no", "-p", "no:cacheprovider"]
    return _python("pytest", path, mode, *flags, TEST_DEVICE=setting.device)


def _launched(config: str, flags: list[object], setting: Setting) -> Result:
    """Run a command of ours under `accelerate launch`, as the manual does."""
    file = ROOT / "configs" / "accelerate" / f"{config}.yaml"
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    launcher = ["accelerate.commands.launch", "--config_file", file, "--num_processes", 1, "--main_process_port", port]
    return _python(*launcher, "-m", "hf_sgdhess", *flags)


def _doctor_on_two_ranks(setting: Setting) -> Result:
    launcher = ["torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2"]
    return _python(*launcher, "-m", "benchmarks.gpu.shared_gpu", "doctor")


def _joined(tensors: Any) -> Tensor:
    return torch.cat([tensor.detach().double().flatten() for tensor in tensors])


def _gap(actual: Tensor, expected: Tensor) -> float:
    return float((actual - expected).norm() / expected.norm())


def _product(setting: Setting) -> Result:
    """The relative errors of pythia-14m's product and of its gradient in each precision, against float64."""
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

    def gradient_gap(autocast: torch.dtype | None, attention: Any) -> float:
        with attention, torch.autocast(setting.device, autocast, enabled=autocast is not None):
            loss = model(ids, labels=ids).loss
        return _gap(_joined(torch.autograd.grad(loss, list(model.parameters()))), _joined(vectors) / -1e-4)

    gradient_gaps = {
        name: {
            "fused": gradient_gap(dtype, nullcontext()),
            "unfused": gradient_gap(dtype, sdpa_kernel(SDPBackend.MATH)),
        }
        for name, dtype in {"ieee": None, "bf16": torch.bfloat16, "fp16": torch.float16}.items()
    }
    expected = product(wide, rules=False)
    found = {"ieee": product(model), "tf32": product(model, tf32=True)}
    found |= {"bf16": product(model, torch.bfloat16), "fp16": product(model, torch.float16)}
    gaps = {name: _gap(value, expected) for name, value in found.items()}
    is_right = max(gaps["ieee"], gaps["tf32"]) < 0.05  # `exact` must ignore TF32
    return {"passed": is_right, "gaps": gaps, "gradient_gaps": gradient_gaps}


def _resuming(setting: Setting) -> Result:
    """With dropout, and a learning rate that is chosen."""

    def moved(checkpoint: str | None) -> Tensor:
        torch.manual_seed(0)
        start = _joined((model := llama(setting, "tiny", attention_dropout=0.1)).parameters())
        options = setting.arguments(optim="soaphess", adam_epsilon=1e-4, save_strategy="steps", save_steps=3)
        SGDHessTrainer(model, SGDHessTrainingArguments(**options), train_dataset=texts(16, 16)).train(checkpoint)
        return _joined(model.parameters()) - start

    whole, resumed = moved(None), moved(f"{setting.folder.name}/checkpoint-3")
    gap = _gap(resumed, whole)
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


def _sft(setting: Setting, optim: str = "soaphess") -> Result:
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
        optim=optim,
    )
    metrics = trainer.train().metrics
    return {"passed": metrics["train_loss"] < 5.5 and not metrics["skipped_steps"], **metrics}  # chance is ln 256


def _recipe(command: str, recipe: str, flags: list[object], setting: Setting) -> Result:
    output = Path(setting.folder.name, "run")
    places: list[object] = ["--output_dir", output, "--cache_dir", output.with_name("cache")]
    result = _launched("single_gpu", [command, "--config", recipe, *places, *flags], setting)
    return result | (json.loads((output / "all_results.json").read_text()) if result["passed"] else {})


def _translation(recipe: str, optim: str, setting: Setting) -> Result:
    data = BUNDLE / "multi30k"
    flags: list[object] = ["--max_steps", 100, "--warmup_steps", 20, "--max_eval_samples", 64]
    if setting.tiny:
        data = Path(setting.folder.name, "data")
        data.mkdir()
        for name in ("train.de", "train.en", "valid.de", "valid.en"):
            (data / name).write_text("".join(f"{name[-2:]} word{index}\n" for index in range(8)))
        flags = ["--max_steps", 1, "--generation_max_length", 3]
    elif not data.is_dir():
        return _NO_BUNDLE
    return _recipe("train-translation", recipe, ["--dataset_name", data, "--optim", optim, *flags], setting)


def _images(setting: Setting) -> Result:
    """The paper's recipe, on noise in which each class has one bright colour."""
    data = Path(setting.folder.name, "data")
    for channel, colour in enumerate(("red", "green", "blue")):
        (data / colour).mkdir(parents=True)
        for index, pixels in enumerate(torch.randint(128, (10 if setting.tiny else 600, 32, 32, 3), dtype=torch.uint8)):
            pixels[..., channel] += 64
            Image.fromarray(pixels.numpy()).save(data / colour / f"{index}.png")
    flags: list[object] = ["--dataset_name", data, "--train_val_split", 0.1, "--max_steps", 1 if setting.tiny else 60]
    result = _recipe("train-image", "cifar10_resnet20", flags, setting)
    return result | {"passed": result["passed"] and (setting.tiny or result["eval_accuracy"] > 0.9)}


# The longest come first, since the items run side by side.
ITEMS = {
    **{
        f"tests in {path}": partial(_tests, path)
        for path in ("tests/trainer/test_cuda.py", "tests/trainer/test_precision.py", "tests/optim", "tests/curvature")
    },
    "iwslt14_de_en, sgdhess": partial(_translation, "iwslt14_de_en", "sgdhess"),
    "doctor, two ranks on gloo": _doctor_on_two_ranks,
    "doctor, FSDP2 on one rank": partial(_launched, "fsdp", ["doctor"]),
    "doctor": partial(_launched, "single_gpu", ["doctor"]),
    "product of pythia-14m": _product,
    "translation_small": partial(_translation, "translation_small", "soaphess"),
    "cifar10_resnet20": _images,
    "resuming": _resuming,
    "waits for the device": _waits,
    "SFTTrainer": _sft,
    "SFTTrainer, sgdhess": partial(_sft, optim="sgdhess"),
}
