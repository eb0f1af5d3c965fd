"""Published models for the tests, which otherwise run offline."""

import os
import subprocess
import sys
from functools import cache

import pytest

_DOWNLOAD = """
import sys
from huggingface_hub import snapshot_download
print(snapshot_download(sys.argv[1], allow_patterns=["config.json", "model.safetensors", "*token*.json", "vocab.txt"]))
"""


@cache
def _download(name):
    users = {key: os.environ[f"USERS_{key}"] for key in ("HF_HOME", "HF_HUB_OFFLINE")}
    environment = {key: value for key, value in (os.environ | users).items() if value}
    return subprocess.run([sys.executable, "-c", _DOWNLOAD, name], env=environment, capture_output=True, text=True)


def published(name):
    """The model's folder in the user's own cache."""
    if (done := _download(name)).returncode:
        pytest.skip(f"{name} could not be downloaded: {done.stderr.strip().splitlines()[-1]}")
    return done.stdout.strip().splitlines()[-1]
