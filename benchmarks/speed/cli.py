"""The benchmark's command line."""

import argparse
import os

from benchmarks.speed import memory, operations, preconditioned, timing, trainers
from benchmarks.speed.arms import ARMS
from benchmarks.speed.models import LARGE_MODELS, MODELS, Setting
from benchmarks.speed.report import hardware
from hf_sgdhess.optim.matrix_layout import without_soaphess_summary

DEFAULT_SECTIONS = [
    "time",
    "soaphess",
    "shapes",
    "auto",
    "large",
    "memory",
    "flatness",
    "state",
    "copies",
    "operations",
    "attention",
    "trainer",
]
PRECISIONS = ["fp32", "bf16"]


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="Time and memory of a training step, as Markdown tables.")
    parser.add_argument(
        "--sections",
        nargs="+",
        choices=[*DEFAULT_SECTIONS, "rules", "profile"],
        default=DEFAULT_SECTIONS,
        help="default: all but rules (what each rule saves) and profile (time by kind of kernel)",
    )
    parser.add_argument(
        "--models", nargs="+", choices=[*MODELS, *LARGE_MODELS], help="default: those that suit each section"
    )
    parser.add_argument("--arms", nargs="+", choices=ARMS, default=list(ARMS), help="sgd, the baseline, always runs")
    parser.add_argument("--precisions", nargs="+", choices=PRECISIONS, help="default: both; fp32 for some sections")
    parser.add_argument("--rounds", type=int, default=6, help="timed steps of each arm (default: %(default)s)")
    parser.add_argument("--micro_batches", type=int, default=1, help="in a step of the time section")
    parser.add_argument("--tokens", nargs="+", type=int, default=[256, 2560], help="lengths for the attention section")
    args = parser.parse_args()
    if args.rounds < 2 or min(args.tokens) < 2 or args.micro_batches < 1:
        parser.error("--rounds and --tokens must be at least 2, and --micro_batches at least 1")
    return args


def main() -> None:
    args = _arguments()
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # The profiler announces each start and stop otherwise.
    arms = [arm for arm in dict.fromkeys(args.arms) if arm != "sgd"]
    every = [Setting(m, p) for p in args.precisions or PRECISIONS for m in args.models or MODELS]
    few = [Setting(m, p) for p in args.precisions or ["fp32"] for m in args.models or ["resnet20"]]
    wide = [Setting(m, p) for p in args.precisions or ["fp32"] for m in args.models or preconditioned.MODELS]
    others = [Setting(m, p) for p in args.precisions or ["fp32"] for m in args.models or preconditioned.OTHER_SHAPES]
    sections = {
        "time": lambda: timing.step_times(every, arms, args.rounds, args.micro_batches),
        "soaphess": lambda: preconditioned.costs(wide),
        "shapes": lambda: preconditioned.costs_in_trainer(others),
        "auto": lambda: preconditioned.choosing(wide),
        "large": preconditioned.large_models,
        "memory": lambda: memory.peaks(every, arms),
        "flatness": lambda: memory.flatness(few),
        "state": lambda: memory.state_sizes(args.models or ["marian", "llama-100m"]),
        "copies": memory.trainer_copies,
        "operations": lambda: operations.counts(few),
        "attention": lambda: memory.long_sequences(args.tokens, [arm for arm in arms if arm in ("plain", "exact")]),
        "trainer": lambda: trainers.overheads(few, args.rounds),
        "rules": lambda: timing.rule_gains(every, args.rounds),
        "profile": lambda: timing.profiles(every, args.rounds),
    }
    print(hardware())
    with without_soaphess_summary():
        for name in args.sections:
            sections[name]()
