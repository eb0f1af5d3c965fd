"""Starts real processes for the tests that need several ranks."""

import socket
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def accelerate(config, *flags):
    launcher = [sys.executable, "-m", "accelerate.commands.launch"]
    return [*launcher, "--config_file", ROOT / "configs" / "accelerate" / f"{config}.yaml", *flags]


def two_ranks(precision="no", config="multi_gpu"):
    place = ["--main_process_ip", "127.0.0.1", "--main_process_port", free_port()]
    return accelerate(config, *place, "--num_processes", 2, "--mixed_precision", precision)


def start(*command, **options):
    words = [str(word) for word in command]
    return subprocess.Popen(words, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)


def finish(process):
    try:
        output, _ = process.communicate(timeout=900)
    finally:
        process.kill()
    assert process.returncode == 0, output[-6000:]
    return output
