"""Runs one of trl's own scripts with this package's optimizers."""

import argparse
import runpy
import sys
import tempfile
from pathlib import Path
from typing import Any

import yaml

from hf_sgdhess.data.yaml_file import read_yaml
from hf_sgdhess.errors import UsageError, explained
from hf_sgdhess.trainer.arguments import read_learning_rate
from hf_sgdhess.trainer.mixin import SGDHessMixin
from hf_sgdhess.trainer.optimizer_factory import optimizer_name
from hf_sgdhess.trainer.registry import AUTO, OPTION_NAMES
from hf_sgdhess.utils.overriding import overridden

TRAINERS = {"sft": "SFTTrainer", "dpo": "DPOTrainer"}
_OURS = ("optim", "optim_args", "learning_rate", *OPTION_NAMES)  # trl's parser would refuse these or their values


def run_script(argv: list[str]) -> None:
    """`argv` is the script's name, and then trl's flags and ours."""
    parser = argparse.ArgumentParser(
        "hf-sgdhess trl", epilog="All other flags are trl's: see trl sft --help.", add_help=False, allow_abbrev=False
    )
    parser.add_argument("script", choices=TRAINERS)
    parser.add_argument("--help-all", action="help", help=argparse.SUPPRESS)
    for name in ("config", *_OURS):
        spellings = dict.fromkeys((f"--{name}", f"--{name.replace('_', '-')}"))
        parser.add_argument(*spellings, dest=name, default=argparse.SUPPRESS, metavar="X")
    flags, trls_flags = parser.parse_known_args(argv)
    with explained("trl cannot be imported", "Install it: pip install trl.", ImportError):
        import trl

    config = read_yaml(Path(flags.config)) if "config" in flags else {}
    ours = {name: config.pop(name) for name in _OURS if name in config} | vars(flags)
    if "optim" not in ours:
        raise UsageError("Name the optimizer: add `optim: soaphess` to the configuration, or give --optim soaphess.")
    optim, rate = optimizer_name(ours["optim"]), read_learning_rate(ours.get("learning_rate"))
    options = [f"{name}={ours[name]}" for name in OPTION_NAMES if name in ours]
    if optim_args := ",".join(filter(None, [*options, ours.get("optim_args")])):
        config["optim_args"] = optim_args
    config |= {} if rate in (None, AUTO) else {"learning_rate": rate}

    def __init__(self: Any, *given: Any, args: Any, **others: Any) -> None:
        args.learning_rate = AUTO if rate == AUTO else args.learning_rate
        SGDHessMixin.__init__(self, *given, args=args, optim=optim, **others)

    name = TRAINERS[flags.script]
    kind = type(name, (SGDHessMixin, getattr(trl, name)), {"__init__": __init__})
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "config.yaml")).write_text(yaml.safe_dump(config), encoding="utf-8")
        with overridden(trl, name, kind), overridden(sys, "argv", [flags.script, "--config", str(path), *trls_flags]):
            runpy.run_module(f"trl.scripts.{flags.script}", run_name="__main__")
