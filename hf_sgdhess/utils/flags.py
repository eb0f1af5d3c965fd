"""Reads dataclass fields from the command line and from recipes, with one set of checks for both."""

import argparse
import dataclasses
import enum
import json
import types
import typing
from collections.abc import Iterable, Sequence
from typing import Any, NoReturn

from hf_sgdhess.errors import UsageError, did_you_mean
from hf_sgdhess.utils.example_flags import REFUSED, RENAMED, UNNEEDED, with_our_names

_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See {self.prog} --help.")


class Flags:
    """The fields of some dataclasses. Unlike `HfArgumentParser`, it tells which of them the user set."""

    def __init__(self, classes: Iterable[type]) -> None:
        self.fields: dict[str, dataclasses.Field[Any]] = {}
        self._kinds: dict[str, tuple[Any, ...]] = {}
        for kind in classes:
            hints = typing.get_type_hints(kind)
            for entry in dataclasses.fields(kind):
                if entry.init:
                    is_switch = entry.metadata.get("const") is True  # as fsdp is, whatever its type says
                    self.fields[entry.name] = entry
                    self._kinds[entry.name] = (bool,) * is_switch + _members(hints[entry.name])

    def parse(self, argv: Sequence[str], prog: str, description: str) -> dict[str, Any]:
        values, paths = self._parse(argv, prog, description)
        _refuse_unknown(paths, self.fields, prog)
        return values

    def parse_with_paths(self, argv: Sequence[str], prog: str, description: str) -> tuple[dict[str, Any], list[str]]:
        """Parse flags and paths. A word after a switch is a path unless it is true or false, as is all after `--`."""
        end = argv.index("--") if "--" in argv else len(argv)
        switches = {f"--{name}" for name, kinds in self._kinds.items() if bool in kinds}
        words = [
            f"{word}=true" if f"--{word[2:].replace('-', '_')}" in switches and after.lower() not in _TRUTH else word
            for word, after in zip(argv[:end], [*argv[1:end], ""], strict=False)
        ]
        values, paths = self._parse(words, prog, description)
        _refuse_unknown([word for word in paths if word.startswith("--")], self.fields, prog)
        return values, [*paths, *argv[end + 1 :]]

    def _parse(self, argv: Sequence[str], prog: str, description: str) -> tuple[dict[str, Any], list[str]]:
        parser = _Parser(prog, usage="%(prog)s [--flag value ...]", description=description, allow_abbrev=False)
        parser.add_argument("--help-all", "--help_all", action="help", help="List every flag.")
        for name, entry in self.fields.items():
            spellings = dict.fromkeys((f"--{name}", f"--{name.replace('_', '-')}"))
            options: dict[str, Any] = {"dest": name, "default": argparse.SUPPRESS, "metavar": "X"}
            if bool in self._kinds[name]:
                options |= {"nargs": "?", "const": "true"}
                parser.add_argument(
                    f"--no_{name}", dest=name, action="store_false", default=argparse.SUPPRESS, help=argparse.SUPPRESS
                )
            elif any(typing.get_origin(kind) is list for kind in self._kinds[name]):
                options["nargs"] = "+"
            parser.add_argument(
                *spellings, help=entry.metadata.get("help", "").replace("%%", "%").replace("%", "%%"), **options
            )
        counterparts = [name for name, own in RENAMED.items() if own in self.fields]
        for name in {*counterparts, *UNNEEDED, *REFUSED} - self.fields.keys():
            spellings = dict.fromkeys((f"--{name}", f"--{name.replace('_', '-')}"))
            hidden: dict[str, Any] = {"default": argparse.SUPPRESS, "help": argparse.SUPPRESS}
            if name not in RENAMED or bool in self._kinds[RENAMED[name]]:
                hidden |= {"nargs": "?", "const": "true"}
            parser.add_argument(*spellings, dest=name, **hidden)
        given, unknown = parser.parse_known_args(argv)
        return self.checked(vars(given), "the command line"), unknown

    def checked(self, values: dict[Any, Any], origin: str) -> dict[str, Any]:
        values = with_our_names(values, self.fields, origin)
        for name in values:
            if name not in self.fields:
                raise UsageError(
                    f"{origin}: unknown key {name!r}.{did_you_mean(str(name), self.fields)} See --help-all."
                )
        return {name: self._converted(name, value, origin) for name, value in values.items()}

    def _converted(self, name: str, value: Any, origin: str) -> Any:
        kinds = self._kinds[name]
        if isinstance(value, list) and len(value) == 1 and (str in kinds or _is_null(value[0])):
            value = value[0]
        spelt_out = _is_null(value) and not (str in kinds and str(value).lower() == "none")
        if type(None) in kinds and spelt_out:
            return None
        for kind in sorted(kinds, key=lambda kind: (typing.get_origin(kind) is list, kind is str)):
            try:
                return _as_kind(kind, value)
            except (TypeError, ValueError, KeyError):
                continue
        raise UsageError(f"{origin}: {name} must be {' or '.join(map(_described, kinds))}, got {value!r:.100}.")


