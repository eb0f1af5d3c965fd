"""Times each command as a user runs it, start-up included, beside the plain program in `plain/` that does the same."""

import argparse
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from huggingface_hub import snapshot_download

from benchmarks.commands.inputs import write_photos, write_sentences

_PLAIN = Path(__file__).with_name("plain")
_LARGE, _STEPS = 128, 8
_TRAINING = (
    "--do_train --train_val_split 0 --optim adamw_torch_fused --per_device_train_batch_size 4 --save_strategy no"
)


class Job(NamedTuple):
    """The arguments of our command and of the plain program. They may name {t5}, {resnet} and {out}."""

    title: str
    ours: str
    plain: str


def jobs() -> dict[str, Job]:
    t5 = "--model_name_or_path {t5} --source_lang en --target_lang de"
    resnet = "--model_name_or_path {resnet}"
    found: dict[str, Job] = {}
    for size, count, steps in (("small", 1, 1), ("large", _LARGE, _STEPS)):
        text, photos = f"text{count}", f"photos{count}"
        training = f"{_TRAINING} --max_steps {steps} --output_dir {{out}}"
        found |= {
            f"translate-{size}": Job(
                f"`translate`, {count}", f"translate {t5} {text}/valid.en", f"translate.py {{t5}} {text}/valid.en"
            ),
            f"classify-{size}": Job(
                f"`classify`, {count}", f"classify {resnet} {photos}/valid", f"classify.py {{resnet}} {photos}/valid"
            ),
            f"evaluate-text-{size}": Job(
                f"`evaluate`, {count} of text",
                f"evaluate {t5} --dataset_name {text}",
                f"evaluate_translation.py {{t5}} {text}",
            ),
            f"evaluate-images-{size}": Job(
                f"`evaluate`, {count} of images",
                f"evaluate {resnet} --dataset_name {photos}",
                f"evaluate_images.py {{resnet}} {photos}",
            ),
            f"train-translation-{size}": Job(
                f"`train-translation`, {steps} of its steps",
                f"train-translation {t5} --dataset_name text{_LARGE} {training}",
                f"train_translation.py {{t5}} text{_LARGE} {steps} {{out}}",
            ),
            f"train-image-{size}": Job(
                f"`train-image`, {steps} of its steps",
                f"train-image {resnet} --augmentation none --dataset_name photos{_LARGE} {training}",
                f"train_image.py {{resnet}} photos{_LARGE} {steps} {{out}}",
            ),
        }
    return found


def seconds(words: list[str], folder: Path, counts_cpu: bool) -> float:
    """Run a program with an empty cache of prepared data, as on a user's first run."""
    for name in ("out", "cache"):
        shutil.rmtree(folder / name, ignore_errors=True)
    environment = os.environ | {"HF_DATASETS_CACHE": str(folder / "cache")}
    clock = _cpu_seconds if counts_cpu else time.perf_counter
    start = clock()
    done = subprocess.run([sys.executable, *words], cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{' '.join(words)} failed:\n{done.stderr}")
    return clock() - start


def _cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def main() -> None:
    every = jobs()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"Some of {', '.join(every)}. By default all.")
    parser.add_argument("--repeats", type=int, default=3, help="The fastest of so many runs counts.")
    parser.add_argument("--cpu_time", action="store_true", help="Count the processor's seconds, for a busy machine.")
    args = parser.parse_args()
    patterns = ["*.json", "*.model", "model.safetensors"]
    names = {"t5": "google-t5/t5-small", "resnet": "microsoft/resnet-50"}
    places = {key: snapshot_download(name, allow_patterns=patterns) for key, name in names.items()} | {"out": "out"}
    print("| command, and how many | ours, s | plain, s | ratio |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for count in (1, _LARGE):
            write_sentences(folder / f"text{count}", count)
            write_photos(folder / f"photos{count}", count)
        for job in map(every.__getitem__, args.jobs or every):
            script, *rest = (word.format(**places) for word in job.plain.split())
            programs = (
                ["-m", "hf_sgdhess", *(word.format(**places) for word in job.ours.split())],
                [str(_PLAIN / script), *rest],
            )
            rounds = [[seconds(words, folder, args.cpu_time) for words in programs] for _ in range(args.repeats)]
            ours, plain = map(min, zip(*rounds, strict=True))
            print(f"| {job.title} | {ours:.1f} | {plain:.1f} | {ours / plain:.2f} |", flush=True)


if __name__ == "__main__":
    main()
