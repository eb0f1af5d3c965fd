"""Runs one of trl's own scripts with this package's optimizers."""

import argparse
import os
from functools import partialmethod
from importlib import import_module
from pathlib import Path
from typing import Any

from hf_sgdhess.data.yaml_file import read_yaml
from hf_sgdhess.errors import UsageError, did_you_mean, explained
from hf_sgdhess.trainer.arguments import with_optimizer
from hf_sgdhess.trainer.mixin import SGDHessMixin
from hf_sgdhess.trainer.registry import OPTION_NAMES, optimizer_name
from hf_sgdhess.utils.flags import as_key_values, key_values
from hf_sgdhess.utils.overriding import overridden

TRAINERS = {"sft": "SFTTrainer", "dpo": "DPOTrainer"}
_IN_OPTIM_ARGS = ("learning_rate", *OPTION_NAMES)  # trl's parser would refuse these or their values
_OURS = ("optim", "optim_args", *_IN_OPTIM_ARGS)


def run_script(argv: list[str]) -> None:
    """`argv` is the script's name, and then trl's flags and ours."""
    flags, trls_flags = _our_parser().parse_known_args(argv)
    with explained("trl cannot be imported", "Install it: pip install trl.", ImportError):
        import trl

    config = read_yaml(Path(flags.config)) if "config" in flags else {}
    ours = {name: config.pop(name) for name in _OURS if name in config} | vars(flags)
    if "optim" not in ours:
        raise UsageError("Name the optimizer: add `optim: soaphess` to the configuration, or give --optim soaphess.")
    optim = optimizer_name(ours["optim"])
    options = {name: ours[name] for name in _IN_OPTIM_ARGS if ours.get(name) is not None}
    config["optim_args"] = as_key_values(options | key_values(ours.get("optim_args"), "optim_args")) or None

    script = import_module(f"trl.scripts.{flags.script}")
    script_args, training_args, *others = _parsed_by_trl(script.make_parser(), config, trls_flags)
    written = {*config, *map(_key_of, trls_flags)}
    training_args = with_optimizer(training_args, optim, written)

    name = TRAINERS[flags.script]
    with_name = {"__init__": partialmethod(SGDHessMixin.__init__, optim=optim)}
    kind = type(name, (SGDHessMixin, getattr(trl, name)), with_name)
    with overridden(trl, name, kind), overridden(script, name, kind):  # an older script imports it as it loads
        script.main(script_args, training_args, *others)


def _our_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "hf-sgdhess trl", epilog="All other flags are trl's: see trl sft --help.", add_help=False, allow_abbrev=False
    )
    parser.add_argument("script", choices=TRAINERS)
    parser.add_argument("--help-all", action="help", help=argparse.SUPPRESS)
    for name in ("config", *_OURS):
        spellings = dict.fromkeys((f"--{name}", f"--{name.replace('_', '-')}"))
        parser.add_argument(*spellings, dest=name, default=argparse.SUPPRESS, metavar="X")
    return parser


def _parsed_by_trl(parser: Any, config: dict[str, Any], words: list[str]) -> list[Any]:
    """Return the script's arguments. trl's own command would hand any that are left over to a launcher."""
    variables = config.pop("env", None) or {}
    if not isinstance(variables, dict):
        raise UsageError("env must hold environment variables, each written as `NAME: value`.")
    os.environ.update({name: str(value) for name, value in variables.items()})
    unknown = parser.set_defaults_with_config(**config)
    known, rest = parser.parse_known_args(words)  # before building the arguments, which joins the ranks
    for key in map(_key_of, [*unknown, *rest][:1]):
        raise UsageError(
            f"trl's script has no setting {key!r}.{did_you_mean(key, [*vars(known), *_OURS])} If it is for a launcher, "
            "give it to that, as in: accelerate launch --num_processes 2 -m hf_sgdhess trl sft --config FILE"
        )
    return list(parser.parse_args_into_dataclasses(words))


def _key_of(flag: str) -> str:
    return flag.lstrip("-").partition("=")[0].replace("-", "_")