def _refuse_unknown(words: list[str], known: Iterable[str], prog: str) -> None:
    if words:
        word = words[0].split("=")[0]
        raise UsageError(f"Unknown argument {word}.{did_you_mean(word.lstrip('-'), known)} See {prog} --help-all.")


def build(kind: type, values: dict[str, Any]) -> Any:
    """Build a dataclass from those of the values that are its fields."""
    names = {entry.name for entry in dataclasses.fields(kind) if entry.init}
    try:
        return kind(**{name: value for name, value in values.items() if name in names})
    except UsageError:
        raise
    except (ValueError, TypeError, OSError) as error:  # transformers' own checks of its arguments
        raise UsageError(str(error)) from error


def _members(hint: Any) -> tuple[Any, ...]:
    is_union = typing.get_origin(hint) in (typing.Union, types.UnionType)
    members = typing.get_args(hint) if is_union else (hint,)
    # `SchedulerType | str` means the enum's values, not any text.
    is_choice = any(isinstance(member, type) and issubclass(member, enum.Enum) for member in members)
    return tuple(member for member in members if not (is_choice and member is str))


def _is_null(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value.lower() in ("none", "null"))


def _as_kind(kind: Any, value: Any) -> Any:
    origin = typing.get_origin(kind) or kind
    if origin is bool:
        return _TRUTH[str(value).lower()]
    if origin is list:
        items = value if isinstance(value, list) else [value]
        return [_as_kind((*typing.get_args(kind), str)[0], item) for item in items]
    if origin is dict:
        content = json.loads(value) if isinstance(value, str) else value
        if isinstance(content, dict):
            return content
    elif isinstance(value, list | dict) or value is None:
        pass
    elif origin is str:
        return str(value).lower() if isinstance(value, bool) else str(value)
    elif origin in (int, float) and not isinstance(value, bool):
        number = float(value)
        if origin is float or number.is_integer():
            return origin(number)
    elif isinstance(origin, type) and issubclass(origin, enum.Enum):
        return origin(value).value
    elif origin is typing.Literal and value in typing.get_args(kind):
        return value
    raise TypeError(value)


def _described(kind: Any) -> str:
    if isinstance(kind, type) and issubclass(kind, enum.Enum):
        return f"one of {', '.join(member.value for member in kind)}"
    names = {bool: "true or false", int: "a whole number", float: "a number", str: "text", type(None): "null"}
    return names.get(kind) or {list: "a list", dict: "a mapping"}.get(typing.get_origin(kind) or kind, str(kind))


def key_values(given: dict[str, Any] | str | None, flag: str) -> dict[str, Any]:
    """Read a mapping from JSON or from `a=1,b=[2,3],c=relu`."""
    if not isinstance(given, str):
        return dict(given or {})
    if given.lstrip().startswith("{"):
        try:
            return dict(json.loads(given))
        except ValueError as error:
            raise UsageError(f"{flag} is not valid JSON: {error}.") from None
    entries: list[str] = []
    for piece in filter(str.strip, given.split(",")):
        if entries and entries[-1].count("[") > entries[-1].count("]"):
            entries[-1] += f",{piece}"
        else:
            entries.append(piece)
    if bad := [entry for entry in entries if "=" not in entry]:
        raise UsageError(f"{flag}: write name=value, with commas between, not {bad[0]!r}.")
    return {key.strip(): _literal(value.strip()) for key, value in (entry.split("=", 1) for entry in entries)}


def as_key_values(mapping: dict[str, Any]) -> str:
    """The inverse of `key_values`."""
    return ",".join(f"{key}={value}" for key, value in mapping.items())


def _literal(text: str) -> Any:
    try:
        return json.loads({"True": "true", "False": "false", "None": "null"}.get(text, text))
    except ValueError:
        return text
