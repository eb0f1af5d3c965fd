"""`hf-sgdhess demo`."""

import math
import re
from collections import Counter
from pydoc_data.topics import topics

import pytest

from hf_sgdhess.cli import main

pytestmark = [pytest.mark.slow, pytest.mark.long]


def test_the_demo_is_a_race_in_which_all_learn(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    rows = re.findall(r"^(\w+) +[\d.]+ +([\d.]+) +[\d.]+ ", capsys.readouterr().out, re.M)
    losses = {name: float(loss) for name, loss in rows}
    assert list(losses) == ["sgd", "nesterov", "sgdhess", "adamw", "soaphess"]
    letters = Counter(" ".join(" ".join(topics.values()).split()))
    knowing_only_frequencies = -sum(n / letters.total() * math.log(n / letters.total()) for n in letters.values())
    assert 1 < losses["soaphess"] < losses["adamw"] < max(losses.values()) < knowing_only_frequencies - 0.3
    assert [path.name for path in tmp_path.rglob("*.*")] == ["loss_by_time.png"]
